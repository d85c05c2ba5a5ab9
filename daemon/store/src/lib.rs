//! The node's stable state: rows in redb, and bodies and recent commits in the commit log. `docs/store.md`
//! describes the format.

pub mod arrivals;
mod attachments;
mod audit;
mod backup;
mod bodies;
mod changes;
pub mod cleaning;
mod commit;
mod commit_log;
pub mod copies_left;
mod copy;
mod database;
mod directory;
mod disk;
mod error;
pub mod fan;
mod guarded_pages;
pub mod holds;
mod key;
mod key_blocks;
mod key_filter;
pub mod key_index;
mod key_records;
mod key_shard;
mod key_waiting;
pub mod keys;
mod legacy;
pub mod lineages;
pub mod log;
mod maintenance;
mod open;
mod overlay;
mod panics;
pub mod range_map;
pub mod range_pages;
pub mod records;
pub mod relays;
mod repair;
pub mod replication;
pub mod revisions;
mod row;
mod rules;
mod run;
mod salvage;
pub mod scrub;
pub mod sessions;
pub mod subscription;
pub mod tables;
mod tail;
mod trust;
mod txn;
pub mod webhook;

pub use backup::{Snapshot, may_be_backup, verify_backup};
pub use commit::{Route, Store};
#[cfg(feature = "fuzzing")]
pub use commit_log::fuzzing::replay_any_bytes;
pub use commit_log::{CommitNumber, LogFile, LogUsage, SyncJob, Synced};
pub use directory::{BALLAST_BYTES, DataDir};
pub use disk::Disk;
pub use error::StoreError;
pub use maintenance::{Findings, Progress};
pub use open::{Files, Options};
pub use range_pages::Paging;
pub use row::seal_row;
pub use rules::QueueRules;
pub use tables::is_sound_row;
pub use trust::Trust;
pub use txn::Txn;

/// The format that this release writes. A store of an earlier one has its bodies in redb, and lacks tables and fields.
pub const FORMAT: u64 = 3;
