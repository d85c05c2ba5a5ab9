//! Making the receipt of a redriven message follow it. Revisions go back along its way, and each node keeps them on
//! disk until the next has taken them.

use std::{collections::BTreeMap, ops::Range};

use onceq_api::{Address, Name, limits};
use onceq_protocol::{self as protocol, ContextId, Frame, Outcome, Progress, Revision, RevisionVersion};
use onceq_store::{
    records::{Expiry, PeerId, QueueId, Source},
    revisions::Standing,
    tables::{FANS, REVISIONS_DUE},
};

use crate::{
    Result,
    commit::{Commit, Patience, Timer},
    intake,
    peers::{Link, Peers},
    queues::Queues,
};

/// With this many waiting for peers, a peer's own have to wait there.
const MOST_DUE: u64 = 1 << 20;

#[derive(Clone, Default)]
pub(crate) struct Revisions {
    in_flight: BTreeMap<PeerId, InFlight>,
    /// The contexts whose receipts this turn has revised, each with its queue.
    revised: Vec<(QueueId, ContextId)>,
}

#[derive(Clone)]
struct InFlight {
    token: u64,
    serials: Vec<u64>,
    patience: Patience,
}

impl Revisions {
    /// `count` messages of a queue or outbox here, which have been redriven, now stand so.
    pub(crate) fn report(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        queue: QueueId,
        (source, count): (&Source, u64),
        progress: Progress,
    ) -> Result {
        let (way_back, trail) =
            (peers.way_back(source)?, source.provenance.as_ref().map(|first| &first.trail));
        let republished = trail.and_then(|trail| trail.republished);
        let revision = Revision {
            first: source.first_id(),
            count,
            address: if republished.is_some() {
                Address::topics()
            } else {
                queues.get(queue)?.address(peers)?
            },
            republished_after: republished.map(|republished| republished.after),
            // The first node has one receipt for all those copies, and nothing here knows of the others.
            progress: match republished {
                Some(republished) if republished.has_twins => Progress::Ended(Outcome::Redriven),
                _ => progress,
            },
            version: RevisionVersion { hops: hops(way_back.as_ref()), stamp: commit.new_stamp() },
            way_back,
        };
        self.pass_on(commit, peers, queues, revision)
    }

    pub(crate) fn on_frame(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        (peer, link): (PeerId, Link),
        frame: protocol::Revisions,
    ) -> Result {
        if commit.free_space == 0 || commit.txn.count(REVISIONS_DUE)? >= MOST_DUE {
            return Ok(());
        }
        for mut revision in frame.revisions {
            // So a peer can speak only of what was sent to it, or through it.
            revision.address = match revision.republished_after {
                Some(_) => Address::topics(),
                None => revision.address.via(peers.get(peer)?.name()),
            };
            if revision.address.hops() <= limits::ROUTE_HOPS {
                self.pass_on(commit, peers, queues, revision)?;
            }
        }
        commit.send_frame(link.id, Frame::RevisionsTaken(frame.token));
        Ok(())
    }

    fn pass_on(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        mut revision: Revision,
    ) -> Result {
        revision.republished_after.take_if(|after| *after == hops(revision.way_back.as_ref()));
        let Some(way_back) = revision.way_back.take() else {
            return self.record(commit, peers, queues, &revision);
        };
        let Some((peer, way_back)) = peers.first_step(&way_back) else { return Ok(()) };
        let key = (peer, commit.txn.serial());
        commit.txn.put(REVISIONS_DUE, &key, &Revision { way_back, ..revision })?;
        // It may be added again, as for its backlog.
        if peers.get(peer)?.trust().is_none() {
            commit.schedule_in(commit.node.settings.keep_receipts, &Expiry::Revision(peer, key.1))?;
        }
        if !self.in_flight.contains_key(&peer) {
            commit.node.timers.set(Timer::Revisions(peer), commit.now.time);
        }
        Ok(())
    }

    /// At the first node. A revision of a message that has no receipt there is dropped.
    fn record(&mut self, commit: &mut Commit, peers: &Peers, queues: &Queues, revision: &Revision) -> Result {
        let Revision { first, count, ref address, progress, version, .. } = *revision;
        let numbers: Range<u64> = first.number..first.number + count;
        let is_there = |queue: QueueId| {
            queues.get(queue).and_then(|queue| queue.address(peers)).ok().map(|own| own == *address)
        };
        let place = match queues.context(commit, first.context, None)? {
            Some((queue, context)) => Some((queue, context.id))
                .filter(|_| numbers.end <= context.used + 1 && is_there(queue) == Some(true)),
            None => commit.txn.get(FANS, &first.context)?.and_then(|fan| {
                let mut branches = fan.branches.into_iter().filter(|branch| {
                    is_there(branch.queue).unwrap_or(branch.address == *address)
                        && branch.copies_of(numbers.clone()).next().is_some()
                });
                branches.next().map(|branch| (branch.queue, branch.context))
            }),
        };
        let Some((queue, context)) = place else { return Ok(()) };
        self.revised.push((queue, context));
        intake::revise(commit, queue, (first, count), Standing::At(progress), version)
    }

    pub(crate) fn take_revised(&mut self) -> Vec<(QueueId, ContextId)> {
        std::mem::take(&mut self.revised)
    }

    /// The peer's link is new, or gone.
    pub(crate) fn restart(&mut self, commit: &mut Commit, peer: PeerId) {
        self.in_flight.remove(&peer);
        commit.node.timers.set(Timer::Revisions(peer), commit.now.time);
    }

    /// Sends the oldest, or drops them if the peer's release would not know them.
    pub(crate) fn send(&mut self, commit: &mut Commit, peers: &Peers, peer: PeerId) -> Result {
        let Some(link) = peers.get(peer)?.route() else { return Ok(()) };
        let earlier = self.in_flight.remove(&peer);
        let most = earlier.as_ref().map_or(protocol::Revisions::MOST, |earlier| earlier.serials.len());
        let rows = commit.txn.scan(REVISIONS_DUE, (peer, 0)..=(peer, u64::MAX), most)?;
        if rows.is_empty() {
            return Ok(());
        }
        let (serials, revisions): (Vec<_>, _) =
            rows.into_iter().map(|((_, serial), row)| (serial, row)).unzip();
        if !link.hello.takes_revisions {
            return remove(commit, peer, &serials);
        }
        // A repeat keeps its token, or a link that is slower than the repeats would never get an answer through.
        let flight = match earlier {
            Some(mut earlier) => {
                earlier.patience.lengthen();
                earlier
            }
            None => InFlight { token: commit.node.random.u64(..), serials, patience: Patience::default() },
        };
        commit.node.timers.set(Timer::Revisions(peer), commit.now.time.plus(flight.patience.spell()));
        let frame = Frame::Revisions(protocol::Revisions { token: flight.token, revisions });
        self.in_flight.insert(peer, flight);
        peers.ask(commit, peer, frame)
    }

    pub(crate) fn on_taken(&mut self, commit: &mut Commit, peer: PeerId, token: u64) -> Result {
        let is_awaited = self.in_flight.get(&peer).is_some_and(|flight| flight.token == token);
        let flight = is_awaited.then(|| self.in_flight.remove(&peer)).flatten();
        flight.map_or(Ok(()), |flight| remove(commit, peer, &flight.serials))
    }
}

/// The next ones follow at once.
fn remove(commit: &mut Commit, peer: PeerId, serials: &[u64]) -> Result {
    commit.node.timers.set(Timer::Revisions(peer), commit.now.time);
    serials.iter().try_for_each(|serial| commit.txn.remove(REVISIONS_DUE, &(peer, *serial)))
}

fn hops(way_back: Option<&Name>) -> u8 {
    way_back.map_or(0, |way| way.hops() as u8)
}
