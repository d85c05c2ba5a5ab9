//! UDP sockets, and QUIC's settings on them.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{Arc, OnceLock},
    time::Duration,
};

use quinn::{
    ClientConfig, Connecting, Connection, ConnectionError, Endpoint, EndpointConfig, Incoming,
    MtuDiscoveryConfig, ServerConfig, TokioRuntime, TransportConfig,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use socket2::{Domain, Socket, Type};
use tracing::debug;

use super::{
    outlet::STREAMS,
    roster::Roster,
    tls::{Purpose, SERVER_NAME, Tls},
};
use crate::{
    config::LinkConfig,
    identity::{Identity, PublicKey},
};

/// Holds a burst while the node is busy. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
/// Above all that the engine keeps in flight to one peer, so that bulk never shuts out an Ack.
pub(super) const CONNECTION_WINDOW: u32 = 24 << 20;
/// A stream goes on this far past a lost packet. At 20% loss, the worst of a round's packets is lost
/// five times over. Much more could run into quinn's limit on the gaps in a stream.
const STREAM_WINDOW: u32 = 4 << 20;
/// The largest packet, on a network that has jumbo frames. quinn hands the kernel ten at a time, and
/// those must fit in 64 KiB.
const JUMBO_PACKET: u16 = 6500;

pub(super) struct Endpoints {
    pub(super) listener: Endpoint,
    pub(super) address: SocketAddr,
    /// For peers that the listener's address cannot reach: IPv4, then IPv6.
    spares: [OnceLock<Endpoint>; 2],
    config: EndpointConfig,
    /// Each for ordinary paths, then for those that may have jumbo frames.
    transports: [Arc<TransportConfig>; 2],
    servers: [Arc<ServerConfig>; 2],
    tls: Tls,
}

pub(super) fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    let sized = socket.set_recv_buffer_size(SOCKET_BUFFER).and(socket.set_send_buffer_size(SOCKET_BUFFER));
    if sized.is_err() || socket.recv_buffer_size()? < SOCKET_BUFFER {
        debug!(
            "the UDP buffer is small; for fast links, raise net.core.rmem_max and wmem_max to {SOCKET_BUFFER}"
        );
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

impl Endpoints {
    pub(super) fn new(
        socket: UdpSocket,
        link: &LinkConfig,
        identity: &Identity,
        roster: Arc<Roster>,
    ) -> anyhow::Result<Self> {
        let (tls, config) = (Tls::new(identity)?, endpoint_config(identity)?);
        let transports = [transport(link, false)?, transport(link, true)?];
        let trusts = move |key| roster.admits(key);
        let mut server = ServerConfig::with_crypto(Arc::new(tls.server(trusts)?));
        server.max_incoming(4096).incoming_buffer_size_total(8 << 20);
        let servers =
            transports.clone().map(|transport| Arc::new(server.transport_config(transport).clone()));
        let address = socket.local_addr()?;
        let listener = Endpoint::new(config.clone(), Some(server), socket, Arc::new(TokioRuntime))?;
        Ok(Self { listener, address, spares: Default::default(), config, transports, servers, tls })
    }

    pub(super) async fn accept(&self, incoming: Incoming) -> Result<Connection, ConnectionError> {
        let server = self.servers[usize::from(may_have_jumbo_frames(incoming.remote_address()))].clone();
        incoming.accept_with(server)?.await
    }

    pub(super) fn connect(
        &self,
        to: SocketAddr,
        key: PublicKey,
        purpose: Purpose,
        impostor: Arc<OnceLock<PublicKey>>,
    ) -> anyhow::Result<Connecting> {
        let mut client = ClientConfig::new(Arc::new(self.tls.client(key, purpose, impostor)?));
        client.transport_config(self.transports[usize::from(may_have_jumbo_frames(to))].clone());
        Ok(self.dialling(to.ip())?.connect_with(client, to, SERVER_NAME)?)
    }

    /// The listener if it can: with its fixed port, a peer learns of this node's restart at once.
    fn dialling(&self, to: IpAddr) -> io::Result<&Endpoint> {
        let own = self.address.ip();
        let same_family = own.is_ipv4() == to.is_ipv4();
        if own == Ipv6Addr::UNSPECIFIED
            || (same_family && (own.is_unspecified() || own.is_loopback() == to.is_loopback()))
        {
            return Ok(&self.listener);
        }
        let spare = &self.spares[usize::from(to.is_ipv6())];
        if let Some(endpoint) = spare.get() {
            return Ok(endpoint);
        }
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let endpoint =
            Endpoint::new(self.config.clone(), None, bind((any, 0).into())?, Arc::new(TokioRuntime))?;
        Ok(spare.get_or_init(|| endpoint))
    }

    pub(super) async fn close(&self, why: &str) {
        let all = || self.spares.iter().filter_map(OnceLock::get).chain([&self.listener]);
        all().for_each(|endpoint| endpoint.close(0u8.into(), why.as_bytes()));
        futures_util::future::join_all(all().map(Endpoint::wait_idle)).await;
    }
}

/// With both of these secrets the same at every start, a restarted node answers a packet of an old
/// connection with a reset that the peer believes.
fn endpoint_config(identity: &Identity) -> anyhow::Result<EndpointConfig> {
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, identity.derive("onceq stateless reset").as_ref());
    let id_key = xxhash_rust::xxh3::xxh3_64(identity.derive("onceq connection ids").as_ref());
    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config.max_udp_payload_size(JUMBO_PACKET)?;
    Ok(config)
}

/// Whether the first hop has. Looking for them on every path would delay finding an ordinary one's size.
fn may_have_jumbo_frames(peer: SocketAddr) -> bool {
    #[cfg(target_os = "linux")]
    let route_mtu = || {
        use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        // Connecting a UDP socket sends nothing.
        let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, None).ok()?;
        socket.connect(&peer.into()).ok()?;
        if peer.is_ipv4() { ip_mtu(&socket).ok() } else { ipv6_mtu(&socket).ok() }
    };
    #[cfg(not(target_os = "linux"))]
    let route_mtu = || None::<u32>;
    route_mtu().is_some_and(|mtu| mtu > JUMBO_PACKET.into())
}

fn transport(link: &LinkConfig, is_jumbo: bool) -> anyhow::Result<Arc<TransportConfig>> {
    let mut transport = TransportConfig::default();
    if is_jumbo {
        transport.mtu_discovery_config(Some(MtuDiscoveryConfig::default().upper_bound(JUMBO_PACKET).clone()));
    }
    transport
        .congestion_controller_factory(Arc::new(super::congestion::Factory))
        // QUIC's own retries back off without limit, so an outage is ended by dialling again.
        .max_idle_timeout(Some(link.idle_timeout.try_into()?))
        .keep_alive_interval(Some(link.idle_timeout / 5))
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_bidi_streams(1u8.into())
        .max_concurrent_uni_streams((STREAMS as u32).into())
        // Until the far end is known to be a peer, it gets room for little more than Hello.
        .receive_window(4096u32.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .send_window(CONNECTION_WINDOW.into())
        .datagram_receive_buffer_size(None)
        .enable_segmentation_offload(link.segmentation_offload);
    Ok(Arc::new(transport))
}
