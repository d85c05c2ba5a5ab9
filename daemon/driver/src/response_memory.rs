//! The memory that answers hold until their clients have read them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use onceq_engine::{Answer, Taken};

/// With this much held, receives and peeks get only small answers.
const BUDGET: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct ResponseBudget(Arc<AtomicU64>);

/// One answer's share, until this is dropped.
#[derive(Default)]
pub struct ResponseMemory {
    total: Option<Arc<AtomicU64>>,
    bytes: u64,
}

impl ResponseBudget {
    pub(super) fn left(&self) -> u64 {
        BUDGET.saturating_sub(self.0.load(Relaxed))
    }

    pub(super) fn charge(&self, answer: Option<&Answer>) -> ResponseMemory {
        let bytes: usize = match answer {
            Some(Answer::Received(deliveries)) => {
                deliveries.iter().map(|delivery| delivery.message.as_bytes().len()).sum()
            }
            Some(Answer::Peeked(page)) => page
                .messages
                .iter()
                .flat_map(|peeked| &peeked.message)
                .map(|message| message.as_bytes().len())
                .sum(),
            Some(Answer::Replied(body) | Answer::Taken(Some(Taken { body, .. }))) => body.len(),
            _ => return ResponseMemory::default(),
        };
        let mut memory = ResponseMemory { total: Some(self.0.clone()), bytes: 0 };
        memory.set(bytes);
        memory
    }
}

impl ResponseMemory {
    pub fn set(&mut self, bytes: usize) {
        if let Some(total) = &self.total {
            total.fetch_add(bytes as u64, Relaxed);
            total.fetch_sub(std::mem::replace(&mut self.bytes, bytes as u64), Relaxed);
        }
    }
}

impl Drop for ResponseMemory {
    fn drop(&mut self) {
        self.set(0);
    }
}
