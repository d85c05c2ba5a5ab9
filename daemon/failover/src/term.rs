//! The time in which this process has the epoch, and the heartbeats that keep the others from taking it.

use std::sync::{
    Arc, Mutex, OnceLock,
    atomic::{AtomicU64, AtomicUsize},
};

use onceq_api::units::format_duration;
use onceq_common::lock;
use onceq_driver::EngineHandle;
use onceq_store::replication::{Epoch, Position};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    database::{Heartbeat, Session},
    report,
};

pub(crate) const TAKEN_OVER: &str = "another process has taken over";
pub(crate) const GONE_BACK: &str = "the database has gone back in time";

/// Dropping it ends the term.
pub(crate) struct Term {
    pub(crate) shared: Arc<Shared>,
    /// The last commit of the epochs before.
    pub(crate) after: u64,
    _heartbeats: AbortOnDropHandle<()>,
}

/// What the tasks of a term have in common.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) epoch: Epoch,
    pub(crate) ended: CancellationToken,
    why: OnceLock<String>,
    /// The last commit of this epoch that the database has confirmed.
    pub(crate) confirmed: Mutex<Option<Position>>,
    /// About how large an image would be now.
    pub(crate) image_bytes: AtomicU64,
    /// Where commits go.
    pub(crate) table: AtomicUsize,
    /// A heartbeat has failed, so other connections may lead to a server that has gone.
    pub(crate) connections_doubted: Notify,
}

impl Term {
    /// `claimed` is when the claim was sent.
    pub(crate) fn begin(
        epoch: Epoch,
        after: u64,
        claimed: Instant,
        session: Session,
        engine: EngineHandle,
    ) -> Self {
        let (ended, why, confirmed, image_bytes, table, connections_doubted) = Default::default();
        let shared =
            Arc::new(Shared { epoch, ended, why, confirmed, image_bytes, table, connections_doubted });
        let own = shared.clone();
        let heartbeats = tokio::spawn(async move {
            let beating = own.keep_beating(claimed, session, &engine);
            if let Some(why) = own.ended.run_until_cancelled(beating).await {
                own.end(why);
            }
        });
        Self { shared, after, _heartbeats: AbortOnDropHandle::new(heartbeats) }
    }
}

impl Drop for Term {
    fn drop(&mut self) {
        self.shared.end("the process is stopping".into());
    }
}

impl Shared {
    /// The first reason counts.
    pub(crate) fn end(&self, why: String) {
        self.why.get_or_init(|| why);
        self.ended.cancel();
    }

    pub(crate) fn why_ended(&self) -> String {
        self.why.get().cloned().unwrap_or_default()
    }

    /// Returns why the term must end.
    async fn keep_beating(&self, mut last: Instant, mut session: Session, engine: &EngineHandle) -> String {
        let (timeout, mut cause) = (session.config().timeout, String::new());
        let heartbeat = Heartbeat::active(self.epoch);
        let stay_active = |last: Instant| {
            engine.update_failover(|status| status.active_until = Some((last + timeout).into()))
        };
        stay_active(last);
        while !engine.is_hung() {
            let (sent, confirmed) = (Instant::now(), *lock(&self.confirmed));
            let answer = if sent < last + timeout {
                timeout_at(last + timeout, session.beat(heartbeat)).await.ok()
            } else {
                None
            };
            match answer {
                None => {
                    return format!(
                        "the database has had no heartbeat for {}{cause}",
                        format_duration(timeout)
                    );
                }
                Some(Ok(state)) if state.history.epoch().number > self.epoch.number => {
                    return TAKEN_OVER.into();
                }
                Some(Ok(state))
                    if state.history.epoch() != self.epoch
                        || confirmed.is_some_and(|confirmed| state.history.head < confirmed.commit) =>
                {
                    return GONE_BACK.into();
                }
                Some(Ok(state)) => {
                    (last, cause) = (sent, String::new());
                    stay_active(last);
                    report::state(engine, &state, &session.warnings, None);
                }
                Some(Err(error)) => {
                    cause = format!(" ({error})");
                    self.connections_doubted.notify_waiters();
                }
            }
            sleep(session.config().heartbeat().saturating_sub(sent.elapsed())).await;
        }
        "its commits take too long".into()
    }
}
