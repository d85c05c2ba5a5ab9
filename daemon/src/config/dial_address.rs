//! Where a peer is dialled.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use anyhow::Context;

use super::DEFAULT_LINK_PORT;

/// A host and a UDP port. A host's name is looked up afresh at each dial.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum DialAddress {
    Ip(SocketAddr),
    Host(String, u16),
}

impl FromStr for DialAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let bare_ip = || text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>().ok();
        let address = match text.parse().ok().or_else(|| Some((bare_ip()?, DEFAULT_LINK_PORT).into())) {
            Some(ip) => Some(Self::Ip(ip)).filter(|_| ip.port() != 0 && !ip.ip().is_unspecified()),
            None => host_and_port(text),
        };
        address.with_context(|| {
            format!("{text:?} is not an address to dial, such as hq.example.com:7421, 192.0.2.7:7421 or [2001:db8::7]:7421")
        })
    }
}

fn host_and_port(text: &str) -> Option<DialAddress> {
    let (host, port) = match text.split_once(':') {
        Some((host, port)) => (host, port.parse().ok().filter(|port| *port != 0)?),
        None => (text, DEFAULT_LINK_PORT),
    };
    // Digits and dots alone are a mistyped IPv4 address, or a port with no host.
    let is_name = host.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c))
        && host.bytes().any(|c| c.is_ascii_alphabetic());
    is_name.then(|| DialAddress::Host(host.to_owned(), port))
}

impl fmt::Display for DialAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Host(host, port) => write!(f, "{host}:{port}"),
        }
    }
}
