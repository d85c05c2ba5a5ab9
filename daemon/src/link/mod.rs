//! Links to peers over QUIC. This layer proves who is at the far end and carries frames; what the
//! frames mean, and which link they take, is the engine's business.

mod compression;
mod congestion;
mod dial;
mod endpoint;
mod join;
mod outlet;
mod roster;
mod session;
mod throttle;
mod ticket;
mod tls;
mod wire;

use std::{
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use endpoint::Endpoints;
use onceq_api::{Peer, PeerState};
pub(crate) use outlet::Outlet;
use roster::Roster;
pub(crate) use ticket::Ticket;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use crate::{config::Config, driver::EngineHandle, identity::Identity, metrics::Metrics};

/// Incoming handshakes at one time. From half of this, a dialler must first prove its address.
const HANDSHAKES: usize = 1024;
/// How long a stop waits for peers to hear of it.
const GOODBYE: Duration = Duration::from_millis(300);

#[derive(Clone)]
pub(crate) struct Links(Arc<Shared>);

struct Shared {
    endpoints: Endpoints,
    roster: Arc<Roster>,
    engine: EngineHandle,
    idle_timeout: Duration,
    compression: bool,
    stop: CancellationToken,
    failed: CancellationToken,
}

impl Links {
    pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<UdpSocket> {
        endpoint::bind(address).with_context(|| {
            format!("cannot listen for peers on UDP {address} (set by link.listen or --link)")
        })
    }

    /// Accepts links, and dials each peer that has an address.
    pub(crate) fn start(
        socket: UdpSocket,
        config: &Config,
        identity: &Identity,
        engine: EngineHandle,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let roster = Arc::new(Roster::new(engine.roster(), metrics));
        let shared = Arc::new(Shared {
            endpoints: Endpoints::new(socket, &config.link, identity, roster.clone())?,
            roster,
            engine,
            idle_timeout: config.link.idle_timeout,
            compression: config.link.compression,
            stop: CancellationToken::new(),
            failed: CancellationToken::new(),
        });
        let changes = shared.engine.roster();
        shared.sync_roster();
        tokio::spawn(shared.stop.clone().run_until_cancelled_owned(follow_roster(shared.clone(), changes)));
        tokio::spawn(shared.stop.clone().run_until_cancelled_owned(accept(shared.clone())));
        Ok(Self(shared))
    }

    pub(crate) fn local_address(&self) -> SocketAddr {
        self.0.endpoints.address
    }

    /// Adds what only this layer knows to the engine's account of a peer.
    pub(crate) fn describe(&self, peer: &mut Peer) {
        let Some(known) = peer.key.parse().ok().and_then(|key| self.0.roster.by_key(key)) else { return };
        match peer.state {
            PeerState::Down => peer.last_error = known.last_error(),
            PeerState::Stalled => {
                peer.last_error = Some("the link is up, but the peer's store does not answer".into())
            }
            _ => {}
        }
        peer.rtt_seconds = known.rtt().map(|rtt| rtt.as_secs_f64());
    }

    /// Returns if the socket stops working.
    pub(crate) async fn failed(&self) {
        self.0.failed.cancelled().await;
    }

    pub(crate) async fn stop(&self) {
        self.0.stop.cancel();
        // A peer that does not hear it finds out when this node is back, or from the silence.
        let _ = tokio::time::timeout(GOODBYE, self.0.endpoints.close("it is stopping")).await;
    }
}

async fn follow_roster(shared: Arc<Shared>, mut roster: tokio::sync::watch::Receiver<crate::engine::Roster>) {
    while roster.changed().await.is_ok() {
        shared.sync_roster();
    }
}

async fn accept(shared: Arc<Shared>) {
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES));
    while let Some(incoming) = shared.endpoints.listener.accept().await {
        if handshakes.available_permits() < HANDSHAKES / 2 && incoming.may_retry() {
            drop(incoming.retry());
            continue;
        }
        let Ok(permit) = handshakes.clone().try_acquire_owned() else {
            incoming.refuse();
            continue;
        };
        let shared = shared.clone();
        tokio::spawn(async move {
            let from = incoming.remote_address();
            let handshake =
                tokio::time::timeout(3 * shared.idle_timeout, shared.endpoints.accept(incoming)).await;
            if let Ok(Ok(connection)) = &handshake
                && tls::is_for_joining(connection)
            {
                return join::answer(&shared, connection).await;
            }
            drop(permit);
            match handshake {
                Ok(Ok(connection)) => session::accepted(&shared, connection).await,
                Ok(Err(error)) if tls::is_distrust(&error) => shared.roster.report_stranger(from, None),
                Ok(Err(error)) => {
                    debug!(%from, error = wire::explain(&error), "an incoming handshake failed")
                }
                Err(_) => debug!(%from, "an incoming handshake took too long"),
            }
        });
    }
    shared.failed.cancel();
}
