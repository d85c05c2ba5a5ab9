//! The protocol between nodes: Lampson's stable protocol SB with a window, closed by Ack and AckAck.
//!
//! Nothing here does I/O, reads a clock or draws a random number. [`Sender`] and [`Receiver`] take
//! frames and give frames, and say which of their stable records changed. Their caller owes them one
//! thing: **the changed records are on disk before any frame that they gave leaves**.
//!
//! At-most-once calls have protocols of their own, in [`call`].
//!
//! The channel may lose, duplicate and reorder frames. `docs/protocol.md` tells the whole story.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

mod agreement;
mod barrier;
pub mod call;
pub mod cbor;
mod context;
mod frame;
mod id;
mod lineage;
mod message;
mod onward;
mod outcome;
mod provenance;
mod range_set;
mod receiver;
mod revision;
mod sender;
mod summary;

pub use agreement::{Agreement, Believed};
pub use barrier::Barrier;
pub use context::{CONTEXT_MESSAGES, Context, Progress};
pub use frame::{
    Ack, AckAck, Blocked, Credit, Entry, FRAME_MESSAGES, FRAME_PROVENANCES, Frame, FrameError, HISTORY_TAGS,
    Hello, Limit, Messages, NoOutbox, Round, Tally, Timing, VERSION,
};
pub use id::{BootId, ContextId, MessageId, Stamp, StoreId};
pub use lineage::{CommitTag, Lineage};
pub use message::{Corrupt, Message, Parts};
pub use onward::{Cause, Holdup, Onward};
pub use outcome::{End, Outcome, Outcomes};
pub use provenance::{MqttFlags, Provenance, Publisher, Qos, Republished, Trail};
pub use range_set::RangeSet;
pub use receiver::{Past, Receiver};
pub use revision::{Revision, RevisionVersion, Revisions};
pub use sender::{Acked, Sender, Window};
pub use summary::Summary;
