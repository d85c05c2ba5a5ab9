//! Putting the settings of queues and outboxes in force.

use onceq_api::{Address, Code, Problem};
use onceq_protocol::Holdup;
use onceq_store::records::{PeerId, QueueId};

use super::{Queues, blockage::own_cause};
use crate::{
    QueueRules, Refusable, Result, Settings,
    commit::Commit,
    peers::{Peers, Target},
};

/// What a queue or outbox, which may not exist yet, has room for.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    pub(crate) messages: u64,
    pub(crate) body_bytes: u64,
    pub(crate) max_depth: u64,
    pub(crate) max_bytes: u64,
    pub(crate) is_paused: bool,
}

/// The rules that the configuration gives a queue.
pub(super) fn configured(settings: &Settings, peers: &Peers, target: &Target) -> Result<QueueRules> {
    if target.name.is_session() {
        return Ok(QueueRules::default());
    }
    let address = peers.address_of(target)?;
    let own =
        settings.queues.get(&address.via(&peers.name_of(PeerId::HERE)?)).or(settings.queues.get(&address));
    Ok(own.unwrap_or(&QueueRules::default()).over(&settings.rules_by_pattern(&address)))
}

impl Queues {
    pub(crate) fn room(&self, settings: &Settings, peers: &Peers, target: &Target) -> Result<Room> {
        let room = |rules: &QueueRules, space: Option<(u64, u64)>| {
            let (max_depth, max_bytes) = (rules.max_depth(), rules.max_bytes());
            let (messages, body_bytes) = space.unwrap_or((max_depth, max_bytes));
            Room { messages, body_bytes, max_depth, max_bytes, is_paused: rules.is_paused() }
        };
        match self.find(target) {
            Some(queue) if target.name.is_session() => {
                let space = if self.get(queue)?.is_full(&settings.sessions) { 0 } else { u64::MAX };
                Ok(room(&QueueRules::default(), Some((space, space))))
            }
            Some(queue) => self.get(queue).map(|queue| room(&queue.rules, Some(queue.space()))),
            None => configured(settings, peers, target).map(|rules| room(&rules, None)),
        }
    }

    /// For an outbox that may not exist yet: why it takes no more from peers, and else why its messages wait.
    pub(crate) fn holdups(
        &self,
        peers: &Peers,
        target: &Target,
        room: Room,
    ) -> Result<(Option<Holdup>, Option<Holdup>)> {
        let peer = peers.get(target.node)?;
        match self.find(target) {
            Some(outbox) => self.get(outbox).map(|outbox| (outbox.pushback(peer), outbox.holdup(peer))),
            None => Ok((own_cause(peer, &target.name, room.is_paused), None)),
        }
    }

    pub(crate) fn configure(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        address: &Address,
        set: &QueueRules,
        clear: &[String],
    ) -> Refusable {
        let found = self.at(peers, address).ok();
        let target = if found.is_some() { peers.locate(address)? } else { peers.destination(address)? };
        let mut rules = match found {
            Some(id) => set.over(&self.get(id)?.record.rules),
            None => set.clone(),
        };
        // A name that is no rule's has nothing to clear.
        clear.iter().for_each(|name| drop(rules.set(name, None)));
        if set.sets_webhook() || clear.iter().any(|name| name.starts_with("webhook")) {
            let whole = rules.over(&configured(&commit.node.settings, peers, &target)?);
            whole.check_webhook(!target.is_here()).map_err(|why| Problem::new(Code::Invalid, why))?;
        }
        let id = self.open(commit, peers, &target)?;
        self.touch(id)?.edit().rules = rules;
        Ok(self.apply_rules_to(commit, peers, id)?)
    }

    /// After the configuration has changed. The queues that it names come into being.
    pub(crate) fn apply_rules(&mut self, commit: &mut Commit, peers: &Peers) -> Result {
        for address in commit.node.settings.queues.keys().cloned().collect::<Vec<_>>() {
            if let Ok(target) = peers.destination(&address) {
                self.find_or_make(commit, peers, &target)?;
            }
        }
        let ids: Vec<_> = self.by_id.keys().copied().collect();
        ids.into_iter().try_for_each(|id| self.apply_rules_to(commit, peers, id))
    }

    pub(crate) fn apply_rules_to(&mut self, commit: &mut Commit, peers: &Peers, id: QueueId) -> Result {
        let queue = self.touch(id)?;
        let rules = queue.record.rules.over(&configured(&commit.node.settings, peers, &queue.target())?);
        commit.step.webhooks_changed |= queue.rules.webhook() != rules.webhook();
        queue.set_rules(rules);
        self.wake(id)
    }
}
