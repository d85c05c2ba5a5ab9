//! A ticket: all that a node needs to find, check and join the one that made it.

use std::{fmt, net::SocketAddr, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use minicbor::{Decode, Encode};
use onceq_api::Name;
use onceq_protocol::cbor;

use crate::{DialAddress, DialAddresses, HostPort, IpAddress, WebSocketUrl};

const PREFIX: &str = "onceq1-";
/// None of these is ever in a ticket.
const QUOTE_MARKS: &str = "\"'`<>|“”„‘’«»";

#[derive(Encode, Decode)]
pub struct Ticket {
    #[cbor(n(0), with = "cbor::name")]
    pub name: Name,
    #[n(1)]
    pub key: String,
    #[cbor(n(2), with = "minicbor::bytes")]
    pub secret: [u8; Ticket::SECRET_BYTES],
    #[n(3)]
    pub addresses: Vec<String>,
    /// Whether an operator gave the addresses. If not, most of them may be of no use to the joiner.
    #[cbor(n(4), default)]
    pub are_chosen: bool,
    /// Whether it is for many nodes, so that the joiner is to say its name.
    #[cbor(n(5), default)]
    pub wants_name: bool,
}

impl Ticket {
    pub const SECRET_BYTES: usize = 16;

    /// What the store keeps of a secret.
    pub fn digest(secret: &[u8]) -> String {
        URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, secret))
    }

    /// Where another node may reach one that listens on these. `chosen` takes the place of a guess, and
    /// gains a WebSocket on the same hosts if it has none.
    pub fn addresses(chosen: Option<DialAddresses>, udp: &IpAddress, tcp: Option<&IpAddress>) -> Vec<String> {
        let tunnel = |server| DialAddress::WebSocket(WebSocketUrl::plain(server));
        let (mut addresses, tunnels): (Vec<_>, Vec<_>) = match chosen {
            None => (
                guess(udp).map(DialAddress::Udp).collect(),
                tcp.into_iter().flat_map(guess).map(tunnel).collect(),
            ),
            Some(DialAddresses(chosen)) => {
                let has_none = chosen.iter().all(|address| matches!(address, DialAddress::Udp(_)));
                let port = tcp.filter(|_| has_none).map(|tcp| tcp.without_interface().port());
                let beside = |address: &DialAddress| Some(tunnel(address.server().clone().with_port(port?)));
                let tunnels = chosen.iter().filter_map(beside).collect();
                (chosen, tunnels)
            }
        };
        for tunnel in tunnels {
            if !addresses.contains(&tunnel) && addresses.len() < DialAddresses::MOST {
                addresses.push(tunnel);
            }
        }
        addresses.iter().map(ToString::to_string).collect()
    }

    /// Those of `addresses` that a joiner keeps, once one of them has answered.
    pub fn worth_keeping(&self, mut addresses: Vec<DialAddress>, answered: &DialAddress) -> DialAddresses {
        addresses.retain(|address| self.are_chosen || address.server().host() == answered.server().host());
        DialAddresses(addresses)
    }
}

/// Loopback comes first, since a node on another machine finds out at once that it is the wrong one.
fn guess(listen: &IpAddress) -> impl Iterator<Item = HostPort> {
    let address = listen.without_interface();
    let mut own = vec![listen.clone()];
    if address.ip().is_unspecified() {
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let mut ips: Vec<_> = interfaces
            .iter()
            .filter(|interface| !interface.is_link_local())
            .map(|interface| interface.ip())
            .collect();
        ips.retain(|ip| ip.is_ipv4() || (address.is_ipv6() && !ip.is_loopback()));
        ips.sort_by_key(|ip| (!ip.is_loopback(), ip.is_ipv6()));
        ips.dedup();
        own = ips.into_iter().map(|ip| SocketAddr::new(ip, address.port()).into()).collect();
    }
    own.into_iter().take(DialAddresses::MOST / 2).map(HostPort::Ip)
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

    /// A ticket that has been through a mail or a chat may have been broken over lines, quoted or both.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text: String = text.chars().filter(|c| !c.is_whitespace() && !QUOTE_MARKS.contains(*c)).collect();
        let (_, code) = text
            .trim_end_matches(['.', ','])
            .split_once(PREFIX)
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
