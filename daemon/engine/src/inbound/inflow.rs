//! What this node knows of one of a peer's outboxes.

use onceq_api::Name;
use onceq_protocol::{Barrier, ContextId, Receiver};
use onceq_store::records::InflowRecord;

use crate::commit::Patience;

#[derive(Clone)]
pub(super) struct Inflow {
    pub(super) receiver: Receiver,
    /// But for its counts, which are the receiver's.
    pub(super) record: InflowRecord,
    saved: InflowRecord,
    pub(super) patience: Patience,
    /// The size of its next message and of that message's body, if it was turned away.
    pub(super) needs: (u64, u64),
}

impl Inflow {
    pub(super) fn new(queue: Name, record: InflowRecord, barriers: Vec<(ContextId, Barrier)>) -> Self {
        let receiver = Receiver::recover(queue, barriers, record.tally());
        Self { receiver, record, saved: record, patience: Patience::default(), needs: (0, 0) }
    }

    pub(super) fn take_changed_record(&mut self) -> Option<InflowRecord> {
        let tally = self.receiver.tally();
        let record = InflowRecord { total: tally.total, missing: tally.missing, ..self.record };
        (std::mem::replace(&mut self.saved, record) != record).then_some(record)
    }

    pub(super) fn is_dormant(&self) -> bool {
        self.receiver.barriers().len() == 0
    }

    /// Says whether a row in the expiries has to be made for it.
    pub(super) fn begin_lapsing(&mut self) -> bool {
        !std::mem::replace(&mut self.record.is_lapsing, true)
    }

    /// Whether it has news of missing messages, and no barrier whose end would lead to its own.
    pub(super) fn has_only_losses(&self) -> bool {
        self.is_dormant() && self.receiver.tally().missing > self.saved.missing
    }
}
