//! Dialling a peer until there is a link, and again whenever there is none.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{anyhow, bail};
use futures_util::future::select_ok;
use quinn::{Connecting, Connection};
use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};
use tracing::warn;

use super::{Shared, roster::Member, session, tls::Purpose, wire};
use crate::config::DialAddress;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// With the wait for an answer, this keeps any silence under three seconds once an outage ends.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A link that lasts this long was a success, and the pauses start short again.
const STABLE_AFTER: Duration = Duration::from_secs(1);
const DNS_PATIENCE: Duration = Duration::from_secs(3);
/// A host's addresses are tried in order, this far apart, until one answers.
pub(super) const STAGGER: Duration = Duration::from_millis(250);
pub(super) const MAX_ADDRESSES: usize = 6;

pub(super) async fn keep_dialling(shared: Arc<Shared>, peer: Arc<Member>, address: DialAddress) {
    let mut resolver = Resolver::new(address);
    let mut connections = peer.connections.subscribe();
    let mut pause = FIRST_PAUSE;
    while connections.wait_for(Vec::is_empty).await.is_ok() {
        match dial(&shared, &peer, &mut resolver).await {
            Ok(link) => {
                let started = Instant::now();
                // Its own task, so that the engine hears of its end even if this one is cancelled.
                let _ = tokio::spawn(link.run(shared.clone())).await;
                if started.elapsed() >= STABLE_AFTER {
                    pause = FIRST_PAUSE;
                }
            }
            Err(error) => {
                let error = format!("{}: {error:#}", resolver.address);
                if connections.borrow().is_empty() && peer.set_last_error(&error) {
                    warn!(peer = %peer.name(), error, "cannot link; trying again");
                }
            }
        }
        // Jitter, so that a hub's peers do not all return at the same moment.
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

async fn dial(shared: &Shared, peer: &Arc<Member>, resolver: &mut Resolver) -> anyhow::Result<session::Link> {
    let addresses = resolver.resolve().await?;
    let impostor = Arc::new(OnceLock::new());
    let knocks = (0..).zip(addresses).map(|(nth, to)| {
        let impostor = impostor.clone();
        Box::pin(async move {
            sleep(STAGGER * nth).await;
            knock(shared.endpoints.connect(to, peer.key, Purpose::Link, impostor)?).await
        })
    });
    // QUIC swallows errors of sending, so silence is all that a dead port gives.
    let patience = shared.idle_timeout * 2 / 5;
    let connection = match timeout(patience, select_ok(knocks)).await {
        Ok(Ok((answered, _))) => answered.await.map_err(|error| anyhow!(wire::explain(&error))),
        Ok(Err(error)) => Err(error),
        Err(_) => Err(anyhow!("no answer; is the node running, and is its UDP port open?")),
    };
    let connection: Connection = connection.map_err(|error| match impostor.get() {
        Some(key) => anyhow!("the node there has the key {key}, which is not peers.{}.key", peer.name()),
        None => error,
    })?;
    session::greet(shared, peer.clone(), connection).await
}

/// Waits for the first sign of a node.
async fn knock(mut connecting: Connecting) -> anyhow::Result<Connecting> {
    match connecting.handshake_data().await {
        Ok(_) => Ok(connecting),
        Err(error) => bail!(wire::explain(&error)),
    }
}

pub(super) struct Resolver {
    address: DialAddress,
    /// A lookup cannot be cancelled, so one that hangs is waited for again and never doubled.
    pending: Option<JoinHandle<io::Result<Vec<SocketAddr>>>>,
    last_found: Vec<SocketAddr>,
}

impl Resolver {
    pub(super) fn new(address: DialAddress) -> Self {
        Self { address, pending: None, last_found: Vec::new() }
    }

    /// Asks DNS afresh. While DNS fails, the peer is most likely where it last was.
    pub(super) async fn resolve(&mut self) -> anyhow::Result<Vec<SocketAddr>> {
        let place = match &self.address {
            DialAddress::Ip(address) => return Ok(vec![*address]),
            DialAddress::Host(host, port) => (host.clone(), *port),
        };
        let look_up = move || Ok(place.to_socket_addrs()?.take(MAX_ADDRESSES).collect());
        let lookup = self.pending.get_or_insert_with(|| tokio::task::spawn_blocking(look_up));
        let failure = match timeout(DNS_PATIENCE, lookup).await {
            Ok(done) => {
                self.pending = None;
                match done? {
                    Ok(found) if found.is_empty() => anyhow!("the name has no address"),
                    Ok(found) => {
                        self.last_found.clone_from(&found);
                        return Ok(found);
                    }
                    Err(error) => error.into(),
                }
            }
            Err(_) => anyhow!("DNS does not answer"),
        };
        if self.last_found.is_empty() { Err(failure) } else { Ok(self.last_found.clone()) }
    }
}
