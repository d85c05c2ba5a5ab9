//! What the engine is told at its start.

use std::{collections::BTreeMap, time::Duration};

use minicbor::{Decode, Encode};
use onceq_api::{Address, Name};
use onceq_protocol::Credit;
use wildmatch::WildMatch;

use super::QueueRules;

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone)]
pub struct Settings {
    /// The node's name, if the operator gave one.
    pub name: Option<Name>,
    /// The name for a new store if not.
    pub default_name: Name,
    pub peers: BTreeMap<Name, Trust>,
    pub max_message_size: u64,
    pub min_free_disk: u64,
    /// How long barriers at rest and idle producers are kept.
    pub remember: Duration,
    /// How long the receipts of a finished context are kept.
    pub keep_receipts: Duration,
    pub queue_defaults: QueueRules,
    pub queues: BTreeMap<Address, QueueRules>,
    /// Queues and outboxes together.
    pub max_queues: u64,
    pub max_producers: u64,
    /// The most that each of a peer's outboxes may have in flight to this node.
    pub credit: Credit,
    /// How many commits in close succession bring the journal into use.
    pub journal_after: u32,
    /// The fewest keys between two merges of their index.
    pub least_key_step: u64,
}

impl Settings {
    pub fn new(default_name: Name) -> Self {
        Self {
            name: None,
            default_name,
            peers: BTreeMap::new(),
            max_message_size: 16 << 20,
            min_free_disk: 256 << 20,
            remember: 30 * DAY,
            keep_receipts: 7 * DAY,
            queue_defaults: QueueRules::default(),
            queues: BTreeMap::new(),
            max_queues: 20_000,
            max_producers: 100_000,
            credit: Credit { messages: 32_768, bytes: super::flight::MOST_SHARE },
            journal_after: 16,
            least_key_step: crate::store::key_index::LEAST_STEP,
        }
    }
}

/// What a peer may do here.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Trust {
    /// Its public key, as text.
    #[n(0)]
    pub key: String,
    /// The queues that it may send to, where `*` matches anything.
    #[n(1)]
    pub queues: Vec<String>,
    /// Where to dial it. The engine only keeps this for the links.
    #[n(2)]
    pub address: Option<String>,
    /// The bytes a second that may be sent to it. This too is only kept for the links.
    #[n(3)]
    pub max_rate: Option<u64>,
}

impl Trust {
    pub(super) fn allows(&self, queue: &Name) -> bool {
        self.queues.iter().any(|pattern| pattern == "*" || WildMatch::new(pattern).matches(queue.as_str()))
    }
}
