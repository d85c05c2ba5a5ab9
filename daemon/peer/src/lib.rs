//! How peers are known and found: keys, addresses and tickets. The links, the API and the settings all use them.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

mod dial_address;
mod identity;
mod ip_address;
mod ticket;

use anyhow::bail;
pub use dial_address::{DialAddress, DialAddresses, HostPort, WebSocketUrl};
pub use identity::{Identity, PublicKey};
pub use ip_address::IpAddress;
use onceq_api::{Address, TopicFilter, units::parse_rate};
pub use ticket::Ticket;

pub const DEFAULT_LINK_PORT: u16 = 7421;

/// One of the patterns for the queues that a peer may send to.
pub fn queue_pattern(text: &str) -> anyhow::Result<String> {
    match onceq_api::name_or_pattern(text) {
        Ok(pattern) => Ok(pattern),
        Err(_) => {
            bail!("{text:?} is not the name of a queue on this node, or a pattern such as \"orders.*\"")
        }
    }
}

/// One of the patterns for the addresses that it may send on to.
pub fn forward_pattern(text: &str) -> anyhow::Result<String> {
    match text.replace('*', "x").parse::<Address>() {
        Ok(address) if address.node.is_some() || text == "*" => Ok(text.to_ascii_lowercase()),
        _ => bail!("{text:?} is not an address on another node, or a pattern such as \"*@hq\""),
    }
}

/// One of the filters for the topics that it may publish.
pub fn topic_filter(text: &str) -> anyhow::Result<String> {
    Ok(text.parse::<TopicFilter>()?.to_string())
}

/// Bytes a second, or None for no limit.
pub fn rate_limit(text: &str) -> anyhow::Result<Option<u64>> {
    Ok((!text.eq_ignore_ascii_case("none")).then(|| parse_rate(text)).transpose()?)
}
