//! Accepting connections.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use onceq_driver::{EngineHandle, Metrics};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::{Semaphore, watch},
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::warn;

use crate::{Policy, connection};

const BACKLOG: u32 = 4096;
/// Beyond the limit, this many connections are let in to be told that the node is busy.
const OVERFLOW: usize = 16;
/// After a failure to accept, since trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a stop waits for clients to be told.
const GRACE: Duration = Duration::from_secs(2);
/// For clients that ask for no keep-alive of their own.
const TCP_KEEP_ALIVE: Duration = Duration::from_secs(120);
/// What the packets of all clients may hold until the engine has done with them, unless one may be larger still.
const PACKET_BYTES: usize = 32 << 20;

/// What all connections share.
pub struct Server {
    pub(crate) engine: EngineHandle,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) policy: watch::Sender<Arc<Policy>>,
    /// One permit for each byte. Small packets have as much again, so that none waits for large ones on slow links.
    pub(crate) small_memory: Arc<Semaphore>,
    pub(crate) large_memory: Arc<Semaphore>,
    pub(crate) stop: CancellationToken,
}

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen for MQTT on {address} (set by mqtt.listen)"))
}

impl Server {
    pub fn new(
        policy: Policy,
        engine: EngineHandle,
        metrics: Arc<Metrics>,
        stop: CancellationToken,
    ) -> Arc<Self> {
        let large_memory = Semaphore::new(PACKET_BYTES.max(2 * policy.max_packet_size as usize)).into();
        let small_memory = Semaphore::new(PACKET_BYTES).into();
        Arc::new(Self {
            engine,
            metrics,
            policy: watch::Sender::new(policy.into()),
            small_memory,
            large_memory,
            stop,
        })
    }

    /// A client whose token has changed is disconnected.
    pub fn set_policy(&self, policy: Policy) {
        self.policy.send_replace(policy.into());
    }

    /// Serves until it is stopped.
    pub fn start(self: &Arc<Self>, listener: TcpListener, max_connections: usize) -> JoinHandle<()> {
        tokio::spawn(self.clone().accept(listener, max_connections))
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, max_connections: usize) {
        let [served, overflow] = [max_connections, OVERFLOW].map(|permits| Arc::new(Semaphore::new(permits)));
        let tasks = TaskTracker::new();
        while let Some(accepted) = self.stop.run_until_cancelled(listener.accept()).await {
            let (stream, from) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    warn!(%error, "cannot accept an MQTT connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let place = served.clone().try_acquire_owned();
            let limit = place.is_err().then_some(max_connections);
            let Ok(permit) = place.or_else(|_| overflow.clone().try_acquire_owned()) else {
                self.metrics.mqtt_refused.inc();
                continue;
            };
            // Neither can fail but on a connection that has, which its first read will find.
            drop(stream.set_nodelay(true));
            drop(SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(TCP_KEEP_ALIVE)));
            let server = self.clone();
            tasks.spawn(async move {
                connection::serve(&server, stream, from, limit).await;
                drop(permit);
            });
        }
        drop(listener);
        tasks.close();
        drop(timeout(GRACE, tasks.wait()).await);
    }
}
