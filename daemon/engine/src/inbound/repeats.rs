//! Repeats that a barrier lets through, because they come under new numbers.
//!
//! | A repeat by | Is known by |
//! |---|---|
//! | A sender that has lost its store | Its key and body |
//! | A middle node that has gone back in time | Its first id, among those that have come the same way |
//! | Subscriptions that lead here by two ways | Its first id and body, whichever peer brings it |

use onceq_api::Address;
use onceq_protocol::{Message, MessageId, Outcome, RangeSet, Trail};
use onceq_store::{
    arrivals,
    records::{ArrivalsId, Expiry, PeerId},
    tables::ARRIVALS,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    Layer, Result,
    commit::Commit,
    intake::{Evidence, KeyOwner, KeySpace, Keys, NewKeys, digest},
    peers::Target,
    queues::{Label, Queues},
};

/// Looks among consecutive messages that have come to the end of their way.
pub(super) struct Repeats<'f> {
    address: &'f Address,
    first: &'f Label,
    /// None until the queue exists.
    space: Option<KeySpace>,
    owner: KeyOwner,
    new_keys: NewKeys<'f, &'f Message>,
    /// If they have come through another node: a digest of that way, and the first ids that have come it before.
    arrived: Option<(u64, RangeSet)>,
}

impl<'f> Repeats<'f> {
    pub(super) fn new(
        commit: &mut Commit,
        queues: &Queues,
        address: &'f Address,
        first: &'f Label,
        count: usize,
    ) -> Result<Self> {
        let (trail, id) = (first.trail(), first.first_id());
        let way = trail.and_then(|trail| way(first.origin, address, trail));
        let numbers = (id.number..id.number + count as u64).into();
        let arrived =
            way.map(|way| arrivals::among(commit.txn, way, id.context, &numbers).map(|found| (way, found)));
        Ok(Self {
            address,
            first,
            space: key_space(commit, queues, address, trail),
            owner: KeyOwner::of(first),
            new_keys: NewKeys::new(count),
            arrived: arrived.transpose()?.filter(|_| !onceq_common::is_planted!(FirstIdsNotCompared)),
        })
    }

    /// How the nth message ends, if it is a repeat.
    #[inline]
    pub(super) fn find(
        &self,
        commit: &mut Commit,
        keys: &mut Keys,
        evidence: Evidence,
        nth: u64,
        message: &Message,
    ) -> Result<Option<Outcome>> {
        let id = || self.first.first_id().plus(nth);
        // A known key with another body is no retry. Its sender has forgotten the key, and was told that this
        // message is safe.
        let mut is_known = |owner, key: &str| match self.space {
            Some(space) => keys
                .recall(commit, evidence, space, owner, key)
                .map(|earlier| earlier.is_some_and(|earlier| earlier.digest == digest(message))),
            None => Ok(false),
        };
        let (outcome, layer) = match message.key() {
            _ if self.arrived.as_ref().is_some_and(|(_, numbers)| numbers.contains(id().number)) => (
                if self.address.is_for_topics() { Outcome::AlreadyPublished } else { Outcome::Duplicate },
                Layer::Link,
            ),
            _ if self.compares_ids()
                && is_known(KeyOwner::of_first_ids(self.first.origin), &id().to_string())? =>
            {
                (Outcome::AlreadyPublished, Layer::Link)
            }
            Some(key)
                if self.new_keys.get(key).map_or_else(
                    || is_known(self.owner, key),
                    |twin| Ok(digest(twin) == digest(message)),
                )? =>
            {
                (Outcome::Duplicate, Layer::Key)
            }
            _ => return Ok(None),
        };
        commit.step.counts.duplicates(layer, 1);
        Ok(Some(outcome))
    }

    #[inline]
    pub(super) fn note_taken(&mut self, message: &'f Message) {
        if let Some(key) = message.key() {
            self.new_keys.insert(key, message);
        }
    }

    /// Remembers the messages that were taken, each with its place among all. They are stored by now.
    pub(super) fn save(
        self,
        commit: &mut Commit,
        keys: &mut Keys,
        queues: &Queues,
        taken: impl Iterator<Item = (u64, &'f Message)> + Clone,
    ) -> Result {
        let (&Label { id, origin, .. }, first_id) = (self.first, self.first.first_id());
        let Some(space) = key_space(commit, queues, self.address, self.first.trail()) else { return Ok(()) };
        keys.remember(
            commit,
            space,
            self.owner,
            taken.clone().map(|(nth, message)| (id.plus(nth), message)),
        )?;
        if let Some(trail) =
            self.first.trail().filter(|_| taken.clone().any(|(_, message)| message.key_bytes().is_some()))
        {
            keys.note_scope(commit, space, self.owner, trail)?;
        }
        if self.compares_ids() {
            let texts: Vec<_> = taken.clone().map(|(nth, _)| first_id.plus(nth).to_string()).collect();
            let keyed = texts
                .iter()
                .zip(taken.clone())
                .map(|(text, (nth, message))| (text.as_bytes(), id.plus(nth), message));
            keys.remember_as(commit, space, KeyOwner::of_first_ids(origin), keyed)?;
        }
        if let Some((way, _)) = self.arrived {
            let (MessageId { context, number }, mut numbers) = (first_id, RangeSet::default());
            taken.for_each(|(nth, _)| numbers.insert(number + nth..number + nth + 1));
            for row in arrivals::add(commit.txn, way, context, &numbers, commit.now.uptime)? {
                commit.schedule_in(commit.node.settings.remember, &Expiry::Arrivals(row))?;
            }
        }
        Ok(())
    }

    fn compares_ids(&self) -> bool {
        self.address.is_for_topics() && !onceq_common::is_planted!(RepublishedTwice)
    }
}

fn key_space(commit: &Commit, queues: &Queues, address: &Address, trail: Option<&Trail>) -> Option<KeySpace> {
    match address.is_for_topics() {
        true => Some(KeySpace::of_topic(commit, trail?.topic.as_ref()?)),
        false => queues.get(queues.find(&Target::here(address.clone()))?).ok().map(KeySpace::of_queue),
    }
}

/// Each way has first ids of its own, so that no node can keep out another's messages by claiming their ids.
fn way(peer: PeerId, address: &Address, trail: &Trail) -> Option<u64> {
    trail.from.as_ref().map(|from| xxh3_64_with_seed(format!("{address} {from}").as_bytes(), peer.0))
}

/// Forgets first ids as long after their last as it does a barrier.
pub(crate) fn expire_arrivals(commit: &mut Commit, id: ArrivalsId) -> Result {
    let until =
        commit.txn.get(ARRIVALS, &id)?.map(|arrivals| arrivals.last.plus(commit.node.settings.remember));
    match until.filter(|until| *until > commit.now.uptime) {
        Some(until) => commit.schedule(until, &Expiry::Arrivals(id)),
        None => commit.txn.remove(ARRIVALS, &id),
    }
}
