//! Where a peer's messages would go, how many of them have room there, and how much credit the peer gets for more.

use onceq_api::Address;
use onceq_protocol::{Blocked, Cause, Credit, Holdup, Limit, Outcome, Trail};
use onceq_store::records::{PeerId, QueueId};

use super::Inbound;
use crate::{
    Result,
    commit::Commit,
    peers::{Addressee, Peers, Target},
    queues::{Queues, Room},
    subscriptions::{self, Subscriptions},
};

/// What decides whether a peer's messages are taken.
#[derive(Clone, Copy)]
pub(crate) struct Surroundings<'a> {
    pub(crate) peers: &'a Peers,
    pub(crate) subscriptions: &'a Subscriptions,
    pub(crate) queues: &'a Queues,
}

/// What this node would take from one peer, for one address and with one trail.
pub(super) struct Admission {
    /// A queue, an outbox, or all that subscribe. They may not exist yet.
    pub(super) targets: Vec<(Addressee, Room)>,
    /// Why it would take nothing, however small.
    pub(super) shut: Option<Blocked>,
    limit: Option<Limit>,
    /// What is in the way beyond this node.
    holdup: Option<Holdup>,
    /// How the messages end, if they are to go nowhere.
    pub(super) verdict: Option<Outcome>,
    /// What all the targets have room for.
    pub(super) messages: u64,
    pub(super) body_bytes: u64,
    pub(super) largest: u64,
}

/// What an Ack says of the messages that are still to come.
pub(super) struct Outlook {
    pub(super) credit: Credit,
    pub(super) blocked: Option<Blocked>,
    pub(super) limit: Option<Limit>,
    pub(super) holdup: Option<Holdup>,
}

impl Admission {
    pub(super) fn new(
        commit: &Commit,
        around: Surroundings,
        peer: PeerId,
        address: &Address,
        trail: Option<&Trail>,
    ) -> Result<Self> {
        let (Surroundings { peers, queues, .. }, settings) = (around, &commit.node.settings);
        let mut admission = Self {
            targets: Vec::new(),
            shut: None,
            limit: None,
            holdup: None,
            verdict: None,
            messages: u64::MAX,
            body_bytes: u64::MAX,
            largest: settings.max_message_size,
        };
        if !peers.get(peer)?.allows(address) {
            return Ok(Self { shut: Some(Blocked::Forbidden), ..admission });
        }
        let targets = if address.is_plain() {
            vec![Target::here(address.clone()).into()]
        } else if trail.is_some_and(|trail| !trail.may_go_on()) {
            return Ok(Self { verdict: Some(Outcome::TooLarge), ..admission });
        } else if address.node.is_none() {
            admission.subscribers(commit, around, peer, trail)?
        } else if let Some(outbox) = peers.onward(address) {
            vec![outbox.into()]
        } else {
            let holdup = Holdup::here(Cause::UnknownPeer);
            return Ok(Self { shut: holdup.pushes_back(), holdup: Some(holdup), ..admission });
        };
        let missing = targets.iter().filter(|addressee| queues.find(&addressee.target).is_none()).count();
        for addressee in targets {
            let room = queues.room(settings, peers, &addressee.target)?;
            if address.node.is_some() {
                let (pushback, holdup) = queues.holdups(peers, &addressee.target, room)?;
                (admission.shut, admission.holdup) =
                    (pushback.and_then(Holdup::pushes_back), pushback.or(holdup));
            } else if address.is_plain() && room.is_paused {
                admission.shut = Some(Blocked::Paused);
            }
            admission.messages = admission.messages.min(room.messages);
            admission.body_bytes = admission.body_bytes.min(room.body_bytes);
            admission.largest = admission.largest.min(room.max_bytes);
            admission.targets.push((addressee, room));
        }
        if admission.shut.is_none() && queues.allow_new(settings, missing as u64).is_err() {
            (admission.shut, admission.limit) = (Some(Blocked::QueueFull), Some(Limit::Queues));
        }
        Ok(admission)
    }

    /// If there are none, it notes why.
    fn subscribers(
        &mut self,
        commit: &Commit,
        around: Surroundings,
        peer: PeerId,
        trail: Option<&Trail>,
    ) -> Result<Vec<Addressee>> {
        let trust = around.peers.get(peer)?.trust();
        let topic = trail.and_then(|trail| trail.topic.as_ref());
        let Some((trail, topic)) =
            trail.zip(topic.filter(|topic| trust.is_some_and(|trust| trust.may_publish(topic))))
        else {
            self.verdict = Some(Outcome::Forbidden);
            return Ok(Vec::new());
        };
        if trail.published.contains(&subscriptions::publisher(commit))
            && !onceq_common::is_planted!(RepublishedTwice)
        {
            self.verdict = Some(Outcome::AlreadyPublished);
            return Ok(Vec::new());
        }
        let Ok(mut targets) = around.subscriptions.addressees(commit, around.peers, topic, trail.mqtt, None)
        else {
            self.shut = Some(Blocked::UnknownSubscriber);
            return Ok(Vec::new());
        };
        if trail.is_published_all_along() {
            targets.retain(|addressee| addressee.target != Target { node: peer, name: Address::topics() });
        }
        self.verdict = targets.is_empty().then_some(Outcome::NoSubscribers);
        Ok(targets)
    }

    /// Why it would not take one more message, with a body of this size and a need for this much disk.
    pub(super) fn refuses(&self, commit: &Commit, body_bytes: u64, disk: u64) -> Option<Blocked> {
        let is_full = self.messages == 0 || (self.body_bytes < body_bytes && body_bytes <= self.largest);
        self.shut
            .or(is_full.then_some(Blocked::QueueFull))
            .or((commit.free_space < disk.max(1)).then_some(Blocked::DiskFull))
    }
}

impl Inbound {
    /// For an inflow's next Ack.
    pub(super) fn outlook(
        &mut self,
        commit: &Commit,
        around: Surroundings,
        peer: PeerId,
        address: &Address,
    ) -> Result<Outlook> {
        let next = self.find(peer, address).map(|inflow| inflow.turned_away.clone()).unwrap_or_default();
        let admission = Admission::new(commit, around, peer, address, next.trail.as_deref())?;
        let blocked = admission.refuses(commit, next.body_bytes, next.disk);
        if blocked.is_some_and(|blocked| blocked != Blocked::DiskFull) {
            let is_in_the_way = |room: &Room| {
                admission.shut.is_some() || room.messages == 0 || room.body_bytes < next.body_bytes
            };
            let in_the_way = admission.targets.iter().filter(|(_, room)| is_in_the_way(room));
            for queue in in_the_way.filter_map(|(addressee, _)| around.queues.find(&addressee.target)) {
                self.starved.entry(queue).or_default().insert((peer, address.clone()));
            }
        }
        let usual = self.usual_credit(commit);
        let credit = Credit {
            messages: usual.messages.min(admission.messages),
            bytes: usual.bytes.min(admission.body_bytes.max(1)),
        };
        // If this node refuses for a reason of its own, that is the one to tell.
        let holdup = admission
            .holdup
            .filter(|holdup| blocked.is_none() || blocked == holdup.pushes_back().and(admission.shut));
        Ok(Outlook {
            credit: if blocked.is_some() { Credit::default() } else { credit },
            blocked,
            limit: admission.limit,
            holdup,
        })
    }

    /// Tells the peers that a queue or outbox has turned away, if their next message would now be taken.
    pub(crate) fn announce_space(
        &mut self,
        commit: &mut Commit,
        around: Surroundings,
        id: QueueId,
    ) -> Result {
        for (peer, address) in self.starved.remove(&id).unwrap_or_default() {
            if self.outlook(commit, around, peer, &address)?.blocked.is_none() {
                self.inflow(commit, peer, &address)?.receiver.announce_credit();
            }
        }
        Ok(())
    }
}
