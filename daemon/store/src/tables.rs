//! The store's tables, with the types of their keys and records.

use std::marker::PhantomData;

use onceq_api::{Address, Name};
use onceq_protocol::{Barrier, ContextId, Lineage, Progress, Revision, Stamp, StoreId};

use super::{
    arrivals::Arrivals,
    commit_log::Mark,
    copies_left::CopiesLeft,
    fan::Fan,
    key_records::{Block, BlockId, IndexPage, Note, ShardRecord},
    legacy::journal::JournalMark,
    range_map::Stretch,
    records::*,
    relays::Relay,
    replication::Membership,
    revisions::Revised,
    row::{Raw, is_row},
    sessions::{FilterRecord, PacketIds, Retained, SessionRecord},
    subscription::SubscriptionOverride,
};

pub struct Table<K, V> {
    pub(super) slot: usize,
    types: PhantomData<fn() -> (K, V)>,
}

impl<K, V> Table<K, V> {
    pub(super) fn name(self) -> &'static str {
        NAMES[self.slot]
    }
}

impl<K, V> Clone for Table<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Table<K, V> {}

macro_rules! tables {
    ($($(#[$doc:meta])* $table:ident $name:literal: $key:ty => $value:ty;)*) => {
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Slot { $($table),* }

        pub(super) const NAMES: &[&str] = &[$($name),*];

        /// For each table, whether a key and a value are one of its rows.
        const CHECKS: &[fn(&str, &[u8], &[u8]) -> bool] = &[$(is_row::<$key, $value>),*];

        $($(#[$doc])* pub const $table: Table<$key, $value> =
            Table { slot: Slot::$table as usize, types: PhantomData };)*
    };
}

// The commit log names a table by its place in this list, so a new one goes at the end.
tables! {
    NODE "node": () => NodeRecord;
    PEERS "peers": PeerId => PeerRecord;
    PEER_OVERRIDES "peer_overrides": Name => PeerOverride;
    /// By the SHA-256 of the secret, in base64.
    INVITES "invites": String => InviteRecord;
    QUEUES "queues": QueueId => QueueRecord;

    /// By log and the position after the run's last.
    RUNS "runs": (LogId, u64) => Run;
    /// The runs that have a ttl.
    RUNS_EXPIRING "runs_expiring": (Time, LogId, u64) => ();
    /// By blob and the offset after the piece's last byte. Only formats 1 and 2 wrote these.
    PIECES "pieces": (BlobId, u64) => Raw;

    /// By queue and the position after the hold's last.
    HOLDS "holds": (QueueId, u64) => Hold;
    /// The holds that change at a time.
    HOLDS_DUE "holds_due": (Time, QueueId, u64) => ();
    /// The holds that can be leased again.
    HOLDS_READY "holds_ready": (QueueId, u64) => ();
    /// The positions of each group's messages. Only the first has a hold.
    GROUPS "groups": (QueueId, GroupId, u64) => ();

    /// Used sets and receipts of unfinished contexts.
    CONTEXTS "contexts": ContextId => ContextRecord;
    /// Finished contexts.
    RECEIPTS "receipts": ContextId => ContextRecord;

    TALLIES "tallies": (PeerId, Address) => InflowRecord;
    BARRIERS "barriers": BarrierId => Barrier;
    RESTING_BARRIERS "resting_barriers": BarrierId => RestingBarrier;
    /// The highest stamp of any forgotten barrier.
    BOUNDS "bounds": (PeerId, Address, StoreId) => Stamp;

    /// By queue, origin and key. Only format 1 wrote these; they stay until they lapse.
    OLD_KEYS "keys": (QueueId, PeerId, String) => KeyRecord;
    PRODUCERS "producers": (QueueId, Name) => ProducerRecord;
    EXPIRIES "expiries": (Uptime, u64) => Expiry;

    /// Only format 2 wrote this.
    JOURNAL "journal": () => JournalMark;

    KEY_BLOCKS "key_blocks": BlockId => Block;
    /// By the serial of their block.
    KEY_NOTES "key_notes": u64 => Note;
    KEY_SHARDS "key_shards": u64 => ShardRecord;
    /// By shard and the page's last tag. Only format 2 wrote these.
    KEY_INDEX "key_index": (u64, u64) => IndexPage;
    /// The first block that has not been looked at. Those before it are in `keys_waiting`.
    KEYS_SWEPT "keys_swept": () => BlockId;
    /// The blocks that outlast their window for unreleased messages: by their last number, with their first.
    KEYS_WAITING "keys_waiting": (ContextId, u64, BlockId) => u64;

    /// How many runs use a blob, if more than one does.
    BLOB_USERS "blob_users": BlobId => u64;

    CONTEXT_PAGES "context_pages": (ContextId, u64) => RangePage;
    BARRIER_PAGES "barrier_pages": (BarrierId, u64) => RangePage;

    /// The tags of unacked messages, by the ids that they were given.
    SENT_TAGS "sent_tags": (ContextId, u64) => Lineage;
    ACCEPTED_TAGS "accepted_tags": (BarrierId, u64) => Lineage;
    /// The tags of the commits that gave leases.
    LEASE_TAGS "lease_tags": ((), u64) => Lineage;

    /// The highest bound of any outbox that has been forgotten.
    PEER_BOUNDS "peer_bounds": (PeerId, StoreId) => Stamp;
    /// And the messages that were missing from all those.
    PEER_MISSING "peer_missing": PeerId => u64;

    COMMIT_LOG "commit_log": () => Mark;
    SUBSCRIPTIONS "subscriptions": Name => SubscriptionOverride;
    FANS "fans": ContextId => Fan;
    /// By the context in which the messages were numbered here, and the number after their last.
    RELAYS "relays": (ContextId, u64) => Relay;
    COPIES_LEFT "copies_left": (BarrierId, u64) => CopiesLeft;
    ARRIVALS "arrivals": ArrivalsId => Arrivals;
    /// These three are range maps.
    REVISED "revised": ((ContextId, QueueId), u64) => Stretch<Revised>;
    FATES "fates": (BarrierId, u64) => Stretch<Progress>;
    REDRIVEN_RELAYS "redriven_relays": (ContextId, u64) => Stretch<(u64, Source)>;
    /// By the peer that is to be told, and a serial.
    REVISIONS_DUE "revisions_due": (PeerId, u64) => Revision;
    /// By key space and scope.
    KEY_SCOPES "key_scopes": (QueueId, PeerId) => KeyScopeRecord;
    SESSIONS "sessions": SessionId => SessionRecord;
    SESSION_PACKETS "session_packets": SessionId => PacketIds;
    SESSION_FILTERS "session_filters": (SessionId, String) => FilterRecord;
    /// By topic.
    RETAINED "retained": String => Retained;
    MEMBERSHIP "membership": () => Membership;
}

/// Whether a row of the nth table passes its checksum and decodes.
pub fn is_sound_row(table: usize, key: &[u8], value: &[u8]) -> bool {
    CHECKS.get(table).is_some_and(|check| check(NAMES[table], key, value))
}
