//! Links to peers over QUIC, on UDP or in a WebSocket. This layer proves who is at the far end and
//! carries frames; what the frames mean, and which link they take, is the engine's business.

mod congestion;
mod connection;
mod dial;
mod join;
mod listen;
mod outlet;
mod probe;
mod proxy;
mod quic;
mod recall;
mod resolver;
mod roster;
mod session;
mod settings;
mod shared;
mod throttle;
mod tls;
mod tunnel;
mod udp;
mod watchdog;
mod wire;

use std::{
    net::{TcpListener, UdpSocket},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use listen::Listening;
use onceq_api::{Peer, PeerState, Problem};
use onceq_common::lock;
use onceq_driver::{EngineHandle, Metrics};
use onceq_peer::{DialAddresses, Identity, IpAddress, PublicKey, Ticket};
pub use proxy::{Proxy, ProxySetting};
use quic::Quic;
use roster::Roster;
pub use settings::LinkConfig;
use shared::Shared;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use udp::Ports;

/// How long a stop waits for peers to hear of it.
const GOODBYE: Duration = Duration::from_millis(300);

#[derive(Clone)]
pub struct Links {
    shared: Arc<Shared>,
    udp: Arc<Listening>,
    tcp: Option<Arc<Listening>>,
    failed: CancellationToken,
}

/// The sockets to listen on, as far as their addresses exist.
pub struct Sockets {
    udp: (Listening, Option<UdpSocket>),
    tcp: Option<(Listening, Option<TcpListener>)>,
}

impl Links {
    pub fn bind(link: &LinkConfig) -> anyhow::Result<Sockets> {
        let tcp = |address| Listening::begin(address, ("TCP", "link.listen_tcp"), listen::bind_tcp);
        Ok(Sockets {
            udp: Listening::begin(&link.listen, ("UDP", "link.listen or --link"), udp::bind)?,
            tcp: link.listen_tcp.as_ref().map(tcp).transpose()?,
        })
    }

    /// Accepts links, and dials each peer that has an address.
    pub fn start(
        sockets: Sockets,
        settings: &LinkConfig,
        data_dir: &Path,
        identity: &Identity,
        engine: EngineHandle,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let ((udp, udp_socket), (tcp, tcp_socket)) = (sockets.udp, sockets.tcp.unzip());
        let roster = Arc::new(Roster::new(engine.roster(), metrics));
        let trusted = roster.clone();
        let quic = Arc::new(Quic::new(settings, identity, move |key| trusted.admits(key))?);
        let stop = CancellationToken::new();
        let ports = Ports::new(quic.clone(), engine.clone(), probe::Probes::new(stop.clone())?);
        ports.listen(udp_socket)?;
        let (partials, started, failed) = (Arc::default(), Instant::now(), CancellationToken::new());
        let shared = Arc::new(Shared { quic, ports, roster, partials, engine, started, stop });
        let links = Self { shared: shared.clone(), udp: udp.into(), tcp: tcp.map(Arc::new), failed };

        let changes = shared.engine.roster();
        links.sync_roster();
        recall::load(data_dir, &shared.roster);
        shared.spawn(recall::keep_saving(data_dir.to_owned(), shared.roster.clone())?);
        shared.spawn(shared.partials.clone().keep_trimming());
        shared.spawn(links.clone().follow_roster(changes, data_dir.to_owned()));
        shared.spawn(links.clone().serve_udp());
        shared.spawn(links.clone().serve_tcp(tcp_socket.flatten()));
        Ok(links)
    }

    pub fn udp_address(&self) -> &IpAddress {
        &self.udp.address
    }

    pub fn tcp_address(&self) -> Option<&IpAddress> {
        self.tcp.as_ref().map(|tcp| &tcp.address)
    }

    /// Why the node is not yet listening on one of those.
    pub fn listen_error(&self) -> Option<String> {
        [&self.udp].into_iter().chain(&self.tcp).find_map(|listening| lock(&listening.error).clone())
    }

    /// Adds what only this layer knows to the engine's account of a peer.
    pub fn describe(&self, peer: &mut Peer) {
        let Some(known) = peer.key.parse().ok().and_then(|key| self.shared.roster.by_key(key)) else {
            return;
        };
        let link = known.links.borrow().last().cloned().filter(|_| peer.state != PeerState::Down);
        // The engine's ping is then still on its way, so the silence says nothing about the peer.
        if link.as_ref().is_some_and(|link| link.doubt.is_none() && link.connection.congestion.is_backed_up())
        {
            peer.state = PeerState::Up;
        }
        peer.last_error = match (peer.state, link.as_ref().map(|link| link.doubt)) {
            (PeerState::Up, _) => None,
            (_, Some(None)) => Some("the link is up, but the peer's store does not answer".into()),
            (_, doubt) => known.last_error().or(doubt.flatten().map(Into::into)),
        };
        peer.rtt_seconds = link.as_ref().map(|link| link.connection.quic.rtt().as_secs_f64());
        peer.transport = link.as_ref().map(|link| link.connection.carrier.transport());
        let quic = link.as_ref().map(|link| &link.connection.quic);
        (peer.bytes_sent, peer.bytes_received) =
            quic.map(|quic| quic.stats()).map(|stats| (stats.udp_tx.bytes, stats.udp_rx.bytes)).unzip();
        // That of a tunnel is made up.
        let remote = quic
            .filter(|_| peer.transport == Some(onceq_api::Transport::Udp))
            .map(|quic| quic.remote_address());
        peer.remote_address = remote
            .map(|remote| std::net::SocketAddr::new(remote.ip().to_canonical(), remote.port()).to_string());
    }

    /// Has the node that made `ticket` trust this one, and returns the addresses at which to dial it.
    pub fn join<'a>(
        &'a self,
        ticket: &'a Ticket,
        key: PublicKey,
    ) -> BoxFuture<'a, Result<DialAddresses, Problem>> {
        Box::pin(join::ask(&self.shared, ticket, key))
    }

    /// Returns if a socket stops working.
    pub async fn failed(&self) {
        self.failed.cancelled().await;
    }

    pub async fn stop(&self) {
        self.shared.stop.cancel();
        let links: Vec<_> =
            self.shared.roster.members().iter().flat_map(|peer| peer.links.borrow().clone()).collect();
        let listener = self.shared.ports.listener();
        let of_links = links.iter().map(|link| link.connection.carrier.endpoint());
        let mut endpoints: Vec<_> = of_links.chain(listener.iter().map(|port| &port.endpoint)).collect();
        endpoints.dedup_by(|one, other| std::ptr::eq(*one, *other));
        endpoints.iter().for_each(|endpoint| endpoint.close(0u8.into(), b"it is stopping"));
        let closed = futures_util::future::join_all(endpoints.iter().map(|endpoint| endpoint.wait_idle()));
        // A peer that does not hear it finds out when this node is back, or from the silence.
        let _ = tokio::time::timeout(GOODBYE, closed).await;
    }

    /// Follows the engine's list. The engine itself closes the links of a peer that has left it.
    fn sync_roster(&self) {
        self.shared.roster.sync();
        self.shared.roster.start_diallers(|peer, addresses| {
            let stop = self.shared.stop.child_token();
            tokio::spawn(stop.clone().run_until_cancelled_owned(dial::keep_dialling(
                self.shared.clone(),
                peer,
                addresses,
            )));
            stop.drop_guard()
        });
    }

    async fn follow_roster(
        self,
        mut roster: tokio::sync::watch::Receiver<onceq_engine::Roster>,
        data_dir: PathBuf,
    ) {
        while roster.changed().await.is_ok() {
            let had_none = self.shared.roster.members().is_empty();
            self.sync_roster();
            // A standby has no peers until it takes over.
            if had_none && self.shared.engine.failover().is_some() {
                tokio::task::block_in_place(|| recall::load(&data_dir, &self.shared.roster));
                listen::recall_all(&self.shared);
            }
        }
    }

    async fn serve_udp(self) {
        loop {
            if self.shared.ports.listener().is_none() {
                drop(self.shared.ports.listen(Some(self.udp.bind_when_possible(udp::bind).await)));
            }
            tokio::select! {
                () = listen::accept_udp(&self.shared) => return self.failed.cancel(),
                () = self.udp.interface_gone() => drop(self.shared.ports.listen(None)),
            }
        }
    }

    async fn serve_tcp(self, mut socket: Option<TcpListener>) {
        while let Some(tcp) = &self.tcp {
            let socket = match socket.take() {
                Some(socket) => socket,
                None => tcp.bind_when_possible(listen::bind_tcp).await,
            };
            tokio::select! {
                _ = listen::accept_tcp(&self.shared, socket) => return self.failed.cancel(),
                () = tcp.interface_gone() => {}
            }
        }
    }
}
