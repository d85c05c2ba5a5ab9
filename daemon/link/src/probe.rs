//! Probes: packets that ask whether a node is there, for a few bytes where a handshake costs thousands.
//!
//! A probe is a QUIC packet of a version that does not exist, and its answer is QUIC's Version Negotiation.
//! Any QUIC server answers a large one. Every port of this node answers both sizes, with no more bytes than a small one has.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use onceq_common::lock;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::quic::canonical;

/// One of the versions that RFC 9000 reserves for forcing a negotiation.
const VERSION: [u8; 4] = [0x0a, 0x1a, 0x2a, 0x3a];
const LONG_HEADER: u8 = 0xc0;
/// A probe's source id is its size and then this node's token.
const ID_BYTES: u8 = 8;
const SMALL_BYTES: usize = 19;
/// The least that QUIC needs a path to carry.
const LARGE_BYTES: usize = 1200;

pub(super) const DROPS_LARGE_PACKETS: &str = "the path drops large packets, though small ones get through; \
    it must carry 1,200 bytes of UDP, or else use a ws:// address";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Size {
    Small,
    Large,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Sign {
    /// The node there is looking for this one.
    Probe,
    Answer(Answer),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Answer {
    pub(super) from: SocketAddr,
    /// The port here that it came to.
    pub(super) port: u16,
    pub(super) size: Size,
}

pub(super) struct Probes {
    /// So that only a node which has seen a probe can answer it.
    token: [u8; ID_BYTES as usize - 1],
    /// A node that is stopping must not draw a handshake.
    stop: CancellationToken,
    listeners: Mutex<HashMap<SocketAddr, Vec<mpsc::Sender<Sign>>>>,
}

/// The probes and answers that come from some addresses.
pub(super) struct Signs {
    probes: Arc<Probes>,
    addresses: Vec<SocketAddr>,
    signs: mpsc::Receiver<Sign>,
}

impl Probes {
    pub(super) fn new(stop: CancellationToken) -> anyhow::Result<Self> {
        Ok(Self { token: onceq_common::random_bytes()?, stop, listeners: Mutex::default() })
    }

    pub(super) fn packet(&self, size: Size) -> Vec<u8> {
        let mut packet = [&[LONG_HEADER][..], &VERSION, &[0, ID_BYTES, size as u8], &self.token].concat();
        packet.resize(if size == Size::Small { SMALL_BYTES } else { LARGE_BYTES }, 0);
        packet
    }

    pub(super) fn listen(self: &Arc<Self>, addresses: &[SocketAddr]) -> Signs {
        let (sender, signs) = mpsc::channel(16);
        let addresses: Vec<_> = addresses.iter().copied().map(canonical).collect();
        let mut listeners = lock(&self.listeners);
        addresses.iter().for_each(|address| listeners.entry(*address).or_default().push(sender.clone()));
        Signs { probes: self.clone(), addresses, signs }
    }

    /// Looks at any packet that has come to `port`, and gives the answer if it is a probe.
    pub(super) fn inspect(&self, packet: &[u8], from: SocketAddr, port: u16) -> Option<Vec<u8>> {
        let ([first, version @ ..], rest) = packet.split_first_chunk::<5>()?;
        let from = canonical(from);
        match (*version, rest) {
            _ if first & 0x80 == 0 || self.stop.is_cancelled() => None,
            (VERSION, [0, ID_BYTES, id @ ..]) if matches!(packet.len(), SMALL_BYTES | LARGE_BYTES) => {
                self.tell(from, Sign::Probe);
                Some(
                    [&[LONG_HEADER, 0, 0, 0, 0, ID_BYTES], &id[..ID_BYTES.into()], &[0, 0, 0, 0, 1]].concat(),
                )
            }
            ([0, 0, 0, 0], [ID_BYTES, size, token @ ..]) if token.starts_with(&self.token) => {
                let size = if *size == Size::Small as u8 { Size::Small } else { Size::Large };
                self.tell(from, Sign::Answer(Answer { from, port, size }));
                None
            }
            _ => None,
        }
    }

    fn tell(&self, from: SocketAddr, sign: Sign) {
        // A listener that is this far behind has heard enough.
        lock(&self.listeners).get(&from).into_iter().flatten().for_each(|sender| _ = sender.try_send(sign));
    }
}

impl Signs {
    pub(super) async fn next_answer(&mut self) -> Answer {
        loop {
            if let Sign::Answer(answer) = self.next().await {
                return answer;
            }
        }
    }

    pub(super) async fn next_probe(&mut self) {
        while !matches!(self.next().await, Sign::Probe) {}
    }

    async fn next(&mut self) -> Sign {
        match self.signs.recv().await {
            Some(sign) => sign,
            None => std::future::pending().await,
        }
    }
}

impl Drop for Signs {
    fn drop(&mut self) {
        self.signs.close();
        let mut listeners = lock(&self.probes.listeners);
        for address in &self.addresses {
            let mut senders = listeners.remove(address).unwrap_or_default();
            senders.retain(|sender| !sender.is_closed());
            listeners.extend((!senders.is_empty()).then_some((*address, senders)));
        }
    }
}

#[test]
fn only_a_whole_probe_is_answered_and_with_no_more_bytes_than_it_had() {
    let (probes, from) = (Probes::new(CancellationToken::new()).unwrap(), ([192, 0, 2, 1], 1).into());
    let (small, large) = (probes.packet(Size::Small), probes.packet(Size::Large));
    let answer = probes.inspect(&small, from, 1).unwrap();
    assert_eq!([answer.len(), probes.inspect(&large, from, 1).unwrap().len()], [small.len(); 2]);
    for packet in (0..small.len()).map(|length| &small[..length]).chain([&answer[..], &large[..100]]) {
        assert_eq!(probes.inspect(packet, from, 1), None, "{packet:?}");
    }
}
