//! Real node processes on loopback, and a link between them that misbehaves on request.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

mod node;
mod port;
mod relay;

pub use node::Node;
pub use port::free_port;
pub use relay::{Faults, Relay, Traffic};
