//! The onceq daemon: its settings, and the wiring of its parts.
//!
//! Data flows one way. The fronts turn bytes into inputs, the driver hands them to the engine in batches, and the
//! engine's outputs go back once its store has committed. Each of those is a crate, and `docs/architecture.md` has the map.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

pub mod config;
mod fronts;
mod log;
mod node;
mod systemd;

pub use node::serve;
