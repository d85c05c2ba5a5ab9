//! Putting the settings of queues and outboxes in force.

use onceq_api::{self as api, Address, Code, Problem};
use onceq_store::records::{PeerId, QueueId};

use super::{QueueRules, Refusable, Result, turn::Turn};

impl Turn<'_, '_> {
    pub(super) fn configure(
        &mut self,
        address: &Address,
        set: &QueueRules,
        clear: &[String],
    ) -> Refusable<api::Queue> {
        let found = self.state.find_queue(address).ok();
        let node =
            if found.is_some() { self.state.node_of(address)? } else { self.state.destination(address)? };
        let mut rules = match found {
            Some(id) => set.over(&self.state.queues.get(id)?.record.rules),
            None => set.clone(),
        };
        // A name that is no rule's has nothing to clear.
        clear.iter().for_each(|name| drop(rules.set(name, None)));
        if set.sets_webhook() || clear.iter().any(|name| name.starts_with("webhook")) {
            let whole = rules.over(&self.state.configured_rules(node, &address.queue)?);
            whole.check_webhook(node != PeerId::HERE).map_err(|why| Problem::new(Code::Invalid, why))?;
        }
        let id = self.open_queue(node, &address.queue)?;
        self.state.queues.touch(id)?.edit().rules = rules;
        self.apply_rules_to(id)?;
        self.queue_status(address)
    }

    /// After the configuration has changed. The queues that it names come into being.
    pub(super) fn apply_rules(&mut self) -> Result {
        for address in self.state.settings.queues.keys().cloned().collect::<Vec<_>>() {
            if let Ok(node) = self.state.destination(&address) {
                self.use_queue(node, &address.queue)?;
            }
        }
        let ids: Vec<_> = self.state.queues.iter().map(|queue| queue.id).collect();
        ids.into_iter().try_for_each(|id| self.apply_rules_to(id))
    }

    pub(super) fn apply_rules_to(&mut self, id: QueueId) -> Result {
        let record = &self.state.queues.get(id)?.record;
        let rules = record.rules.over(&self.state.configured_rules(record.node, &record.name)?);
        let queue = self.state.queues.touch(id)?;
        self.step.webhooks_changed |= queue.rules.webhook() != rules.webhook();
        queue.rules = rules;
        self.wake(id)
    }
}
