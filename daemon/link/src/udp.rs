//! UDP ports: the one that the node listens on, and spares for dialling.

use std::{
    collections::BTreeMap,
    fmt,
    io::{self, IoSliceMut},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use onceq_api::Transport;
use onceq_common::lock;
use onceq_driver::EngineHandle;
use quinn::{
    AsyncUdpSocket, Endpoint, Runtime, Side, TokioRuntime, UdpPoller,
    udp::{RecvMeta, Transmit},
};
use socket2::{Domain, Socket, Type};
use tracing::debug;

use super::{
    probe::{Probes, Size},
    quic::Quic,
};

/// Holds a burst while the node is busy. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
/// A port counts as fresh for this long. Each new one takes an entry in a NAT.
const FRESH_FOR: Duration = Duration::from_secs(10);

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

/// It closes once it has been dropped and its connections have ended.
pub(super) struct Port {
    pub(super) endpoint: Endpoint,
    socket: Arc<ProbedSocket>,
    opened: Instant,
}

impl Port {
    pub(super) fn number(&self) -> u16 {
        self.socket.address.port()
    }

    /// `from` is for a node with several addresses, whose peer knows only one.
    pub(super) async fn probe(&self, to: SocketAddr, from: Option<IpAddr>, size: Size) {
        let mut poller = self.socket.inner.clone().create_io_poller();
        let to = match to {
            SocketAddr::V4(to) if self.socket.address.is_ipv6() => {
                (to.ip().to_ipv6_mapped(), to.port()).into()
            }
            _ => to,
        };
        if std::future::poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.is_ok() {
            self.socket.send(to, from, &self.socket.probes.packet(size));
        }
    }
}

pub(super) struct Ports {
    quic: Arc<Quic>,
    engine: EngineHandle,
    pub(super) probes: Arc<Probes>,
    /// It is missing while its address does not exist.
    listener: Mutex<Option<Arc<Port>>>,
    /// The latest that was opened on each address.
    spares: Mutex<BTreeMap<IpAddr, Arc<Port>>>,
}

impl Ports {
    pub(super) fn new(quic: Arc<Quic>, engine: EngineHandle, probes: Probes) -> Self {
        Self { quic, engine, probes: probes.into(), listener: Mutex::default(), spares: Mutex::default() }
    }

    /// Replaces the listener, and the spares that may be on its address.
    pub(super) fn listen(&self, socket: Option<UdpSocket>) -> io::Result<()> {
        *lock(&self.listener) = socket.map(|socket| self.open(socket, Side::Server)).transpose()?;
        lock(&self.spares).clear();
        Ok(())
    }

    pub(super) fn listener(&self) -> Option<Arc<Port>> {
        lock(&self.listener).clone()
    }

    /// The listener if it can: with its fixed port, a peer learns of this node's restart at once.
    pub(super) fn usual(&self, to: IpAddr) -> io::Result<Arc<Port>> {
        self.listener_for(to).map_or_else(|| self.spare(to, Duration::MAX), Ok)
    }

    /// One that no NAT has had an entry for until lately.
    pub(super) fn fresh(&self, to: IpAddr) -> io::Result<Arc<Port>> {
        self.spare(to, FRESH_FOR)
    }

    fn listener_for(&self, to: IpAddr) -> Option<Arc<Port>> {
        self.listener().filter(|listener| {
            let own = listener.socket.address.ip();
            let same_family = own.is_ipv4() == to.is_ipv4();
            own == Ipv6Addr::UNSPECIFIED
                || (same_family && (own.is_unspecified() || own.is_loopback() == to.is_loopback()))
        })
    }

    fn spare(&self, to: IpAddr, oldest: Duration) -> io::Result<Arc<Port>> {
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let mut address = self.listener_for(to).map_or((any, 0).into(), |listener| listener.socket.address);
        address.set_port(0);
        let mut spares = lock(&self.spares);
        if let Some(spare) = spares.get(&address.ip()).filter(|spare| spare.opened.elapsed() < oldest) {
            return Ok(spare.clone());
        }
        let port = self.open(bind(address)?, Side::Client)?;
        spares.insert(address.ip(), port.clone());
        Ok(port)
    }

    fn open(&self, socket: UdpSocket, side: Side) -> io::Result<Arc<Port>> {
        let (address, probes, engine) = (socket.local_addr()?, self.probes.clone(), self.engine.clone());
        let socket =
            Arc::new(ProbedSocket { inner: TokioRuntime.wrap_udp_socket(socket)?, address, probes, engine });
        let endpoint = self.quic.endpoint(socket.clone(), Transport::Udp, side)?;
        Ok(Arc::new(Port { endpoint, socket, opened: Instant::now() }))
    }
}

/// A socket that looks for probes in what it passes on to quinn. A standby's passes on nothing.
struct ProbedSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    address: SocketAddr,
    probes: Arc<Probes>,
    engine: EngineHandle,
}

impl ProbedSocket {
    fn send(&self, destination: SocketAddr, src_ip: Option<IpAddr>, contents: &[u8]) {
        // A packet that cannot be sent is one more that the path has lost.
        drop(self.inner.try_send(&Transmit { destination, ecn: None, contents, segment_size: None, src_ip }));
    }
}

impl fmt::Debug for ProbedSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

impl AsyncUdpSocket for ProbedSocket {
    /// The congestion controller does not heed marks, so routers are not asked for any.
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.inner.try_send(&Transmit { ecn: None, ..*transmit })
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.inner.poll_recv(cx, buffers, metas))?;
        // Even a refusal would make a peer wait longer before it dials again.
        if self.engine.is_standby() {
            metas.iter_mut().take(count).for_each(|meta| meta.len = 0);
        }
        for (buffer, meta) in buffers.iter().zip(&*metas).take(count) {
            for packet in buffer[..meta.len].chunks(meta.stride.max(1)) {
                if let Some(answer) = self.probes.inspect(packet, meta.addr, self.address.port()) {
                    self.send(meta.addr, meta.dst_ip, &answer);
                }
            }
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}
