//! Real node processes on loopback, a link between them that misbehaves on request, and a load to
//! put on them. The demo, `onceq bench` and the tests share these.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

pub mod device;
pub mod load;
mod node;
mod pooler;
mod port;
mod postgres;
mod relay;
mod wire;

pub use node::Node;
pub use pooler::Pooler;
pub use port::free_port;
pub use postgres::Postgres;
pub use relay::{Relay, Traffic};
pub use wire::{Faults, Wire};
