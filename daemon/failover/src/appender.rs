//! Puts the active store's commits into the database, through broken connections.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed, mpsc::SyncSender},
    time::Duration,
};

use onceq_common::lock;
use onceq_postgres::Error;
use onceq_store::replication::{Appending, Batch, Replica};
use tokio::{sync::mpsc, time::sleep};
use tracing::warn;

use crate::{
    database::{Session, Settled},
    term::{GONE_BACK, Shared, TAKEN_OVER},
};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Each batch comes with where to say that it is durable. The store hands over one at a time.
#[derive(Debug)]
pub(crate) struct Appender {
    batches: mpsc::Sender<(Batch, SyncSender<()>)>,
    term: Arc<Shared>,
}

impl Appender {
    pub(crate) fn start(term: Arc<Shared>, mut session: Session) -> Self {
        let ((batches, mut waiting), own) = (mpsc::channel::<(Batch, SyncSender<()>)>(1), term.clone());
        tokio::spawn(term.ended.clone().run_until_cancelled_owned(async move {
            while let Some((batch, done)) = waiting.recv().await {
                if let Err(why) = append(&own, &mut session, &batch).await {
                    return own.end(why);
                }
                own.image_bytes.store(batch.image_bytes, Relaxed);
                *lock(&own.confirmed) = Some(batch.last);
                let _ = done.try_send(());
            }
        }));
        Self { batches, term }
    }
}

impl Replica for Appender {
    fn append(&self, batch: Batch) -> Appending {
        let ((done, is_done), term) = (std::sync::mpsc::sync_channel(1), self.term.clone());
        // Once the term has ended, `done` is dropped unused.
        drop(self.batches.try_send((batch, done)));
        Box::new(move || is_done.recv().map_err(|_| term.why_ended()))
    }
}

/// Tries until it knows what has become of the batch, or for as long as a standby waits for a silent process.
async fn append(term: &Shared, session: &mut Session, batch: &Batch) -> Result<(), String> {
    let (mut is_in_doubt, mut failing_since) = (false, None);
    loop {
        let attempt = async {
            if !is_in_doubt && session.append(term.epoch, term.table.load(Relaxed), batch).await? {
                return Ok(Settled::Appended);
            }
            session.settle(term.epoch, batch).await
        };
        let settled = tokio::select! {
            biased;
            settled = attempt => settled,
            () = term.connections_doubted.notified() => Err(Error::transient("it does not answer")),
        };
        is_in_doubt = settled.is_err();
        match settled {
            Ok(Settled::Appended) => return Ok(()),
            Ok(Settled::NotYet) => {}
            Ok(Settled::EpochHasEnded) => return Err(TAKEN_OVER.into()),
            Ok(Settled::HasGoneBack) => return Err(GONE_BACK.into()),
            Err(error) => {
                let since = failing_since.get_or_insert_with(|| {
                    warn!(%error, "a commit has had no answer from the database; finding out what became of it");
                    tokio::time::Instant::now()
                });
                if since.elapsed() > session.config().timeout {
                    return Err(format!("the database takes no commits ({error})"));
                }
                sleep(RETRY_PAUSE).await;
                // The lost connection may still hold the lock that settling needs.
                drop(session.evict_frozen(session.config().timeout / 2).await);
            }
        }
    }
}
