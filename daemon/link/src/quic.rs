//! QUIC's settings, for endpoints and for each connection.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use onceq_api::Transport;
use onceq_peer::{Identity, PublicKey};
use quinn::{
    AsyncUdpSocket, ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, Side,
    TokioRuntime, TransportConfig,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use socket2::{Domain, Socket, Type};

use super::{
    congestion::Congestion,
    tls::{Purpose, Tls},
};
use crate::LinkConfig;

/// The most one-way streams on a link. A release with no calls allows only 64, and is sent no more.
pub(super) const STREAMS: usize = 73;
/// The largest packet, on a network that has jumbo frames. quinn hands the kernel ten at a time, and
/// those must fit in 64 KiB.
const JUMBO_PACKET: u16 = 6500;
/// The same on any other, and in a WebSocket.
pub(super) const ORDINARY_PACKET: u16 = 1452;
pub(super) const BLIND_PATIENCE: Duration = Duration::from_secs(2);
/// A search for a larger packet size loses several full packets, which an idle link cannot afford often.
const SEARCH_MTU_EVERY: Duration = Duration::from_secs(6 * 3600);

/// Who is dialled, and why.
#[derive(Clone, Copy)]
pub(super) struct Callee {
    pub(super) key: PublicKey,
    pub(super) purpose: Purpose,
    /// Whether it has given no sign of life. The first packet is then not repeated within [`BLIND_PATIENCE`].
    pub(super) is_unheard: bool,
}

impl Callee {
    pub(super) fn new(key: PublicKey, purpose: Purpose) -> Self {
        Self { key, purpose, is_unheard: false }
    }
}

pub(super) struct Quic {
    endpoint: EndpointConfig,
    server: ServerConfig,
    tls: Tls,
    pub(super) link: LinkConfig,
}

impl Quic {
    pub(super) fn new(
        link: &LinkConfig,
        identity: &Identity,
        trusts: impl Fn(Option<PublicKey>) -> bool + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let tls = Tls::new(identity)?;
        let server = ServerConfig::with_crypto(Arc::new(tls.server(trusts)?));
        Ok(Self { endpoint: endpoint_config(identity), server, tls, link: link.clone() })
    }

    /// Only the endpoint of a server accepts connections.
    pub(super) fn endpoint(
        &self,
        socket: Arc<dyn AsyncUdpSocket>,
        transport: Transport,
        side: Side,
    ) -> io::Result<Endpoint> {
        let (packet, handshakes, buffer) = match transport {
            Transport::WebSocket => (ORDINARY_PACKET, 1, 8 << 10),
            _ => (JUMBO_PACKET, 4096, 8 << 20),
        };
        let (mut config, mut server) = (self.endpoint.clone(), self.server.clone());
        config.max_udp_payload_size(packet).map_err(io::Error::other)?;
        server.max_incoming(handshakes).incoming_buffer_size_total(buffer);
        let server = side.is_server().then_some(server);
        Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(TokioRuntime))
    }

    /// If another key than the callee's answers, it is left in `impostor`.
    pub(super) fn client(
        &self,
        transport: Transport,
        to: SocketAddr,
        callee: Callee,
        impostor: Arc<OnceLock<PublicKey>>,
    ) -> anyhow::Result<(ClientConfig, Arc<Congestion>)> {
        let (mut config, congestion) = self.transport(transport, to, Side::Client);
        if callee.is_unheard {
            // QUIC waits three times this long.
            config.initial_rtt(BLIND_PATIENCE / 2);
        }
        let mut client =
            ClientConfig::new(Arc::new(self.tls.client(callee.key, callee.purpose, impostor)?));
        client.transport_config(config.into());
        Ok((client, congestion))
    }

    pub(super) fn server(
        &self,
        transport: Transport,
        from: SocketAddr,
    ) -> (Arc<ServerConfig>, Arc<Congestion>) {
        let (config, congestion) = self.transport(transport, from, Side::Server);
        let mut server = self.server.clone();
        server.transport_config(config.into());
        (server.into(), congestion)
    }

    fn transport(
        &self,
        transport: Transport,
        peer: SocketAddr,
        side: Side,
    ) -> (TransportConfig, Arc<Congestion>) {
        let (mut config, mut search) = (TransportConfig::default(), MtuDiscoveryConfig::default());
        let congestion = Congestion::install(&mut config, Instant::now);
        let mut keep_alive = self.link.keep_alive;
        if transport == Transport::WebSocket {
            // Each costs twice the bytes, and NATs remember TCP for longer.
            keep_alive *= 2;
            config.initial_mtu(ORDINARY_PACKET).min_mtu(ORDINARY_PACKET).mtu_discovery_config(None);
        } else {
            let largest = if may_have_jumbo_frames(peer) { JUMBO_PACKET } else { ORDINARY_PACKET };
            search.upper_bound(largest).interval(SEARCH_MTU_EVERY);
            config.mtu_discovery_config(Some(search));
        }
        // The dialler's comes first, or both ends would send one.
        let servers_keep_alive = keep_alive + keep_alive / 8;
        config
            // The watchdog ends a link sooner, if something has been sent.
            .max_idle_timeout((servers_keep_alive + self.link.idle_timeout).try_into().ok())
            .keep_alive_interval(Some(if side.is_client() { keep_alive } else { servers_keep_alive }))
            .max_concurrent_bidi_streams(1u8.into())
            .max_concurrent_uni_streams((STREAMS as u32).into())
            // Until the far end is known to be a peer, it gets room for little more than Hello.
            .receive_window(4096u32.into())
            .datagram_receive_buffer_size(None)
            .enable_segmentation_offload(self.link.segmentation_offload);
        (config, congestion)
    }
}

/// With both of these secrets the same at every start, a restarted node answers a packet of an old
/// connection with a reset that the peer believes.
fn endpoint_config(identity: &Identity) -> EndpointConfig {
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, identity.derive("onceq stateless reset").as_ref());
    let id_key = xxhash_rust::xxh3::xxh3_64(identity.derive("onceq connection ids").as_ref());
    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    // A hub owes one to all its peers at once. Each is smaller than the packet that it answers.
    config.min_reset_interval(Duration::ZERO);
    config
}

/// An IPv4 address as itself, although a socket for both families gives it as IPv6.
pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    let ip = address.ip().to_canonical();
    if ip.is_ipv4() { SocketAddr::new(ip, address.port()) } else { address }
}

/// Whether the first hop has. Looking for them on every path would delay finding an ordinary one's size.
fn may_have_jumbo_frames(peer: SocketAddr) -> bool {
    #[cfg(target_os = "linux")]
    let route_mtu = || {
        use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
        let peer = canonical(peer);
        // Connecting a UDP socket sends nothing.
        let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, None).ok()?;
        socket.connect(&peer.into()).ok()?;
        if peer.is_ipv4() { ip_mtu(&socket).ok() } else { ipv6_mtu(&socket).ok() }
    };
    #[cfg(not(target_os = "linux"))]
    let route_mtu = || None::<u32>;
    route_mtu().is_some_and(|mtu| mtu > JUMBO_PACKET.into())
}
