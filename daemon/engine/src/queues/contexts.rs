//! The contexts of this node's own messages: numbering in them, closing them, storing them and finding them.

use std::time::Duration;

use onceq_protocol::{Context, ContextId, MessageId};
use onceq_store::{
    lineages::Filed,
    range_pages,
    records::{ContextRecord, Expiry, QueueId},
    tables::{CONTEXTS, RECEIPTS, REVISED, SENT_TAGS},
};

use super::Queues;
use crate::{Result, commit::Commit};

/// Where the older tags of the messages that were given ids in this context are.
pub(crate) fn sent_tags(context: ContextId) -> Filed<ContextId> {
    Filed { table: SENT_TAGS, owner: context }
}

/// Removes the filed tags of the numbers up to `last`, which will not be sent again.
fn forget_tags(commit: &mut Commit, context: &Context, last: u64) -> Result {
    let last = context.given_id(last);
    sent_tags(last.context).remove_through(commit.txn, last.number, usize::MAX).map(drop)
}

/// Removes some revisions of a context or a fan, if they have stood for as long as receipts do. Unless that was all,
/// it says how soon to try again.
pub(crate) fn forget_revisions(commit: &mut Commit, id: ContextId) -> Result<Option<Duration>> {
    let (keys, keep) =
        (((id, QueueId(0)), 0)..((id, QueueId(u64::MAX)), 0), commit.node.settings.keep_receipts);
    let rows = commit.txn.scan(REVISED, keys, commit.budget.bite().messages as usize)?;
    if rows.iter().any(|(_, stretch)| stretch.value.at.plus(keep) > commit.now.uptime) {
        return Ok(Some(keep));
    }
    rows.iter().try_for_each(|(key, _)| commit.txn.remove(REVISED, key))?;
    Ok((!rows.is_empty()).then_some(Duration::ZERO))
}

#[derive(Default)]
pub(crate) struct SavedContexts {
    /// Those whose receipts may have changed.
    pub(crate) moved: Vec<ContextId>,
    pub(crate) finished: Vec<ContextId>,
}

impl Queues {
    /// Gives out `count` ids, and returns the first. As many messages must be appended next.
    pub(crate) fn number(&mut self, commit: &mut Commit, id: QueueId, count: u64) -> Result<MessageId> {
        let (queue, limits) = (self.touch(id)?, commit.node.settings.limits);
        let first = queue.sender.assign(count, commit.tag, limits.context_messages, || {
            if onceq_common::is_planted!(ContextReused) {
                return ContextId { stamp: onceq_protocol::Stamp(id.0), random: commit.node.record.store.0 };
            }
            commit.new_context()
        });
        if let Some(older) = queue.sender.spill(first.context, limits.tags_in_record) {
            sent_tags(first.context).add(commit.txn, &older)?;
        }
        if !queue.is_outbox() {
            queue.sender.deliver_here(first.context);
            commit.step.counts.delivered += count;
        }
        self.wake(id)?;
        Ok(first)
    }

    /// A step of the wall clock is the only sign that a machine has been reverted to a snapshot. With new
    /// contexts, its next messages cannot have the ids of any that it has forgotten.
    pub(crate) fn close_contexts(&mut self) {
        self.touched.extend(self.by_id.keys());
        self.by_id.values_mut().for_each(|queue| queue.sender.close());
    }

    /// Finishes all of a queue's contexts if all its messages have ended, and says whether it did.
    pub(crate) fn finish_contexts(&mut self, id: QueueId) -> Result<bool> {
        Ok(self.untouched(id)?.sender.try_finish_all())
    }

    /// Stores those of a queue's contexts that have changed.
    pub(crate) fn save_contexts(&mut self, commit: &mut Commit, id: QueueId) -> Result<SavedContexts> {
        let (queue, mut saved) = (self.untouched(id)?, SavedContexts::default());
        let mut note = |context: &Context| {
            saved.moved.push(context.id);
            saved.moved.extend(context.forked_from.map(|given| given.context));
        };
        for (context, numbers) in queue.sender.take_changed() {
            if !numbers.is_empty() {
                forget_tags(commit, context, context.stated_floor())?;
            }
            commit.node.settings.limits.paging.save_context(commit.txn, id, context, numbers)?;
            note(context);
        }
        for context in queue.sender.take_finished() {
            note(&context);
            saved.finished.push(context.id);
            forget_tags(commit, &context, context.used)?;
            range_pages::remove_context(commit.txn, context.id)?;
            commit.schedule_in(commit.node.settings.keep_receipts, &Expiry::Receipts(context.id))?;
            let context = Context { lineage: Default::default(), ..context };
            commit.txn.put(RECEIPTS, &context.id.clone(), &ContextRecord { queue: id, context })?;
        }
        Ok(saved)
    }

    /// A context, finished or not, and its queue. `likely` saves a look at the store.
    pub(crate) fn context<'a>(
        &'a self,
        commit: &'a mut Commit,
        id: ContextId,
        likely: Option<QueueId>,
    ) -> Result<Option<(QueueId, &'a Context)>> {
        let in_memory = |queue: QueueId| Some((queue, self.get(queue).ok()?.sender.context(id)?));
        if let found @ Some(_) = likely.and_then(in_memory) {
            return Ok(found);
        }
        if commit.finished_context.as_ref().is_none_or(|record| record.context.id != id) {
            if let Some(record) = commit.txn.get(CONTEXTS, &id)? {
                return Ok(in_memory(record.queue));
            }
            commit.finished_context = commit.txn.get(RECEIPTS, &id)?;
        }
        Ok(commit.finished_context.as_ref().map(|record| (record.queue, &record.context)))
    }

    /// The receipts of a forked context lead to those of its fork, so they stay as long as those do.
    pub(crate) fn expire_receipts(&self, commit: &mut Commit, id: ContextId) -> Result {
        let fork = self.context(commit, id, None)?.and_then(|(_, context)| context.forked_to);
        let again = match fork {
            Some(fork) if self.context(commit, fork, None)?.is_some() => {
                Some(commit.node.settings.keep_receipts)
            }
            _ => forget_revisions(commit, id)?,
        };
        if let Some(delay) = again {
            return commit.schedule_in(delay, &Expiry::Receipts(id));
        }
        commit.finished_context = None;
        commit.txn.remove(RECEIPTS, &id)
    }
}
