//! Getting a connection to one address.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use tokio::time::{timeout, timeout_at};

use crate::{
    config::{DialAddress, ProxySetting},
    link::{
        connection::{Callee, Carrier, Connection, DialError},
        probe::{Answer, DROPS_LARGE_PACKETS, Signs, Size},
        quic::Quic,
        resolver::Resolver,
        tls,
        tunnel::Connector,
        udp::{Port, Ports},
        wire::Format,
    },
};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// After so long without an answer, every second probe leaves from a fresh port.
const FRESH_PORT_AFTER: Duration = Duration::from_secs(2);
/// Pauses between large probes: as a rule, and when only they can get an answer.
const LARGE_EVERY: u32 = 15;
const NEEDED_LARGE_EVERY: u32 = 4;
/// For so long a path that drops large packets is expected to mend.
const PASSING_FAULT: Duration = Duration::from_secs(120);
/// A firewall may pass handshakes and drop probes, so one is tried this often without an answer.
const BLIND_DIAL_EVERY: Duration = Duration::from_secs(600);

pub(in crate::link) enum Target {
    Udp(Prober),
    WebSocket(Connector),
}

impl Target {
    pub(in crate::link) fn new(address: DialAddress, proxy: &ProxySetting) -> Self {
        match address {
            DialAddress::Udp(server) => Self::Udp(Prober {
                resolver: Resolver::new(server),
                search: Search::new(),
                needs_large: false,
                is_earlier_release: false,
            }),
            DialAddress::WebSocket(url) => Self::WebSocket(Connector::new(url, proxy)),
        }
    }

    /// For when a connection is wanted again, after a time when it was not.
    pub(super) fn start_afresh(&mut self) {
        match self {
            Self::Udp(prober) => {
                prober.search = Search::new();
                prober.resolver.expire();
            }
            Self::WebSocket(connector) => connector.resolver.expire(),
        }
    }

    /// One attempt, of a few seconds. Over UDP it probes, with pauses that grow to `pause`.
    pub(in crate::link) async fn connect(
        &mut self,
        quic: &Quic,
        ports: &Ports,
        callee: Callee,
        pause: Duration,
    ) -> Result<Connection> {
        let patience = quic.link.idle_timeout * 2 / 5;
        let prober = match self {
            Self::Udp(prober) => prober,
            Self::WebSocket(connector) => {
                let tunnel = Arc::new(connector.open(quic, patience).await?);
                return Carrier::WebSocket(tunnel.clone())
                    .dial(quic, tunnel.peer, callee, 2 * patience)
                    .await;
            }
        };
        let (port, to, was_answered) = prober.find(ports, pause).await?;
        match Carrier::Udp(port).dial(quic, to, callee, patience).await {
            Ok(connection) => {
                prober.needs_large = false;
                prober.is_earlier_release = tls::format(&connection.quic) == Format::Fixed;
                Ok(connection)
            }
            Err(error) if !matches!(error.downcast_ref(), Some(DialError::Silence)) => Err(error),
            Err(_) if !was_answered => Err(DialError::NoAnswer.into()),
            Err(_) => {
                prober.needs_large = true;
                bail!(DROPS_LARGE_PACKETS)
            }
        }
    }
}

pub(in crate::link) struct Prober {
    resolver: Resolver,
    search: Search,
    /// A small probe was answered and the handshake was not, so only a large one's answer counts.
    needs_large: bool,
    /// Its last link showed that it does not answer small probes.
    is_earlier_release: bool,
}

/// The probing since a connection was first wanted.
struct Search {
    started: Instant,
    next_round: Instant,
    pause: Duration,
    rounds: usize,
    last_large: Option<Instant>,
    large_probes: usize,
    last_blind_dial: Instant,
}

impl Search {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            started: now,
            next_round: now,
            pause: FIRST_PAUSE,
            rounds: 0,
            last_large: None,
            large_probes: 0,
            last_blind_dial: now,
        }
    }
}

impl Prober {
    /// The port to dial from, the address to dial, and whether that has answered.
    async fn find(&mut self, ports: &Ports, pause: Duration) -> Result<(Arc<Port>, SocketAddr, bool)> {
        let addresses = self.resolver.resolve(12 * pause).await?;
        if self.search.last_blind_dial.elapsed() >= BLIND_DIAL_EVERY.max(600 * pause) {
            self.search.last_blind_dial = Instant::now();
            let to = addresses[fastrand::usize(..addresses.len())];
            return Ok((ports.usual(to.ip())?, to, false));
        }
        let (mut signs, mut used) = (ports.probes.listen(&addresses), Vec::new());
        let (give_up, mut has_small_answer) = (Instant::now() + 3 * pause.min(Duration::from_secs(1)), false);
        loop {
            match timeout_at(self.search.next_round.into(), signs.next_answer()).await {
                Ok(answer) if self.needs_large && answer.size == Size::Small => has_small_answer = true,
                Ok(answer) => {
                    return Ok((self.choose_port(ports, &used, answer, signs).await?, answer.from, true));
                }
                Err(_) if used.is_empty() || Instant::now() < give_up => {
                    self.probe(ports, &addresses, pause, &mut used).await?
                }
                Err(_) if has_small_answer => bail!(DROPS_LARGE_PACKETS),
                Err(_) => bail!(DialError::NoAnswer),
            }
        }
    }

    /// A small probe to each address, and now and then a large one to one of them.
    async fn probe(
        &mut self,
        ports: &Ports,
        addresses: &[SocketAddr],
        longest_pause: Duration,
        used: &mut Vec<Arc<Port>>,
    ) -> std::io::Result<()> {
        let (search, now) = (&mut self.search, Instant::now());
        let age = now - search.started;
        let is_needed = self.is_earlier_release || (self.needs_large && age < PASSING_FAULT);
        let large_every =
            if is_needed || search.large_probes == 1 { NEEDED_LARGE_EVERY } else { LARGE_EVERY };
        let mut probes: Vec<_> = addresses.iter().map(|to| (*to, Size::Small, search.rounds)).collect();
        if search.last_large.is_none_or(|last| now - last >= large_every * longest_pause) {
            let (nth, count) = (search.large_probes, addresses.len());
            // At first each gets one, since a host's first address is often not the one that works.
            let chosen = if nth == 0 { addresses } else { &addresses[nth % count..=nth % count] };
            probes.extend(chosen.iter().map(|to| (*to, Size::Large, nth / count / 2)));
            (search.last_large, search.large_probes) = (Some(now), nth + 1);
        }
        // Jitter, so that a hub's peers do not all return at the same moment.
        search.next_round = now + search.pause.mul_f64(0.75 + fastrand::f64() / 4.0);
        search.pause = (2 * search.pause)
            .min(longest_pause.max(super::PAUSE * addresses.len().min(3) as u32).min(3 * longest_pause));
        search.rounds += 1;

        let mut failure = None;
        for (to, size, turn) in probes {
            let is_fresh = age >= FRESH_PORT_AFTER && turn % 2 == 1;
            match if is_fresh { ports.fresh(to.ip()) } else { ports.usual(to.ip()) } {
                Ok(port) => {
                    port.probe(to, None, size).await;
                    used.push(port);
                }
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| used.is_empty()).map_or(Ok(()), Err)
    }

    /// The usual port, unless only a fresh one gets an answer.
    async fn choose_port(
        &self,
        ports: &Ports,
        used: &[Arc<Port>],
        answer: Answer,
        mut signs: Signs,
    ) -> Result<Arc<Port>> {
        let usual = ports.usual(answer.from.ip())?;
        if answer.port == usual.number() {
            return Ok(usual);
        }
        usual.probe(answer.from, None, answer.size).await;
        let usual_answers = async { while signs.next_answer().await.port != usual.number() {} };
        if timeout(Duration::from_millis(300), usual_answers).await.is_ok() {
            return Ok(usual);
        }
        let answered = used.iter().find(|port| port.number() == answer.port).cloned();
        Ok(answered.map_or_else(|| ports.fresh(answer.from.ip()), Ok)?)
    }
}
