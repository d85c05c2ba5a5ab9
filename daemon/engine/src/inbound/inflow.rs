//! What this node knows of one of a peer's outboxes.

use std::sync::Arc;

use onceq_api::Address;
use onceq_protocol::{Barrier, ContextId, Receiver, Trail};
use onceq_store::records::InflowRecord;

use crate::commit::Patience;

#[derive(Clone)]
pub(super) struct Inflow {
    pub(super) receiver: Receiver,
    /// But for its counts, which are the receiver's.
    pub(super) record: InflowRecord,
    saved: InflowRecord,
    pub(super) patience: Patience,
    pub(super) turned_away: TurnedAway,
}

/// What its next message needs, if that has not been taken.
#[derive(Clone, Default)]
pub(super) struct TurnedAway {
    pub(super) disk: u64,
    pub(super) body_bytes: u64,
    pub(super) trail: Option<Arc<Trail>>,
}

impl Inflow {
    pub(super) fn new(queue: Address, record: InflowRecord, barriers: Vec<(ContextId, Barrier)>) -> Self {
        let receiver = Receiver::recover(queue, barriers, record.tally());
        Self {
            receiver,
            record,
            saved: record,
            patience: Patience::default(),
            turned_away: TurnedAway::default(),
        }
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
