//! Requests that wait: long polls, and questions about receipts.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::Name;
use onceq_store::records::{QueueId, Time};

use super::timers::Timers;
use crate::{ReceiptQuery, RequestId};

#[derive(Clone)]
pub(crate) enum Wait {
    Messages(QueueId),
    Receipt(ReceiptQuery),
    /// For a call to this service.
    Call(Name),
}

/// What each request waits for, and when it stops.
#[derive(Clone, Default)]
pub(crate) struct Waits {
    waits: BTreeMap<RequestId, Wait>,
    ends: Timers<RequestId>,
    is_draining: bool,
}

impl Waits {
    pub(super) fn start(&mut self, id: RequestId, wait: Wait, now: Time, limit: Duration) {
        self.waits.insert(id, wait);
        self.ends.set(id, if self.is_draining { now } else { now.plus(limit) });
    }

    pub(crate) fn get(&self, id: RequestId) -> Option<&Wait> {
        self.waits.get(&id)
    }

    pub(crate) fn end_at(&mut self, id: RequestId, time: Time) {
        if self.waits.contains_key(&id) {
            self.ends.set(id, time);
        }
    }

    /// The subject that it waits for must forget it too.
    pub(crate) fn remove(&mut self, id: RequestId) -> Option<Wait> {
        self.ends.clear(&id);
        self.waits.remove(&id)
    }

    pub(crate) fn next_end(&self) -> Option<Time> {
        self.ends.next()
    }

    pub(crate) fn take_due(&mut self, now: Time) -> Vec<RequestId> {
        self.ends.take_due(now)
    }

    /// The node is stopping, so no request waits from now on.
    pub(crate) fn drain(&mut self, now: Time) {
        self.is_draining = true;
        self.waits.keys().for_each(|id| self.ends.set(*id, now));
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining
    }
}
