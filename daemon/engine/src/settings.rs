//! What the engine is told at its start.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::{Address, Name};
use onceq_common::pattern::covers;
use onceq_protocol::{CONTEXT_MESSAGES, Credit};
use onceq_store::Paging;

use super::{QueueRules, Subscription, Trust, clients::SessionSettings};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone)]
pub struct Settings {
    /// The node's name, if the operator gave one.
    pub name: Option<Name>,
    /// The name for a new store if not.
    pub default_name: Name,
    /// Its public key, as text.
    pub key: String,
    pub peers: BTreeMap<Name, Trust>,
    pub max_message_size: u64,
    pub min_free_disk: u64,
    /// How long barriers at rest and idle producers are kept.
    pub remember: Duration,
    /// How long the receipts of a finished context are kept.
    pub keep_receipts: Duration,
    pub queue_defaults: QueueRules,
    pub queues: BTreeMap<Address, QueueRules>,
    /// For the queues whose address a pattern covers.
    pub queue_patterns: BTreeMap<String, QueueRules>,
    pub subscriptions: BTreeMap<Name, Subscription>,
    /// Queues and outboxes together.
    pub max_queues: u64,
    pub max_producers: u64,
    /// The most that each of a peer's outboxes may have in flight to this node.
    pub credit: Credit,
    /// The fewest keys between two merges of their index.
    pub least_key_step: u64,
    pub sessions: SessionSettings,
    pub limits: Limits,
}

/// Sizes that no user sets. The simulator shrinks them, so that small runs reach them.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// A context closes before it would have more messages than this.
    pub context_messages: u64,
    /// The most contexts of one of a peer's outboxes that have unconsumed messages here. A start opens one.
    pub open_contexts: usize,
    /// With more tags than this in a record, they move to a row of their own.
    pub tags_in_record: usize,
    /// The most such rows for one of a peer's outboxes: a million of its commits, in about 10 MB.
    pub accepted_tag_rows: u64,
    /// The same for leases: a quarter of a million commits.
    pub lease_tag_rows: u64,
    pub paging: Paging,
    /// The disk that sends must leave free. Even an ack writes new pages before it frees old ones.
    pub least_reserve: u64,
    /// The most rows that each part of a turn changes, on a disk with plenty of room.
    pub rows_per_phase: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            context_messages: CONTEXT_MESSAGES,
            open_contexts: 4096,
            tags_in_record: 32,
            accepted_tag_rows: 32_768,
            lease_tag_rows: 8192,
            paging: Paging { most_ranges: 128, page_numbers: 1024 },
            least_reserve: 4 << 20,
            rows_per_phase: 16_384,
        }
    }
}

impl Settings {
    /// The rules that an address has from the patterns that cover it, and from the defaults. Of two patterns, the
    /// one with more characters that are not `*` counts first.
    pub fn rules_by_pattern(&self, address: &Address) -> QueueRules {
        let text = address.to_string();
        let mut patterns: Vec<_> =
            self.queue_patterns.iter().filter(|(pattern, _)| covers(pattern, &text)).collect();
        patterns.sort_by_key(|(pattern, _)| pattern.bytes().filter(|byte| *byte != b'*').count());
        patterns.into_iter().fold(self.queue_defaults.clone(), |below, (_, rules)| rules.over(&below))
    }

    pub fn new(default_name: Name) -> Self {
        Self {
            name: None,
            default_name,
            key: String::new(),
            peers: BTreeMap::new(),
            max_message_size: 16 << 20,
            min_free_disk: 256 << 20,
            remember: 30 * DAY,
            keep_receipts: 7 * DAY,
            queue_defaults: QueueRules::default(),
            queues: BTreeMap::new(),
            queue_patterns: BTreeMap::new(),
            subscriptions: BTreeMap::new(),
            max_queues: 20_000,
            max_producers: 100_000,
            credit: Credit { messages: 32_768, bytes: crate::flight::MOST_SHARE },
            least_key_step: onceq_store::key_index::LEAST_STEP,
            sessions: SessionSettings::default(),
            limits: Limits::default(),
        }
    }
}
