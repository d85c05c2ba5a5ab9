//! A ticket: all that a node needs to find, check and join the one that made it.

use std::{fmt, net::SocketAddr, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use minicbor::{Decode, Encode};
use onceq_api::Name;
use onceq_protocol::cbor;

use super::dial::MAX_ADDRESSES;

const PREFIX: &str = "onceq1-";

#[derive(Encode, Decode)]
pub(crate) struct Ticket {
    #[cbor(n(0), with = "cbor::name")]
    pub(crate) name: Name,
    #[n(1)]
    pub(crate) key: String,
    #[cbor(n(2), with = "minicbor::bytes")]
    pub(crate) secret: [u8; 16],
    #[n(3)]
    pub(crate) addresses: Vec<String>,
}

impl Ticket {
    /// What the store keeps of a secret.
    pub(crate) fn digest(secret: &[u8]) -> String {
        URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, secret))
    }

    /// Where another node may reach one that listens at `listen`. Loopback comes first, since a node
    /// on another machine finds out at once that it is the wrong one.
    pub(crate) fn guess_addresses(listen: SocketAddr) -> Vec<String> {
        if !listen.ip().is_unspecified() {
            return vec![listen.to_string()];
        }
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let mut own: Vec<_> = interfaces
            .iter()
            .filter(|interface| !interface.is_link_local())
            .map(|interface| interface.ip())
            .collect();
        own.retain(|ip| ip.is_ipv4() || (listen.is_ipv6() && !ip.is_loopback()));
        own.sort_by_key(|ip| !ip.is_loopback());
        own.into_iter().take(MAX_ADDRESSES).map(|ip| SocketAddr::new(ip, listen.port()).to_string()).collect()
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = minicbor::to_vec(self).map_err(|_| fmt::Error)?;
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Ticket {
    type Err = &'static str;

    /// A ticket that has been through a mail or a chat may have been broken over lines.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text: String = text.split_whitespace().collect();
        let code = text
            .strip_prefix(PREFIX)
            .ok_or("this is not a ticket; `onceq peer invite` on the other node prints one")?;
        let read = |bytes: Vec<u8>| {
            let (cbor, checksum) = bytes.split_last_chunk()?;
            minicbor::decode(cbor).ok().filter(|_| *checksum == crc32fast::hash(cbor).to_be_bytes())
        };
        URL_SAFE_NO_PAD
            .decode(code)
            .ok()
            .and_then(read)
            .ok_or("the ticket is damaged or cut short; copy all of it")
    }
}
