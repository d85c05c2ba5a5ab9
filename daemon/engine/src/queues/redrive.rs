//! Putting dead letters back, so that their senders go on hearing of them.

use onceq_protocol::{Message, MessageId, Outcome, Progress, Provenance, Timing};
use onceq_store::{
    records::{BarrierId, PeerId, QueueId, Source},
    revisions::{fates, redriven_relays},
    tables::{BARRIERS, RESTING_BARRIERS},
};

use super::{Label, News, Queues};
use crate::{Result, commit::Commit};

/// For a dead letter of an outbox. One that is only passing through keeps its first id, by which its destination
/// can tell whether it has had it; unless it is known to have had it, and lost it.
fn relabel(source: &Source, id: MessageId) -> Label {
    let is_destroyed = source.reason.is_some_and(Outcome::is_destruction);
    let provenance = source.provenance.clone().map(|Provenance { id, trail }| Provenance {
        id: id.filter(|_| trail.from.is_some() && !is_destroyed),
        trail,
    });
    Label { id, origin: source.origin, provenance, offer: None }
}

impl Queues {
    /// Appends dead letters with consecutive ids. In a queue they keep those. In an outbox they get new ones, since the
    /// receiver's barrier has passed the old, and this returns the first.
    pub(crate) fn put_back(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        first: &Source,
        messages: &[(&Message, Timing)],
    ) -> Result<Option<MessageId>> {
        let count = messages.len() as u64;
        if !self.get(id)?.is_outbox() {
            let label = Label {
                id: first.id,
                origin: first.origin,
                provenance: first.provenance.clone(),
                offer: None,
            };
            self.touch(id)?.enqueue_redriven(commit, &label, messages)?;
            self.note_fate(commit, id, first, count, Progress::Delivered)?;
            self.news.push(News::Revised(id, first.clone(), count, Progress::Delivered));
            return self.wake(id).map(|()| None);
        }
        let label = relabel(first, self.number(commit, id, count)?);
        self.touch(id)?.enqueue(commit, &label, messages)?;
        if label.trail().is_some_and(|trail| trail.from.is_some()) {
            let MessageId { context, number } = label.id;
            self.touch(id)?.sender.relay(label.id, count, false);
            let source = Source { error: None, ..first.clone() };
            redriven_relays(context).set(commit.txn, number..number + count, (number, source))?;
            self.news.push(News::Revised(id, first.clone(), count, Progress::Queued));
        }
        Ok(Some(label.id))
    }

    /// Keeps how a peer's messages stand in a queue here, for those who look up their keys.
    pub(super) fn note_fate(
        &self,
        commit: &mut Commit,
        id: QueueId,
        first: &Source,
        count: u64,
        progress: Progress,
    ) -> Result {
        if first.origin == PeerId::HERE {
            return Ok(());
        }
        let barrier = (first.origin, self.get(id)?.name().clone(), first.id.context);
        let numbers = first.id.number..first.id.number + count;
        match progress {
            Progress::Ended(Outcome::Consumed) => fates(barrier).remove(commit.txn, numbers),
            // They go with their barrier, which a dead letter can outlast.
            _ if (first.is_redriven.is_some() || first.reason.is_some())
                && !has_barrier(commit, &barrier)? =>
            {
                Ok(())
            }
            _ => fates(barrier).set(commit.txn, numbers, progress),
        }
    }
}

fn has_barrier(commit: &mut Commit, id: &BarrierId) -> Result<bool> {
    let keys = || id.clone()..=id.clone();
    Ok(commit.txn.first_key_in(BARRIERS, keys())?.is_some()
        || commit.txn.first_key_in(RESTING_BARRIERS, keys())?.is_some())
}
