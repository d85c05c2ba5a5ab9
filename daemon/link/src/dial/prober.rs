//! Probing one UDP address until it is worth a handshake, within a budget of bytes.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use onceq_peer::HostPort;
use tokio::time::{timeout, timeout_at};

use crate::{
    connection::DialError,
    probe::{Answer, DROPS_LARGE_PACKETS, Signs, Size},
    resolver::Resolver,
    udp::{Port, Ports},
};

pub(super) const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// Between probes, while there is no link. With several addresses it is up to three times as long.
pub(super) const PAUSE: Duration = Duration::from_secs(1);
/// After so long without an answer, every second probe leaves from a fresh port.
const FRESH_PORT_AFTER: Duration = Duration::from_secs(2);
/// How much later than a fresh port's answer the usual port's may come.
const USUAL_PORT_PATIENCE: Duration = Duration::from_millis(300);
/// Pauses between lookups; between large probes, as a rule and when only they count; and between
/// handshakes with no answer to a probe, which a firewall may pass although it drops probes.
const LOOK_UP_EVERY: u32 = 12;
const LARGE_EVERY: u32 = 15;
const NEEDED_LARGE_EVERY: u32 = 4;
const BLIND_DIAL_EVERY: u32 = 120;
/// For so long a path that drops large packets is expected to mend.
const PASSING_FAULT: Duration = Duration::from_secs(120);

/// What the last handshake has shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Knowledge {
    Nothing,
    AnswersProbes,
    /// It answers only large probes.
    EarlierRelease,
    /// A probe was answered and the handshake was not, so only a large probe's answer counts.
    DropsLargePackets,
}

pub(super) struct Found {
    pub(super) port: Arc<Port>,
    pub(super) to: SocketAddr,
    /// Whether no probe has been answered.
    pub(super) is_unheard: bool,
}

pub(crate) struct Prober {
    resolver: Resolver,
    pub(super) knowledge: Knowledge,
    search: Search,
}

/// The probing since a connection was first wanted.
struct Search {
    started: Instant,
    next_round: Instant,
    pause: Duration,
    rounds: usize,
    large: Tries,
    blind: Tries,
}

struct Tries {
    count: usize,
    last: Option<Instant>,
}

impl Tries {
    /// The number of the next, if it is due.
    fn take(&mut self, every: Duration) -> Option<usize> {
        self.last.is_none_or(|last| last.elapsed() >= every).then(|| {
            (self.count, self.last) = (self.count + 1, Some(Instant::now()));
            self.count - 1
        })
    }
}

impl Search {
    fn new(knowledge: Knowledge) -> Self {
        let now = Instant::now();
        let tries = |is_due: bool| Tries { count: 0, last: (!is_due).then_some(now) };
        let (large, blind) =
            (tries(knowledge != Knowledge::AnswersProbes), tries(knowledge == Knowledge::Nothing));
        Self { started: now, next_round: now, pause: FIRST_PAUSE, rounds: 0, large, blind }
    }
}

impl Prober {
    pub(super) fn new(server: HostPort) -> Self {
        let knowledge = Knowledge::Nothing;
        Self { resolver: Resolver::new(server), knowledge, search: Search::new(knowledge) }
    }

    pub(super) fn start_afresh(&mut self) {
        self.search = Search::new(self.knowledge);
        self.resolver.expire();
    }

    /// Gives up after a few seconds, or one pause if that is longer.
    pub(super) async fn find(&mut self, ports: &Ports, pause: Duration) -> Result<Found> {
        let addresses = self.resolver.resolve(LOOK_UP_EVERY * pause).await?;
        if self.search.rounds > 0
            && let Some(nth) = self.search.blind.take(BLIND_DIAL_EVERY * pause)
        {
            let to = addresses[nth % addresses.len()];
            return Ok(Found { port: ports.usual(to.ip())?, to, is_unheard: true });
        }
        let (mut signs, mut used) = (ports.probes.listen(&addresses), Vec::new());
        let (give_up, mut has_small_answer) = (Instant::now() + 3 * PAUSE, false);
        loop {
            match timeout_at(self.search.next_round.into(), signs.next_answer()).await {
                Ok(Answer { size: Size::Small, .. }) if self.knowledge == Knowledge::DropsLargePackets => {
                    has_small_answer = true
                }
                Ok(answer) => {
                    let port = choose_port(ports, &used, answer, signs).await?;
                    return Ok(Found { port, to: answer.from, is_unheard: false });
                }
                Err(_) if used.is_empty() || Instant::now() < give_up => {
                    let probes = self.next_round(&addresses, pause);
                    used.extend(send(ports, probes).await?);
                }
                Err(_) if has_small_answer => bail!(DROPS_LARGE_PACKETS),
                Err(_) => {
                    // It was the node that went, between its answer and the handshake.
                    if self.knowledge == Knowledge::DropsLargePackets {
                        self.knowledge = Knowledge::AnswersProbes;
                    }
                    bail!(DialError::NoAnswer)
                }
            }
        }
    }

    /// A small probe for each address, and now and then a large one for one of them.
    fn next_round(&mut self, addresses: &[SocketAddr], pause: Duration) -> Vec<Probe> {
        let (search, count) = (&mut self.search, addresses.len());
        let age = search.started.elapsed();
        let probe = |to: &SocketAddr, size, turn: usize| Probe {
            to: *to,
            size,
            is_fresh: age >= FRESH_PORT_AFTER && turn % 2 == 1,
        };
        let mut probes: Vec<_> = addresses.iter().map(|to| probe(to, Size::Small, search.rounds)).collect();
        let large_every = match self.knowledge {
            Knowledge::EarlierRelease => NEEDED_LARGE_EVERY,
            Knowledge::DropsLargePackets if age < PASSING_FAULT => NEEDED_LARGE_EVERY,
            _ => LARGE_EVERY,
        };
        match search.large.take(large_every * pause) {
            // A host's first address is often not the one that works.
            Some(0) => probes.extend(addresses.iter().map(|to| probe(to, Size::Large, 0))),
            Some(nth) => probes.push(probe(&addresses[nth % count], Size::Large, nth / count / 2)),
            None => {}
        }
        // Jitter, so that a hub's peers do not all return at the same moment.
        search.next_round = Instant::now() + search.pause.mul_f64(0.75 + fastrand::f64() / 4.0);
        let longest = (count as u32 * pause).min(3 * PAUSE).max(pause);
        (search.pause, search.rounds) = ((2 * search.pause).min(longest), search.rounds + 1);
        probes
    }
}

struct Probe {
    to: SocketAddr,
    size: Size,
    is_fresh: bool,
}

/// Gives the ports that they left from. It fails only if none could be sent.
async fn send(ports: &Ports, probes: Vec<Probe>) -> std::io::Result<Vec<Arc<Port>>> {
    let (mut used, mut failure) = (Vec::new(), None);
    for Probe { to, size, is_fresh } in probes {
        match if is_fresh { ports.fresh(to.ip()) } else { ports.usual(to.ip()) } {
            Ok(port) => {
                port.probe(to, None, size).await;
                used.push(port);
            }
            Err(error) => failure = Some(error),
        }
    }
    failure.filter(|_| used.is_empty()).map_or(Ok(used), Err)
}

/// The usual port, unless only a fresh one gets an answer.
async fn choose_port(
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
    if timeout(USUAL_PORT_PATIENCE, usual_answers).await.is_ok() {
        return Ok(usual);
    }
    let answered = used.iter().find(|port| port.number() == answer.port).cloned();
    Ok(answered.map_or_else(|| ports.fresh(answer.from.ip()), Ok)?)
}
