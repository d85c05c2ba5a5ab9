//! Where a peer is dialled.

use std::{fmt, str::FromStr};

use anyhow::{Context, ensure};
use http::uri::PathAndQuery;

use super::{DEFAULT_LINK_PORT, IpAddress};

/// A host and a port. A host's name is looked up when it is dialled.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum HostPort {
    Ip(IpAddress),
    Name(String, u16),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct WebSocketUrl {
    pub is_tls: bool,
    pub server: HostPort,
    /// Empty, or from the first `/`.
    pub path: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum DialAddress {
    Udp(HostPort),
    WebSocket(WebSocketUrl),
}

/// One or more addresses, the preferred one first. As text, they have commas between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DialAddresses(pub Vec<DialAddress>);

impl HostPort {
    pub fn parse(text: &str, default_port: u16) -> Option<Self> {
        let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        let spellings = [text.into(), format!("{bare}:{default_port}"), format!("[{bare}]:{default_port}")];
        if let Some(ip) = spellings.iter().find_map(|text| IpAddress::parse(text)) {
            let address = ip.without_interface();
            return (address.port() != 0 && !address.ip().is_unspecified()).then_some(Self::Ip(ip));
        }
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, port.parse().ok().filter(|port| *port != 0)?),
            None => (text, default_port),
        };
        // Digits and dots alone are a mistyped IPv4 address, or a port with no host.
        let is_name = host.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c))
            && host.bytes().any(|c| c.is_ascii_alphabetic());
        is_name.then(|| Self::Name(host.to_owned(), port))
    }

    /// With no port, brackets or interface.
    pub fn host(&self) -> String {
        match self {
            Self::Ip(ip) => ip.without_interface().ip().to_string(),
            Self::Name(host, _) => host.to_ascii_lowercase(),
        }
    }

    /// As HTTP writes it.
    pub fn authority(&self) -> String {
        match self {
            Self::Ip(ip) => {
                let address = ip.without_interface();
                std::net::SocketAddr::new(address.ip(), address.port()).to_string()
            }
            Self::Name(..) => self.to_string(),
        }
    }

    pub fn with_port(self, port: u16) -> Self {
        match self {
            Self::Ip(ip) => Self::Ip(ip.with_port(port)),
            Self::Name(host, _) => Self::Name(host, port),
        }
    }
}

impl WebSocketUrl {
    pub fn plain(server: HostPort) -> Self {
        Self { is_tls: false, server, path: String::new() }
    }

    fn parse(scheme: &str, rest: &str) -> Option<Self> {
        let is_tls = scheme.eq_ignore_ascii_case("wss");
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let server = HostPort::parse(authority, if is_tls { 443 } else { 80 })?;
        let is_path =
            path.is_empty() || path.is_ascii() && PathAndQuery::from_str(path).is_ok_and(|read| read == path);
        ((is_tls || scheme.eq_ignore_ascii_case("ws")) && is_path).then(|| Self {
            is_tls,
            server,
            path: path.into(),
        })
    }
}

impl DialAddress {
    pub fn server(&self) -> &HostPort {
        match self {
            Self::Udp(server) | Self::WebSocket(WebSocketUrl { server, .. }) => server,
        }
    }
}

impl DialAddresses {
    pub const MOST: usize = 12;

    pub fn new(addresses: Vec<DialAddress>) -> anyhow::Result<Self> {
        ensure!((1..=Self::MOST).contains(&addresses.len()), "give from 1 to {} addresses", Self::MOST);
        let twice = (0..addresses.len()).find(|nth| addresses[..*nth].contains(&addresses[*nth]));
        match twice {
            Some(nth) => anyhow::bail!("{} is listed twice", addresses[nth]),
            None => Ok(Self(addresses)),
        }
    }
}

impl FromStr for DialAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let authority = text.split_once("://").and_then(|(_, rest)| rest.split('/').next());
        ensure!(
            !authority.unwrap_or(text).contains('@'),
            "an address has no user or password; those of a proxy go in link.proxy"
        );
        let address = match text.split_once("://") {
            Some((scheme, rest)) => WebSocketUrl::parse(scheme, rest).map(Self::WebSocket),
            None => HostPort::parse(text, DEFAULT_LINK_PORT).map(Self::Udp),
        };
        address.with_context(|| {
            format!(
                "{text:?} is not an address to dial, such as hq.example.com:7421, 192.0.2.7:7421, \
                 [2001:db8::7]:7421, ws://hq.example.com:443 or wss://hq.example.com/onceq"
            )
        })
    }
}

impl FromStr for DialAddresses {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        Self::new(text.split(',').map(|item| item.trim().parse()).collect::<Result<_, _>>()?)
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Name(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

impl fmt::Display for DialAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(server) => server.fmt(f),
            Self::WebSocket(WebSocketUrl { is_tls, server, path }) => {
                write!(f, "{}://{server}{path}", if *is_tls { "wss" } else { "ws" })
            }
        }
    }
}

impl fmt::Display for DialAddresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
    }
}
