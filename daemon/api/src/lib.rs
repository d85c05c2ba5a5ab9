//! The types of onceq's HTTP API, shared by the daemon and the client library.
//!
//! Structs are `#[non_exhaustive]` because later releases add fields. Build one from its
//! constructor or its `Default`, then set the fields that you need.

mod address;
mod admin;
mod body_code;
mod call;
mod failover;
#[doc(hidden)]
pub mod key_header;
pub mod limits;
mod message;
mod name;
mod problem;
mod receipt;
mod session;
mod status;
mod topic;
pub mod units;

pub use address::Address;
pub use admin::{
    DeadLetters, Invitation, Invite, Join, Keep, KeyScope, Limit, Listed, OnExpiry, OpenInvite, OpenInvites,
    Page, PeerChange, PeerRemoved, Purged, QueueChange, QueueSettings, Redriven, Revoked,
};
#[doc(hidden)]
pub use body_code::body_code;
pub use call::{Call, Calls};
pub use failover::{Failover, Process, Role};
pub use message::{
    Ack, Batch, BatchEntry, BatchSent, BodyError, Delivery, Extend, Message, Nack, Outgoing, Producer,
    Received, Sent, Settled,
};
#[doc(hidden)]
pub use name::name_or_pattern;
pub use name::{Name, NameError};
pub use problem::{Code, Problem};
pub use receipt::{Destination, Found, Receipt, State, Until};
pub use session::{Mqtt, Session, Sessions};
pub use status::{
    CallCounts, Node, Overview, Peer, PeerReport, PeerState, Peers, Queue, Queues, Service, Transport,
    Trouble,
};
#[doc(hidden)]
pub use topic::Recipient;
pub use topic::{Subscription, SubscriptionChange, Subscriptions, Topic, TopicFilter};
