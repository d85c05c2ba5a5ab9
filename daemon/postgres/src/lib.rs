//! Connections to PostgreSQL, set up from the URLs, variables and files that libpq reads.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

mod connect;
mod connection;
mod database;
mod durability;
mod error;
mod last_server;
mod parameters;
mod passfile;
mod syntax;
#[cfg(test)]
mod tests;
mod tls;

pub use connection::Connection;
pub use database::Database;
pub use durability::durability_warnings;
pub use error::Error;
pub use tokio_postgres;
