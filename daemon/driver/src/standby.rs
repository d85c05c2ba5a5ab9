//! With failover, the driver has an engine only while its process is the active one. It is lent the store for that time.

use std::time::Instant;

use anyhow::Context;
use onceq_api::{Code, Failover, Name, Problem};
use onceq_engine::{Answer, Engine, Request};
use onceq_store::{Store, StoreError};
use tokio::sync::oneshot;

use super::{Driver, Envelope, ResponseMemory, turn_away};

const STANDBY: &str = "this process is a standby";

/// How a process with failover stands.
#[derive(Debug, Clone)]
pub struct FailoverStatus {
    pub name: Name,
    pub shown: Failover,
    /// Unless the database confirms it again, another process may take over from then on.
    pub active_until: Option<Instant>,
}

impl FailoverStatus {
    /// What a standby answers to work. It has no details, since a probe needs no token.
    pub fn refusal(&self, is_call: bool) -> Problem {
        let why = match self.shown.error {
            Some(_) => "and cannot use its database; `onceq status` says why",
            None => "so ask the active one",
        };
        match is_call {
            true => Problem::new(Code::NotRun, format!("the call has not run: {STANDBY}, {why}")),
            false => Problem::new(Code::Standby, format!("{STANDBY}, {why}")),
        }
    }
}

/// Is told why the engine has ended. It is dropped if the node stops.
pub(super) type Lender = oneshot::Sender<StoreError>;

impl Driver {
    /// Refuses all work until it is lent the store. Gives None if the node stops first.
    pub(super) fn stand_by(&mut self) -> anyhow::Result<Option<Engine>> {
        while !self.stopping {
            match self.inbox.recv()? {
                Envelope::TakeOver(store, lender) => {
                    self.lender = Some(lender);
                    match self.open_engine(*store) {
                        Ok(engine) => return Ok(Some(engine)),
                        Err(failure) => self.step_down(failure)?,
                    }
                }
                Envelope::Request { request: Request::Reload(settings), reply, .. } => {
                    self.settings = *settings;
                    drop(reply.answer.send(Ok((Answer::Done, ResponseMemory::default()))));
                }
                Envelope::Request { request, reply, .. } => {
                    let is_call = matches!(request, Request::Call(_));
                    if let Some(status) = self.health.failover() {
                        drop(reply.answer.send(Err(status.refusal(is_call))));
                    }
                }
                Envelope::LinkUp { outlet, .. } => outlet.close("it is a standby"),
                Envelope::NewClient(_, client) => turn_away(&*client, STANDBY),
                Envelope::Stop => self.stopping = true,
                _ => {}
            }
        }
        Ok(None)
    }

    fn open_engine(&mut self, store: Store) -> Result<Engine, StoreError> {
        let engine = self.start_engine(store)?;
        self.begin_with(&engine);
        Ok(engine)
    }

    /// For an engine that has been dropped. Only the database's failures and a full disk are survived.
    pub(super) fn step_down(&mut self, failure: StoreError) -> anyhow::Result<()> {
        self.introduction.send_replace(None);
        self.roster.send_replace(Default::default());
        self.webhooks.send_replace(Default::default());
        self.drop_connections("it has become a standby", STANDBY);
        let in_doubt = format!(
            "this process has become a standby, since {failure}; the request may or may not have taken effect"
        );
        for (_, reply) in self.replies.drain() {
            drop(reply.answer.send(Err(Problem::new(Code::Unavailable, &in_doubt))));
        }
        if !matches!(failure, StoreError::Replica(_)) {
            self.metrics.store_errors.inc();
            self.dir.forget_cached_pages();
            if !failure.is_disk_full() {
                return Err(failure).with_context(|| self.store_has_failed());
            }
            self.space.free_up_space(&self.dir);
        }
        drop(self.lender.take().map(|lender| lender.send(failure)));
        Ok(())
    }
}
