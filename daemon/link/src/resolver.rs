//! Finding where a host is, without letting DNS hold anything up.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    time::{Duration, Instant},
};

use anyhow::anyhow;
use onceq_peer::HostPort;
use tokio::{task::JoinHandle, time::timeout};

const DNS_PATIENCE: Duration = Duration::from_secs(3);
const MOST_ADDRESSES: usize = 6;

pub(super) struct Resolver {
    server: HostPort,
    /// A lookup cannot be cancelled, so one that hangs is waited for again and never doubled.
    pending: Option<JoinHandle<io::Result<Vec<SocketAddr>>>>,
    last_found: Vec<SocketAddr>,
    last_asked: Option<Instant>,
}

impl Resolver {
    pub(super) fn new(server: HostPort) -> Self {
        Self { server, pending: None, last_found: Vec::new(), last_asked: None }
    }

    /// The next call asks DNS, however new its last answer is.
    pub(super) fn expire(&mut self) {
        self.last_asked = None;
    }

    /// Gives at least one address. A lookup costs more than a probe, so one is reused up to `max_age`.
    /// While DNS fails, the host is most likely where it last was.
    pub(super) async fn resolve(&mut self, max_age: Duration) -> anyhow::Result<Vec<SocketAddr>> {
        let place = match &self.server {
            HostPort::Ip(address) => return Ok(vec![address.resolve()?]),
            HostPort::Name(host, port) => (host.clone(), *port),
        };
        if self.last_found.is_empty() || self.last_asked.is_none_or(|asked| asked.elapsed() >= max_age) {
            match self.look_up(place).await {
                Ok(found) => self.last_found = found,
                Err(error) if self.last_found.is_empty() => return Err(error),
                Err(_) => {}
            }
            self.last_asked = Some(Instant::now());
        }
        Ok(self.last_found.clone())
    }

    async fn look_up(&mut self, place: (String, u16)) -> anyhow::Result<Vec<SocketAddr>> {
        let look_up = move || Ok(place.to_socket_addrs()?.take(MOST_ADDRESSES).collect());
        let lookup = self.pending.get_or_insert_with(|| tokio::task::spawn_blocking(look_up));
        let done = timeout(DNS_PATIENCE, lookup).await.map_err(|_| anyhow!("DNS does not answer"))?;
        self.pending = None;
        Some(done??).filter(|found| !found.is_empty()).ok_or_else(|| anyhow!("the name has no address"))
    }
}
