//! Finding messages by their key, at their sender or at their destination.

use std::cmp::Reverse;

use onceq_api::{Code, Name, Problem, Recipient, units::format_duration};
use onceq_protocol::{Outcome, Progress};
use onceq_store::{
    log::Limit,
    records::{KeyRecord, PeerId, QueueId},
    revisions::fates,
    tables::{KEY_SCOPES, RESTING_BARRIERS},
};

use super::{Intake, KeySpace, receipts};
use crate::{Found, Receipt, ReceiptQuery, Refusable, Result, commit::TURN_READ_BYTES};

/// Each sender has keys of its own, so one key can name many messages.
const MOST_FOUND: usize = 1000;
/// Of the senders that are no peers, and of their topics, how many are searched.
const MOST_SCOPES: usize = 50_000;
/// How much is read of a queue, and again of its dead letters.
const SEARCHED: Limit = Limit { messages: 32_768, bytes: TURN_READ_BYTES };

/// This node's own message comes first, and then the newest. With `is_own`, no other is looked for.
pub(crate) fn look_up(mut intake: Intake, to: &Recipient, key: &str, is_own: bool) -> Refusable<Vec<Found>> {
    let space = KeySpace::find(intake.commit, intake.peers, intake.queues, to)?;
    let mut found = space.map_or(Ok(Vec::new()), |space| intake.find_in_index(space, key, is_own))?;
    if let Some(queue) = space.and_then(|space| space.queue).filter(|_| found.is_empty()) {
        found = intake.search(queue, key)?;
    }
    found.retain(|found| !is_own || found.from == intake.commit.node.record.name);
    if found.is_empty() {
        let window =
            space.map(|space| format!("; keys are remembered for {}", format_duration(space.window)));
        let detail =
            format!("this node knows no message with the key {key:?} for {to}{}", window.unwrap_or_default());
        return Err(Problem::new(Code::NotFound, detail).into());
    }
    Ok(found)
}

impl Intake<'_, '_, '_> {
    fn find_in_index(&mut self, space: KeySpace, key: &str, is_own: bool) -> Result<Vec<Found>> {
        let mut scopes = vec![(PeerId::HERE, None)];
        if let Some(queue) = space.queue.filter(|_| !is_own)
            && !self.queues.get(queue)?.is_outbox()
        {
            let rows = (space.id, PeerId(0))..=(space.id, PeerId(u64::MAX));
            let listed = self.commit.txn.scan(KEY_SCOPES, rows, MOST_SCOPES)?;
            scopes.extend(self.peers.ids().map(|peer| (peer, None)));
            scopes.extend(listed.into_iter().map(|((_, scope), record)| (scope, record.from)));
        }
        let mut uses = Vec::new();
        for (scope, from) in scopes {
            let record = self.keys.last_use(self.commit, space.id, scope, key)?;
            uses.extend(record.map(|record| (record.origin.unwrap_or(scope), from, record)));
        }
        uses.sort_by_key(|(origin, _, record)| (*origin != PeerId::HERE, Reverse(record.until)));
        uses.truncate(MOST_FOUND);
        uses.into_iter().map(|(origin, from, record)| self.describe(space, origin, from, record)).collect()
    }

    /// `from` is what `origin` calls the message's first node.
    fn describe(
        &mut self,
        space: KeySpace,
        origin: PeerId,
        from: Option<Name>,
        record: KeyRecord,
    ) -> Result<Found> {
        let receipt = match space.queue {
            Some(queue) if origin != PeerId::HERE => {
                Receipt::new(record.first_id.unwrap_or(record.id), self.fate(queue, origin, record)?)
            }
            likely => {
                let query = ReceiptQuery { id: record.id, count: 1, until: None, wait: Default::default() };
                let receipt = receipts::read(self.commit, self.peers, self.queues, query, likely)?;
                receipt.unwrap_or_else(|| Receipt::new(record.id, Progress::Ended(Outcome::Untracked)))
            }
        };
        Ok(Found { from: self.peers.name_of(origin)?.leading_to(from.as_ref()), receipt })
    }

    /// How a peer's message stands in a queue here.
    fn fate(&mut self, queue: QueueId, peer: PeerId, record: KeyRecord) -> Result<Progress> {
        let (name, number) = (self.queues.get(queue)?.name(), record.id.number);
        let (id, open) =
            ((peer, name.clone(), record.id.context), self.barriers.barrier(peer, name, record.id.context));
        if let Some(progress) = fates(id.clone()).get(self.commit.txn, number)? {
            return Ok(progress);
        }
        if let Some(barrier) = open.filter(|barrier| barrier.unreleased.contains(number)) {
            return Ok(barrier.outcomes.get(number).map_or(Progress::Delivered, Progress::Ended));
        }
        let is_tracked = record.first_id.is_some()
            && (open.is_some() || self.commit.txn.get(RESTING_BARRIERS, &id)?.is_some());
        Ok(Progress::Ended(if is_tracked { Outcome::Consumed } else { Outcome::Untracked }))
    }

    /// Reads the oldest messages and dead letters. Those can outlast their keys, and a copy that a subscription has
    /// made here never had its key under this address.
    fn search(&mut self, id: QueueId, key: &str) -> Result<Vec<Found>> {
        let (queue, mut found) = (self.queues.get(id)?, Vec::new());
        let waiting = if queue.is_outbox() { Progress::Queued } else { Progress::Delivered };
        for (log, start) in [(queue.record().log, queue.first_waiting()), (queue.record().dead, 0)] {
            for stored in log.read(self.commit.txn, start..log.end, SEARCHED)? {
                if stored.verify().is_ok_and(|message| message.key() == Some(key)) {
                    let receipt = Receipt::new(
                        stored.source.first_id(),
                        stored.source.reason.map_or(waiting, Progress::Ended),
                    );
                    found.push((
                        stored.source.stored_at,
                        Found { from: self.peers.first_node(&stored.source)?, receipt },
                    ));
                }
            }
        }
        found.sort_by_key(|(stored_at, _)| Reverse(*stored_at));
        Ok(found.into_iter().map(|(_, found)| found).take(MOST_FOUND).collect())
    }
}
