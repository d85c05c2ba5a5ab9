//! The `onceq` binary as users run it: real processes, real redb and real QUIC, on loopback.

mod accidents;
mod bench;
mod binary;
mod calls;
mod command_line;
mod console;
mod consuming;
mod crashes;
mod delivery;
mod duplicates;
mod edges;
mod failover;
mod files;
mod lifecycle;
mod links;
mod mqtt;
mod networks;
mod operations;
mod postgres;
mod programs;
mod refusals;
mod shipping;
mod support;
mod ttl;
mod tutorial;
