//! Putting the settings of queues and outboxes in force.

use onceq_api::{Address, Code, Name, Problem};
use onceq_store::records::{PeerId, QueueId};

use super::Queues;
use crate::{QueueRules, Refusable, Result, Settings, commit::Commit, peers::Peers};

/// The rules that the configuration gives a queue.
pub(super) fn configured(
    settings: &Settings,
    peers: &Peers,
    node: PeerId,
    name: &Name,
) -> Result<QueueRules> {
    let own = |node: Option<Name>| settings.queues.get(&Address { queue: name.clone(), node });
    let named = own(Some(peers.name_of(node)?)).or_else(|| own(None).filter(|_| node == PeerId::HERE));
    Ok(named.unwrap_or(&QueueRules::default()).over(&settings.queue_defaults))
}

impl Queues {
    /// The rules of a queue that may not exist yet, and its [`Queue::space`](super::Queue::space).
    pub(crate) fn rules_and_space(
        &self,
        settings: &Settings,
        peers: &Peers,
        node: PeerId,
        name: &Name,
    ) -> Result<(QueueRules, (u64, u64))> {
        match self.find(node, name) {
            Some(queue) => self.get(queue).map(|queue| (queue.rules.clone(), queue.space())),
            None => configured(settings, peers, node, name)
                .map(|rules| (rules.clone(), (rules.max_depth(), rules.max_bytes()))),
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
        let node = if found.is_some() { peers.node_of(address)? } else { peers.destination(address)? };
        let mut rules = match found {
            Some(id) => set.over(&self.get(id)?.record.rules),
            None => set.clone(),
        };
        // A name that is no rule's has nothing to clear.
        clear.iter().for_each(|name| drop(rules.set(name, None)));
        if set.sets_webhook() || clear.iter().any(|name| name.starts_with("webhook")) {
            let whole = rules.over(&configured(&commit.node.settings, peers, node, &address.queue)?);
            whole.check_webhook(node != PeerId::HERE).map_err(|why| Problem::new(Code::Invalid, why))?;
        }
        let id = self.open(commit, peers, node, &address.queue)?;
        self.touch(id)?.edit().rules = rules;
        Ok(self.apply_rules_to(commit, peers, id)?)
    }

    /// After the configuration has changed. The queues that it names come into being.
    pub(crate) fn apply_rules(&mut self, commit: &mut Commit, peers: &Peers) -> Result {
        for address in commit.node.settings.queues.keys().cloned().collect::<Vec<_>>() {
            if let Ok(node) = peers.destination(&address) {
                self.find_or_make(commit, peers, node, &address.queue)?;
            }
        }
        let ids: Vec<_> = self.by_id.keys().copied().collect();
        ids.into_iter().try_for_each(|id| self.apply_rules_to(commit, peers, id))
    }

    pub(crate) fn apply_rules_to(&mut self, commit: &mut Commit, peers: &Peers, id: QueueId) -> Result {
        let queue = self.touch(id)?;
        let rules =
            queue.record.rules.over(&configured(&commit.node.settings, peers, queue.node(), queue.name())?);
        commit.step.webhooks_changed |= queue.rules.webhook() != rules.webhook();
        queue.rules = rules;
        self.wake(id)
    }
}
