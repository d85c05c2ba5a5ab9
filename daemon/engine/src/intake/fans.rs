//! The ids of fan-outs and publishes. Each stands for a copy in every queue and outbox that it went to.

use std::collections::BTreeMap;

use onceq_protocol::{ContextId, MessageId, Outcomes};
use onceq_store::{
    fan::{Branch, Fan},
    records::Expiry,
    tables::FANS,
};

use super::receipts;
use crate::{
    Result,
    commit::Commit,
    peers::Peers,
    queues::{Numbered, Queues, forget_revisions},
};

/// Every send writes its fan anew, so a fan closes when it has this many spans more than the send has copies.
const SPARE_SPANS: usize = 64;

/// The fans that new messages join, by whether they are published. A start has none.
#[derive(Clone, Default)]
pub(crate) struct Fans {
    open: BTreeMap<bool, ContextId>,
    /// The next id for a message whose sender cannot ask for a receipt.
    unrecorded: Option<MessageId>,
}

impl Fans {
    /// Gives out `count` ids for messages whose copies have just been numbered, and returns the first.
    pub(super) fn number(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        is_published: bool,
        places: &[Numbered],
        count: u64,
    ) -> Result<MessageId> {
        let is_newest = |id: &&ContextId| is_after(**id, places);
        let most = commit.node.settings.limits.context_messages;
        let open = match self.open.get(&is_published).filter(is_newest) {
            Some(id) => commit.txn.get(FANS, id)?.map(|fan| (*id, fan)),
            None => None,
        };
        let has_room =
            |(_, fan): &(_, Fan)| fan.used + count <= most && fan.spans() < places.len() + SPARE_SPANS;
        let (id, mut fan) = match open.filter(has_room) {
            Some(open) => open,
            None => {
                let id = commit.new_context();
                commit.schedule_in(commit.node.settings.keep_receipts / 2, &Expiry::Fan(id))?;
                self.open.insert(is_published, id);
                (id, Fan { is_published, ..Fan::default() })
            }
        };
        let first = MessageId { context: id, number: fan.used + 1 };
        fan.used += count;
        let known: BTreeMap<_, _> = fan.branches.iter().map(|branch| branch.context).zip(0..).collect();
        for &Numbered { queue, first: copy, .. } in places {
            let nth = known.get(&copy.context).copied().unwrap_or(fan.branches.len());
            if nth == fan.branches.len() {
                fan.branches.push(Branch::new(queues.get(queue)?.address(peers)?, queue, copy.context));
            }
            fan.branches[nth].push(first.number..fan.used + 1, copy.number);
        }
        commit.txn.put(FANS, &id, &fan).map(|()| first)
    }

    /// The same for one message from an MQTT client. No fan is stored, since nobody learns the id to ask about.
    pub(super) fn number_unrecorded(&mut self, commit: &mut Commit, places: &[Numbered]) -> MessageId {
        let most = commit.node.settings.limits.context_messages;
        let next = self.unrecorded.filter(|next| next.number <= most && is_after(next.context, places));
        let id = next.unwrap_or_else(|| MessageId { context: commit.new_context(), number: 1 });
        self.unrecorded = Some(id.plus(1));
        id
    }

    /// Takes over the outcomes of the branches that have ended, before their own receipts go. Once all have, the fan
    /// is kept for as long as any receipt.
    pub(crate) fn expire(&mut self, commit: &mut Commit, queues: &Queues, id: ContextId) -> Result {
        self.open.retain(|_, open| *open != id);
        let Some(mut fan) = commit.txn.get(FANS, &id)?.filter(|fan| !fan.has_ended) else {
            return match forget_revisions(commit, id)? {
                None => commit.txn.remove(FANS, &id),
                Some(delay) => commit.schedule_in(delay, &Expiry::Fan(id)),
            };
        };
        for branch in fan.branches.iter_mut().filter(|branch| branch.outcomes.is_none()) {
            branch.outcomes = final_outcomes(commit, queues, branch)?;
        }
        fan.has_ended = fan.branches.iter().all(|branch| branch.outcomes.is_some());
        commit.txn.put(FANS, &id, &fan)?;
        commit.schedule_in(
            commit.node.settings.keep_receipts / if fan.has_ended { 1 } else { 2 },
            &Expiry::Fan(id),
        )
    }
}

/// A machine that is reverted to a snapshot gives its ids again. Only a context that is older than the fan is sure to
/// notice that, and to fork.
fn is_after(fan: ContextId, places: &[Numbered]) -> bool {
    places.iter().all(|place| place.first.context.stamp < fan.stamp)
}

/// None if more may yet be heard of any of its copies.
fn final_outcomes(commit: &mut Commit, queues: &Queues, branch: &Branch) -> Result<Option<Outcomes>> {
    let (mut outcomes, mut is_final) = (Outcomes::default(), true);
    for (numbers, first) in branch.copies_of(0..u64::MAX) {
        let count = numbers.end - numbers.start;
        receipts::follow(commit, queues, first, count, Some(branch.queue), |queue, context, part, nth| {
            let ended = context.outcomes.renumbered(part.clone(), numbers.start + nth);
            let is_unfinished =
                queues.get(queue).is_ok_and(|queue| queue.sender().context(context.id).is_some());
            is_final &= !is_unfinished || ended.count() == part.end - part.start;
            outcomes.extend(&ended);
        })?;
    }
    Ok(is_final.then_some(outcomes))
}
