//! The thread that syncs the commit log while the engine goes on.

use std::{
    io,
    sync::{Arc, mpsc},
    thread::JoinHandle,
};

use onceq_store::{StoreError, SyncJob, Synced};

use super::{Envelope, health::Health};

/// It serves one opening of the store.
pub(super) struct Syncer {
    jobs: mpsc::Sender<SyncJob>,
    /// Each with how many jobs it is the result of.
    results: mpsc::Receiver<(usize, Result<Synced, StoreError>)>,
    under_way: usize,
    thread: JoinHandle<()>,
}

impl Syncer {
    /// It wakes the engine's thread through `inbox` after each sync.
    pub(super) fn start(inbox: mpsc::Sender<Envelope>, health: Arc<Health>) -> io::Result<Self> {
        let ((jobs, waiting), (report, results)) = (mpsc::channel::<SyncJob>(), mpsc::channel());
        let thread = std::thread::Builder::new().name("sync".into()).spawn(move || {
            while let Ok(first) = waiting.recv() {
                let (count, last) = waiting.try_iter().fold((1, first), |(count, _), job| (count + 1, job));
                drop(report.send((count, health.while_syncing(|| last.run()))));
                drop(inbox.send(Envelope::Synced));
            }
        })?;
        Ok(Self { jobs, results, under_way: 0, thread })
    }

    pub(super) fn is_busy(&self) -> bool {
        self.under_way > 0
    }

    pub(super) fn submit(&mut self, job: SyncJob) -> Result<(), StoreError> {
        self.under_way += 1;
        self.jobs.send(job).map_err(|_| StoreError::Broken("the thread that syncs has ended"))
    }

    /// The next result, if there is one. With `waits`, there is one unless no sync is under way.
    pub(super) fn take_result(&mut self, waits: bool) -> Result<Option<Synced>, StoreError> {
        let next =
            if waits && self.is_busy() { self.results.recv().ok() } else { self.results.try_recv().ok() };
        let Some((count, result)) = next else { return Ok(None) };
        self.under_way -= count;
        result.map(Some)
    }

    /// Waits for the syncs that are under way, and returns the first failure that has not been taken.
    pub(super) fn stop(self) -> Option<StoreError> {
        drop(self.jobs);
        drop(self.thread.join());
        self.results.into_iter().find_map(|(_, result)| result.err())
    }
}
