//! What the engine is told at its start.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::Name;
use onceq_protocol::Credit;
use wildmatch::WildMatch;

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
    pub key_window: Duration,
    /// How long the receipts of a finished context are kept.
    pub keep_receipts: Duration,
    pub default_lease: Duration,
    /// What each of a peer's outboxes may have in flight to this node.
    pub credit: Credit,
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
            key_window: DAY,
            keep_receipts: 7 * DAY,
            default_lease: Duration::from_secs(30),
            // Fills 100 Mbit/s at a round trip of 300 ms.
            credit: Credit { messages: 16_384, bytes: 4 << 20 },
        }
    }
}

/// What a peer may do here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Trust {
    /// Its public key, as text. The engine uses it only to know a peer that has been renamed.
    pub key: String,
    /// The queues that it may send to, where `*` matches anything.
    pub queues: Vec<String>,
}

impl Trust {
    pub(super) fn allows(&self, queue: &Name) -> bool {
        self.queues.iter().any(|pattern| pattern == "*" || WildMatch::new(pattern).matches(queue.as_str()))
    }
}
