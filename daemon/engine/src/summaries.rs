//! Telling each peer what this node holds for it, and keeping what peers have said.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::PeerReport;
use onceq_common::{build, millis, text::printable};
use onceq_protocol::{Frame, Summary};
use onceq_store::records::{PeerId, Time};

use crate::{
    Result,
    commit::{Commit, Timer},
    peers::{Link, Peers},
    queues::Queues,
};

/// How long after a change the outboxes are looked at. Each of them adds a millisecond to the next.
const LOOK_AFTER: Duration = Duration::from_secs(1);
/// Until one has waited this long, messages that nothing blocks are only on their way.
const ON_THE_WAY: Duration = Duration::from_secs(3);
/// Between summaries in which only the figures differ. The pause doubles for as long as they keep changing.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Default)]
pub(crate) struct Summaries {
    told: BTreeMap<PeerId, Told>,
    /// Each with when it came.
    heard: BTreeMap<PeerId, (Summary, Time)>,
    is_disk_full: bool,
}

#[derive(Clone, Default, PartialEq)]
struct Holding {
    backlog: u64,
    oldest: Option<Time>,
    blocked: Option<String>,
    is_disk_full: bool,
}

#[derive(Clone)]
struct Told {
    holding: Holding,
    at: Time,
    pause: Duration,
    outboxes: u64,
}

impl Holding {
    /// All but its figures.
    fn kind(&self) -> (bool, Option<&str>, bool) {
        (self.backlog > 0, self.blocked.as_deref(), self.is_disk_full)
    }
}

impl Summaries {
    /// The peer's link is new, or gone.
    pub(crate) fn restart(&mut self, commit: &mut Commit, peer: PeerId) {
        self.told.remove(&peer);
        commit.node.timers.set(Timer::Summary(peer), commit.now.time);
    }

    /// An outbox for this peer may have changed.
    pub(crate) fn note_change(&self, commit: &mut Commit, peer: PeerId) {
        if let Some(told) = self.told.get(&peer) {
            let after = LOOK_AFTER + Duration::from_millis(told.outboxes);
            commit.node.timers.set_by(Timer::Summary(peer), commit.now.time.plus(after));
        }
    }

    pub(crate) fn note_disk(&mut self, commit: &mut Commit) {
        let is_full = commit.node.is_disk_full(commit.free_space, commit.now.time);
        if std::mem::replace(&mut self.is_disk_full, is_full) != is_full {
            self.told.keys().for_each(|peer| self.note_change(commit, *peer));
        }
    }

    /// Sends a summary if there is news.
    pub(crate) fn tell(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        peer: PeerId,
    ) -> Result {
        let Some(link) = peers.get(peer)?.route().filter(|link| link.hello.takes_summaries) else {
            return Ok(());
        };
        let ((mut holding, outboxes), now) = (measure(commit, peers, queues, peer)?, commit.now.time);
        if let Some(late) = holding.oldest.map(|oldest| oldest.plus(ON_THE_WAY)).filter(|late| *late > now)
            && holding.blocked.is_none()
        {
            holding = Holding { is_disk_full: holding.is_disk_full, ..Holding::default() };
            commit.node.timers.set_by(Timer::Summary(peer), late);
        }
        let mut pause = FIRST_PAUSE;
        if let Some(told) = self.told.get_mut(&peer).filter(|told| told.holding.kind() == holding.kind()) {
            told.outboxes = outboxes;
            if told.holding == holding {
                return Ok(());
            } else if now < told.at.plus(told.pause) {
                commit.node.timers.set_by(Timer::Summary(peer), told.at.plus(told.pause));
                return Ok(());
            } else if now < told.at.plus(2 * told.pause) {
                pause = LONGEST_PAUSE.min(2 * told.pause);
            }
        }
        let summary = Summary {
            version: env!("CARGO_PKG_VERSION").into(),
            backlog: holding.backlog,
            oldest_age: holding.oldest.map_or(0, |oldest| millis(now.since(oldest))),
            blocked: holding.blocked.clone(),
            is_disk_full: holding.is_disk_full,
        };
        commit.send_frame(link.id, Frame::Summary(summary));
        self.told.insert(peer, Told { holding, at: now, pause, outboxes });
        Ok(())
    }

    /// Of two copies of a peer, only the one that is sent messages is heard.
    pub(crate) fn hear(
        &mut self,
        commit: &Commit,
        peers: &Peers,
        peer: PeerId,
        from: Link,
        summary: Summary,
    ) -> Result {
        let peer_now = peers.get(peer)?;
        if !peer_now.is_cloned() || peer_now.route().is_some_and(|route| route.hello.boot == from.hello.boot)
        {
            self.heard.insert(peer, (summary, commit.now.time));
        }
        Ok(())
    }

    /// What the peer last said, with its oldest message as old as it would be by now.
    pub(crate) fn describe(&self, peer: PeerId, now: Time) -> Option<PeerReport> {
        let (summary, at) = self.heard.get(&peer)?;
        let age = Duration::from_millis(summary.oldest_age).saturating_add(now.since(*at));
        Some(build!(PeerReport {
            version: printable(&summary.version).into(),
            backlog: summary.backlog,
            oldest_age_seconds: if summary.backlog > 0 { age.as_secs_f64() } else { 0.0 },
            blocked: summary.blocked.as_deref().map(|why| printable(why).into()),
            disk_full: summary.is_disk_full,
        }))
    }
}

/// With how many outboxes have messages.
fn measure(commit: &mut Commit, peers: &Peers, queues: &Queues, peer: PeerId) -> Result<(Holding, u64)> {
    let is_disk_full = commit.node.is_disk_full(commit.free_space, commit.now.time);
    let (mut holding, mut outboxes) = (Holding { is_disk_full, ..Holding::default() }, 0);
    for outbox in queues.outboxes_to(peer) {
        let outbox = queues.get(outbox)?;
        if outbox.depth() == 0 {
            continue;
        }
        let oldest = outbox.oldest(commit.txn)?;
        (holding.backlog, outboxes) = (holding.backlog + outbox.depth(), outboxes + 1);
        holding.oldest = holding.oldest.into_iter().chain(oldest).min();
        if holding.blocked.is_none() {
            holding.blocked =
                outbox.why_blocked_on(peers.get(peer)?, commit.node.record.name.as_str()).map(|(_, why)| why);
        }
    }
    Ok((holding, outboxes))
}
