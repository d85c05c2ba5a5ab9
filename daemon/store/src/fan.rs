//! Fans: the ids that fan-outs and publishes were given, and the copies that stand for each.

use std::ops::Range;

use minicbor::{Decode, Encode};
use onceq_api::Address;
use onceq_protocol::{ContextId, MessageId, Outcomes, cbor};

use super::records::QueueId;

/// A context whose messages are in no queue themselves.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub struct Fan {
    /// Its numbers are `1..=used`.
    #[n(0)]
    pub used: u64,
    /// Whether they were published, or sent to a pattern.
    #[n(1)]
    pub is_published: bool,
    #[n(2)]
    pub branches: Vec<Branch>,
    /// Set once every branch has been found ended. It is then kept only for its receipts.
    #[n(3)]
    pub has_ended: bool,
}

/// The copies that went to one address.
#[derive(Debug, Clone, Encode, Decode)]
pub struct Branch {
    #[cbor(n(0), with = "cbor::address")]
    pub address: Address,
    #[n(1)]
    pub queue: QueueId,
    /// Where that queue or outbox numbered them.
    #[n(2)]
    pub context: ContextId,
    /// Numbers of the fan, each range with the number of its first copy.
    #[n(3)]
    pub spans: Vec<(Range<u64>, u64)>,
    /// Once all have ended, how, by the fan's numbers. So they outlast the receipts of `context`.
    #[n(4)]
    pub outcomes: Option<Outcomes>,
}

impl Fan {
    pub fn spans(&self) -> usize {
        self.branches.iter().map(|branch| branch.spans.len()).sum()
    }
}

impl Branch {
    pub fn new(address: Address, queue: QueueId, context: ContextId) -> Self {
        Self { address, queue, context, spans: Vec::new(), outcomes: None }
    }

    pub fn push(&mut self, numbers: Range<u64>, first_copy: u64) {
        match self.spans.last_mut() {
            Some((last, copy))
                if last.end == numbers.start && *copy + (last.end - last.start) == first_copy =>
            {
                last.end = numbers.end
            }
            _ => self.spans.push((numbers, first_copy)),
        }
    }

    /// Those of `numbers` that have a copy here, each range with the id of its first copy.
    pub fn copies_of(&self, numbers: Range<u64>) -> impl Iterator<Item = (Range<u64>, MessageId)> {
        self.spans.iter().filter_map(move |(span, first_copy)| {
            let part = span.start.max(numbers.start)..span.end.min(numbers.end);
            let id = MessageId { context: self.context, number: first_copy + (part.start - span.start) };
            (!part.is_empty()).then_some((part, id))
        })
    }
}
