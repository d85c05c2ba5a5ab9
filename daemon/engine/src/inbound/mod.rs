//! Taking messages from peers, and acking them.

mod admission;
mod forgetting;
mod frames;
mod inflow;
mod repeats;
mod taking;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    ops::Range,
    time::Duration,
};

pub(crate) use admission::Surroundings;
use inflow::Inflow;
use onceq_api::Address;
use onceq_protocol::{Barrier, ContextId, Credit, End, Receiver};
use onceq_store::{
    Txn,
    lineages::Filed,
    range_pages::load_barriers,
    records::{BarrierId, PeerId, QueueId, Time},
    tables::{ACCEPTED_TAGS, PEER_MISSING, TALLIES},
};
pub(crate) use repeats::expire_arrivals;
pub(crate) use taking::Destination;

use crate::{Result, Settings, commit::Commit, flight, intake::OpenBarriers, peers::Peers};

/// A peer counts as sending for this long after its last message, or after its link came up.
const BUSY_FOR: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub(crate) struct Inbound {
    sources: BTreeMap<PeerId, Source>,
    /// The inflows that each queue or outbox has turned away, and that are to hear when it has space.
    starved: BTreeMap<QueueId, BTreeSet<(PeerId, Address)>>,
    /// The inflows that this turn may have changed.
    touched: BTreeSet<(PeerId, Address)>,
    /// For this turn. It is worked out when it is first needed.
    usual_credit: Option<Credit>,
}

/// A peer, as one that sends here.
#[derive(Clone, Default)]
struct Source {
    /// Those with an open barrier, by the address here that they go to.
    inflows: BTreeMap<Address, Inflow>,
    /// The missing messages of its other inflows.
    other_missing: u64,
    /// When it last sent messages here, or may have been about to.
    last_sent: Option<Time>,
    /// When it may next be asked about all its idle contexts.
    next_idle_check: Time,
}

impl Source {
    /// Takes an inflow out of memory. Its missing messages still count.
    fn unload(&mut self, queue: &Address) {
        let missing = self.inflows.remove(queue).map_or(0, |inflow| inflow.receiver.tally().missing);
        self.other_missing = self.other_missing.saturating_add(missing);
    }
}

impl Inbound {
    pub(crate) fn recover(txn: &mut Txn<'_>, peers: &Peers) -> Result<Self> {
        let (mut inbound, mut open) = (Self::default(), BTreeMap::<_, Vec<_>>::new());
        for ((peer, queue, context), barrier) in load_barriers(txn)? {
            open.entry((peer, queue)).or_default().push((context, barrier));
        }
        let mut count_missing = |peer, missing: u64| {
            let source = inbound.source(peer);
            source.other_missing = source.other_missing.saturating_add(missing);
            Ok(())
        };
        txn.for_each(PEER_MISSING, .., |_, peer, missing| count_missing(peer, missing))?;
        txn.for_each(TALLIES, .., |_, inflow, record| match open.contains_key(&inflow) {
            true => Ok(()),
            false => count_missing(inflow.0, record.missing),
        })?;
        for ((peer, queue), barriers) in open {
            let record = txn.get(TALLIES, &(peer, queue.clone()))?.unwrap_or_default();
            inbound.source(peer).inflows.insert(queue.clone(), Inflow::new(queue, record, barriers));
        }
        inbound.sources.keys().try_for_each(|peer| peers.get(*peer).map(drop))?;
        Ok(inbound)
    }

    pub(crate) fn link_up(&mut self, peer: PeerId, now: Time) {
        self.source(peer).last_sent = Some(now);
        self.touch_all(peer, Receiver::link_up);
    }

    /// Notes how messages have ended, for their sender to be told.
    pub(crate) fn settle(&mut self, (peer, address, context): BarrierId, numbers: Range<u64>, end: End) {
        self.touch_open(peer, address, |receiver| receiver.settle(context, numbers, end));
    }

    /// The same for messages that have reached the end of their route.
    pub(crate) fn arrive(&mut self, (peer, address, context): BarrierId, numbers: Range<u64>) {
        self.touch_open(peer, address, |receiver| receiver.arrive(context, numbers));
    }

    /// Tells the peers that send to this address how its outbox now stands.
    pub(crate) fn announce_holdup(&mut self, address: &Address) {
        for (peer, source) in &mut self.sources {
            if let Some(inflow) = source.inflows.get_mut(address) {
                inflow.receiver.announce_credit();
                self.touched.insert((*peer, address.clone()));
            }
        }
    }

    pub(crate) fn forget_queue(&mut self, queue: QueueId) {
        self.starved.remove(&queue);
    }

    /// The receiver for one of a peer's outboxes, if it is in memory.
    pub(crate) fn receiver(&self, peer: PeerId, queue: &Address) -> Option<&Receiver> {
        self.find(peer, queue).map(|inflow| &inflow.receiver)
    }

    pub(crate) fn receivers(&self) -> impl Iterator<Item = &Receiver> {
        self.sources.values().flat_map(|source| source.inflows.values()).map(|inflow| &inflow.receiver)
    }

    /// How many messages from a peer an accident has destroyed.
    pub(crate) fn missing(&self, peer: PeerId) -> u64 {
        let Some(source) = self.sources.get(&peer) else { return 0 };
        let counts = source.inflows.values().map(|inflow| inflow.receiver.tally().missing);
        counts.fold(source.other_missing, u64::saturating_add)
    }

    fn source(&mut self, peer: PeerId) -> &mut Source {
        self.sources.entry(peer).or_default()
    }

    fn find(&self, peer: PeerId, queue: &Address) -> Option<&Inflow> {
        self.sources.get(&peer)?.inflows.get(queue)
    }

    /// The inflow, to be saved and acked at the end of this turn.
    fn inflow(&mut self, commit: &mut Commit, peer: PeerId, queue: &Address) -> Result<&mut Inflow> {
        self.touched.insert((peer, queue.clone()));
        let Source { inflows, other_missing, .. } = self.source(peer);
        Ok(match inflows.entry(queue.clone()) {
            Entry::Occupied(inflow) => inflow.into_mut(),
            Entry::Vacant(place) => {
                let record = commit.txn.get(TALLIES, &(peer, queue.clone()))?.unwrap_or_default();
                *other_missing = other_missing.saturating_sub(record.missing);
                place.insert(Inflow::new(queue.clone(), record, Vec::new()))
            }
        })
    }

    fn touch_open(&mut self, peer: PeerId, address: Address, change: impl FnOnce(&mut Receiver)) {
        if let Some(inflow) = self.source(peer).inflows.get_mut(&address) {
            change(&mut inflow.receiver);
            self.touched.insert((peer, address));
        }
    }

    fn touch_all(&mut self, peer: PeerId, change: impl Fn(&mut Receiver)) {
        for (queue, inflow) in &mut self.sources.entry(peer).or_default().inflows {
            change(&mut inflow.receiver);
            self.touched.insert((peer, queue.clone()));
        }
    }

    fn usual_credit(&mut self, commit: &Commit) -> Credit {
        *self.usual_credit.get_or_insert_with(|| {
            let is_busy = |source: &&Source| {
                source.last_sent.is_some_and(|time| commit.now.time.since(time) < BUSY_FOR)
            };
            credit_among(&commit.node.settings, self.sources.values().filter(is_busy).count())
        })
    }
}

impl OpenBarriers for Inbound {
    fn barrier(&self, peer: PeerId, queue: &Address, context: ContextId) -> Option<&Barrier> {
        self.receiver(peer, queue)?.barrier(context)
    }
}

/// The credit on a new link. When a hub comes back, all its peers may have a backlog.
pub(crate) fn first_credit(settings: &Settings, peers: &Peers) -> Credit {
    credit_among(settings, peers.trusted().count())
}

fn credit_among(settings: &Settings, peers: usize) -> Credit {
    Credit { bytes: settings.credit.bytes.min(flight::share(peers)), ..settings.credit }
}

fn accepted_tags(barrier: BarrierId) -> Filed<BarrierId> {
    Filed { table: ACCEPTED_TAGS, owner: barrier }
}
