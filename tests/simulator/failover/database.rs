//! What PostgreSQL does for a node, and a connection to it that loses answers and delays statements.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use onceq_store::replication::{Appending, Batch, Epoch, History, Position, Replica};

use crate::suite::Counts;

#[derive(Debug)]
pub(super) struct Database {
    pub(super) history: History,
    /// By the commit before each.
    pub(super) batches: BTreeMap<u64, Vec<u8>>,
    pub(super) image: (Position, Vec<Vec<u8>>),
    /// Statements that are still on their way, though their process has given up.
    late: Vec<(Epoch, Batch)>,
    pub(super) has_faults: bool,
    pub(super) counts: Counts,
    random: fastrand::Rng,
}

impl Database {
    pub(super) fn new(seed: u64) -> Self {
        let (history, batches, image, late, has_faults, counts) = Default::default();
        Self { history, batches, image, late, has_faults, counts, random: fastrand::Rng::with_seed(seed) }
    }

    pub(super) fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    /// Gives the new epoch, and the last commit before it.
    pub(super) fn claim(&mut self) -> (Epoch, u64) {
        let epoch = Epoch { number: self.history.epoch().number + 1, id: self.random.u64(..) };
        self.history.epochs.push((epoch, self.history.head));
        (epoch, self.history.head)
    }

    fn append(&mut self, epoch: Epoch, batch: Batch) -> bool {
        let is_current = epoch == self.history.epoch() || onceq_common::is_planted!(EpochNotChecked);
        let is_taken = is_current && batch.after.commit == self.history.head;
        if is_taken && batch.last != batch.after {
            self.history.head = batch.last.commit;
            self.batches.insert(batch.after.commit, batch.bytes);
        }
        is_taken
    }

    pub(super) fn run_a_late_statement(&mut self) {
        if let Some((epoch, batch)) = self.late.pop().filter(|(_, batch)| batch.last != batch.after) {
            let is_taken = self.append(epoch, batch);
            self.count(if is_taken { "late commits taken" } else { "late commits refused" });
        }
    }

    /// The commits before it are deleted, whoever may need them.
    pub(super) fn replace_image(&mut self, epoch: Epoch, position: Position, parts: Vec<Vec<u8>>) {
        if epoch == self.history.epoch() {
            self.batches = self.batches.split_off(&position.commit);
            self.image = (position, parts);
        }
    }
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) database: Arc<Mutex<Database>>,
    pub(super) epoch: Epoch,
}

impl Replica for Connection {
    fn append(&self, batch: Batch) -> Appending {
        let mut database = self.database.lock().unwrap();
        let (mishap, is_read) = (database.random.u32(..200), batch.last == batch.after);
        let outcome = if database.has_faults && mishap == 0 {
            database.late.push((self.epoch, batch));
            Err("a delayed statement")
        } else if !database.append(self.epoch, batch) {
            Err(if is_read { "reads refused for their epoch" } else { "commits refused for their epoch" })
        } else if database.has_faults && mishap == 1 {
            Err("lost answers")
        } else {
            Ok(())
        };
        outcome.err().into_iter().for_each(|what| database.count(what));
        Box::new(move || outcome.map_err(Into::into))
    }
}
