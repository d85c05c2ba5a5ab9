//! The contexts of this node's own messages: closing them, storing them and finding them.

use std::time::Duration;

use onceq_protocol::{AckAck, Context, ContextId, Frame};
use onceq_store::{
    lineages::Filed,
    range_pages,
    records::{ContextRecord, Expiry, PeerId, QueueId},
    tables::{CONTEXTS, RECEIPTS, SENT_TAGS},
};

use super::{Output, Result, sweep, turn::Turn};

/// It looks at every outbox, so not at each refusal.
const CLOSE_IDLE_EVERY: Duration = Duration::from_secs(1);

/// Where the older tags of the messages that were given ids in this context are.
pub(super) fn sent_tags(context: ContextId) -> Filed<ContextId> {
    Filed { table: SENT_TAGS, owner: context }
}

impl Turn<'_, '_> {
    /// A step of the wall clock is the only sign that a machine has been reverted to a snapshot. With new
    /// contexts, its next messages cannot have the ids of any that it has forgotten.
    pub(super) fn close_contexts(&mut self) -> Result {
        for id in self.state.queues.iter().map(|queue| queue.id).collect::<Vec<_>>() {
            self.state.queues.touch(id)?.sender.close();
        }
        Ok(())
    }

    /// Makes room at a peer that keeps track of too many of this node's outboxes.
    pub(super) fn close_idle_contexts(&mut self, id: PeerId) -> Result {
        let peer = self.state.peers.get_mut(id)?;
        if peer.next_idle_close <= self.now.time {
            peer.next_idle_close = self.now.time.plus(CLOSE_IDLE_EVERY);
            for outbox in &peer.outboxes {
                self.state.queues.touch(*outbox)?.sender.close_if_idle();
            }
        }
        Ok(())
    }

    /// Stores those of a queue's contexts that have changed, and returns those whose receipts may have.
    pub(super) fn save_contexts(&mut self, id: QueueId) -> Result<Vec<ContextId>> {
        let (queue, mut moved) = (self.state.queues.untouched(id)?, Vec::new());
        let mut note = |context: &Context| {
            moved.push(context.id);
            moved.extend(context.forked_from.map(|given| given.context));
        };
        for (context, numbers) in queue.sender.take_changed() {
            self.state.settings.limits.paging.save_context(self.txn, id, context, numbers)?;
            note(context);
        }
        let route = self.state.peers.get(queue.record.node).ok().and_then(|peer| peer.route);
        for context in queue.sender.take_finished() {
            note(&context);
            // The receiver may have no reason to send another Ack for it.
            if let Some(route) = route.filter(|_| !self.told_finished.contains(&context.id))
                && !onceq_common::is_planted!(FinishedInSilence)
            {
                let finishing = AckAck::finishing(queue.record.name.clone(), context.id);
                self.step.outputs.push(Output::Frame(route, Frame::AckAck(finishing)));
            }
            let last = context.given_id(context.used);
            sent_tags(last.context).remove_through(self.txn, last.number, usize::MAX)?;
            range_pages::remove_context(self.txn, context.id)?;
            let until = self.now.uptime.plus(self.state.settings.keep_receipts);
            sweep::schedule(self.txn, until, &Expiry::Receipts(context.id))?;
            let context = Context { lineage: Default::default(), ..context };
            self.txn.put(RECEIPTS, &context.id.clone(), &ContextRecord { queue: id, context })?;
        }
        Ok(moved)
    }

    /// A context, finished or not, and its queue. `likely` saves a look at the store.
    pub(super) fn context(
        &mut self,
        id: ContextId,
        likely: Option<QueueId>,
    ) -> Result<Option<(QueueId, &Context)>> {
        let queues = &self.state.queues;
        let in_memory = |queue: QueueId| Some((queue, queues.get(queue).ok()?.sender.context(id)?));
        if let found @ Some(_) = likely.and_then(in_memory) {
            return Ok(found);
        }
        if self.finished.as_ref().is_none_or(|record| record.context.id != id) {
            if let Some(record) = self.txn.get(CONTEXTS, &id)? {
                return Ok(in_memory(record.queue));
            }
            self.finished = self.txn.get(RECEIPTS, &id)?;
        }
        Ok(self.finished.as_ref().map(|record| (record.queue, &record.context)))
    }

    /// The receipts of a forked context lead to those of its fork, so they stay as long as those do.
    pub(super) fn expire_receipts(&mut self, id: ContextId) -> Result {
        let fork = self.context(id, None)?.and_then(|(_, context)| context.forked_to);
        if let Some(fork) = fork
            && self.context(fork, None)?.is_some()
        {
            let until = self.now.uptime.plus(self.state.settings.keep_receipts);
            return sweep::schedule(self.txn, until, &Expiry::Receipts(id)).map(drop);
        }
        self.finished = None;
        self.txn.remove(RECEIPTS, &id)
    }
}
