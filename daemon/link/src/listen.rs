//! Taking connections, on UDP and as WebSockets. An address that does not exist yet is waited for.

use std::{
    collections::VecDeque,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::anyhow;
use onceq_common::lock;
use onceq_peer::IpAddress;
use quinn::Incoming;
use socket2::{Domain, Socket, Type};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use super::{
    connection::{Carrier, Connection},
    join, recall, session,
    shared::Shared,
    tls,
    tunnel::Tunnel,
};

const BIND_EVERY: Duration = Duration::from_millis(500);
/// Incoming handshakes on UDP at one time. From half of this, a dialler must first prove its address.
const HANDSHAKES: usize = 1024;
/// TCP connections that have not yet shown a peer's key. Beyond that, the oldest makes room.
const STRANGERS: usize = 256;
/// But only once it has had this long. Until then newcomers wait in the kernel.
const LEAST_STAY: Duration = Duration::from_secs(2);
const TCP_BACKLOG: i32 = 1024;

/// An address to listen on, and why that has not begun.
pub(super) struct Listening {
    pub(super) address: IpAddress,
    /// Such as `UDP 0.0.0.0:7421 (set by link.listen)`.
    description: String,
    pub(super) error: Mutex<Option<String>>,
}

impl Listening {
    /// Gives no socket if the address does not exist yet. Any other failure is the operator's to mend.
    pub(super) fn begin<S: std::os::fd::AsFd>(
        address: &IpAddress,
        (protocol, setting): (&str, &str),
        bind: fn(SocketAddr) -> io::Result<S>,
    ) -> anyhow::Result<(Self, Option<S>)> {
        let description = format!("{protocol} {address} (set by {setting})");
        let mut listening = Self { address: address.clone(), description, error: Mutex::default() };
        match address.resolve().and_then(bind) {
            Ok(socket) => {
                let bound = socket2::SockRef::from(&socket).local_addr()?.as_socket();
                listening.address = listening.address.with_port(bound.map_or(0, |bound| bound.port()));
                Ok((listening, Some(socket)))
            }
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
                warn!("{}", listening.fail(&error));
                Ok((listening, None))
            }
            Err(error) => Err(anyhow!(listening.fail(&error))),
        }
    }

    fn fail(&self, error: &io::Error) -> String {
        let why = match error.kind() {
            io::ErrorKind::AddrNotAvailable => {
                "this machine does not have that address yet; waiting for it".into()
            }
            io::ErrorKind::PermissionDenied => {
                format!("{error}; a port below 1024 needs CAP_NET_BIND_SERVICE")
            }
            _ => error.to_string(),
        };
        lock(&self.error).insert(format!("cannot listen for peers on {}: {why}", self.description)).clone()
    }

    /// Returns once the interface that the address names has gone, which leaves its socket deaf.
    pub(super) async fn interface_gone(&self) {
        let bound = self.address.resolve().ok();
        if bound == Some(self.address.without_interface()) {
            return std::future::pending().await;
        }
        while bound.is_some() && self.address.resolve().ok() == bound {
            sleep(4 * BIND_EVERY).await;
        }
    }

    pub(super) async fn bind_when_possible<S>(&self, bind: fn(SocketAddr) -> io::Result<S>) -> S {
        loop {
            sleep(BIND_EVERY).await;
            match self.address.resolve().and_then(bind) {
                Ok(socket) => {
                    info!("now listening for peers on {}", self.description);
                    lock(&self.error).take();
                    return socket;
                }
                Err(error) => drop(self.fail(&error)),
            }
        }
    }
}

pub(super) fn bind_tcp(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(TCP_BACKLOG)?;
    Ok(socket.into())
}

pub(super) fn recall_all(shared: &Arc<Shared>) {
    for peer in shared.roster.members() {
        let own = shared.clone();
        shared.spawn(async move { recall::recall(&own.ports, &peer).await });
    }
}

/// Returns if the socket stops working.
pub(super) async fn accept_udp(shared: &Arc<Shared>) {
    let Some(port) = shared.ports.listener() else { return };
    recall_all(shared);
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES));
    while let Some(incoming) = port.endpoint.accept().await {
        if handshakes.available_permits() < HANDSHAKES / 2 && incoming.may_retry() {
            drop(incoming.retry());
            continue;
        }
        let Ok(permit) = handshakes.clone().try_acquire_owned() else {
            incoming.refuse();
            continue;
        };
        let (shared, carrier) = (shared.clone(), Carrier::Udp(port.clone()));
        tokio::spawn(async move {
            let connection = handshake(&shared, carrier, incoming).await;
            drop(permit);
            if let Some(connection) = connection {
                session::accepted(&shared, connection).await;
            }
        });
    }
}

pub(super) async fn accept_tcp(shared: &Arc<Shared>, listener: std::net::TcpListener) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    // Oldest first. Each token is cancelled when its connection is no longer a stranger's.
    let mut strangers = VecDeque::<(Instant, CancellationToken)>::new();
    loop {
        let (tcp, from) = match listener.accept().await {
            Ok(_) if shared.engine.is_standby() => continue,
            Ok(accepted) => accepted,
            Err(error) => {
                debug!(%error, "cannot accept a TCP connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        strangers.retain(|(_, gone)| !gone.is_cancelled());
        if strangers.len() >= STRANGERS
            && let Some((came, oldest)) = strangers.pop_front()
        {
            oldest.run_until_cancelled(sleep_until(came + LEAST_STAY)).await;
            oldest.cancel();
        }
        let (shared, gone) = (shared.clone(), CancellationToken::new());
        strangers.push_back((Instant::now(), gone.clone()));
        tokio::spawn(async move {
            let connection = gone.run_until_cancelled(open_tunnel(&shared, tcp, from)).await.flatten();
            gone.cancel();
            if let Some(connection) = connection {
                session::accepted(&shared, connection).await;
            }
        });
    }
}

async fn open_tunnel(shared: &Arc<Shared>, tcp: TcpStream, from: SocketAddr) -> Option<Connection> {
    let opening = async {
        let tunnel = Arc::new(Tunnel::accept(&shared.quic, tcp).await?);
        let incoming = tunnel.endpoint.accept().await.ok_or_else(|| anyhow!("it has closed"))?;
        tunnel.endpoint.set_server_config(None);
        anyhow::Ok((tunnel, incoming))
    };
    match timeout(shared.quic.link.idle_timeout, opening).await.unwrap_or_else(|error| Err(error.into())) {
        Ok((tunnel, incoming)) => handshake(shared, Carrier::WebSocket(tunnel), incoming).await,
        Err(error) => {
            debug!(%from, %error, "an incoming WebSocket did not open");
            None
        }
    }
}

/// Gives the connection if it is for a link. One that presents a ticket is dealt with here.
async fn handshake(shared: &Arc<Shared>, carrier: Carrier, incoming: Incoming) -> Option<Connection> {
    let from = incoming.remote_address();
    match timeout(2 * shared.quic.link.idle_timeout, carrier.accept(&shared.quic, incoming)).await {
        Ok(Ok(connection)) if tls::is_for_joining(&connection.quic) => {
            join::answer(shared, &connection).await
        }
        Ok(Ok(connection)) => return Some(connection),
        Ok(Err(error)) if tls::is_distrust(&error) => shared.roster.report_stranger(from, None),
        Ok(Err(error)) => {
            debug!(%from, error = %onceq_common::text::printable(&error.to_string()), "an incoming handshake failed")
        }
        Err(_) => debug!(%from, "an incoming handshake took too long"),
    }
    None
}
