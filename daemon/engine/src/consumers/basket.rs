//! Gathering the messages of one receive, and leasing them.

use std::ops::Range;

use onceq_api::limits;
use onceq_protocol::{Outcome, RangeSet};
use onceq_store::{
    log::{Limit, Stored},
    records::{Grant, Hold, HoldState, LeaseId, QueueId},
};

use super::grants;
use crate::{
    Delivery, Lease, Receive, Result,
    commit::{Commit, SMALL_ANSWER},
    peers::Peers,
    queues::{Queue, Queues},
};

/// How many of a queue's receives can be repeated by key. A crash loses the answers of the last few.
const REPEATABLE_RECEIVES: usize = 16;
/// How many expired or corrupt messages one receive clears away before others get a turn.
const SPOILT_PER_TURN: u64 = 1024;

/// The messages being gathered for one receive.
pub(super) struct Basket {
    max: u64,
    lease: LeaseId,
    state: HoldState,
    pub(super) bytes: u64,
    pub(super) deliveries: Vec<Delivery>,
    spoilt: u64,
    most_spoilt: u64,
    /// Whether there is a message, but no memory for it.
    pub(super) lacks_memory: bool,
}

impl Basket {
    fn space(&self) -> u64 {
        self.max - self.deliveries.len() as u64
    }

    /// Whether it has ended as many spoilt messages as one turn may.
    pub(super) fn has_cleared_enough(&self) -> bool {
        self.spoilt >= self.most_spoilt
    }
}

/// The positions that an earlier receive with the same key leased.
pub(super) fn repeatable(queue: &Queue, receive: &Receive) -> Option<Range<u64>> {
    let earlier = queue.record().receives.iter().find(|(lease, _)| Some(lease.0) == receive.key);
    earlier.map(|(_, positions)| positions.clone())
}

/// All that filling a basket may touch.
pub(super) struct Leasing<'a, 'c, 't> {
    pub(super) commit: &'a mut Commit<'c, 't>,
    pub(super) peers: &'a Peers,
    pub(super) queues: &'a mut Queues,
    /// Set once this commit has given a lease.
    pub(super) grant: &'a mut Option<Grant>,
}

impl Leasing<'_, '_, '_> {
    fn grant(&mut self) -> Result<Grant> {
        match *self.grant {
            Some(grant) => Ok(grant),
            None => Ok(*self.grant.insert(grants::give(self.commit)?)),
        }
    }

    pub(super) fn gather(&mut self, queue: QueueId, receive: &Receive) -> Result<Basket> {
        let length = receive.lease.unwrap_or(self.queues.get(queue)?.rules().lease());
        let bite = self.commit.budget.bite().messages;
        let mut basket = Basket {
            max: receive.max,
            lease: LeaseId(receive.key.unwrap_or_else(|| self.commit.node.random.u64(..))),
            state: HoldState::Leased(self.commit.now.time.plus(length)),
            bytes: 0,
            deliveries: Vec::new(),
            spoilt: 0,
            most_spoilt: SPOILT_PER_TURN.min(bite),
            lacks_memory: false,
        };
        if let Some(positions) = repeatable(self.queues.get(queue)?, receive) {
            self.gather_again(queue, positions, &mut basket)?;
            if !basket.deliveries.is_empty() {
                return Ok(basket);
            }
        }
        // On a full disk, no more is handed out than one commit can ack.
        basket.max = if self.commit.free_space == 0 { receive.max.min(bite) } else { receive.max };
        while basket.space() > 0 && !basket.has_cleared_enough() && self.gather_next(queue, &mut basket)? {}
        let positions = || basket.deliveries.iter().map(|delivery| delivery.lease.position);
        if let (Some(_), Some(first), Some(last)) = (receive.key, positions().min(), positions().max()) {
            let receives = &mut self.queues.touch(queue)?.edit().receives;
            receives.retain(|(lease, _)| *lease != basket.lease);
            receives.push((basket.lease, first..last + 1));
            receives.drain(..receives.len().saturating_sub(REPEATABLE_RECEIVES));
        }
        Ok(basket)
    }

    /// Gathers what the basket's lease already holds among `positions`, and renews it.
    fn gather_again(&mut self, queue: QueueId, mut positions: Range<u64>, basket: &mut Basket) -> Result {
        while let Some(hold) = self.queues.touch(queue)?.holds(self.commit.txn).first(positions.clone())? {
            positions.start = hold.positions.end;
            if basket.space() > 0 && hold.lease == basket.lease && matches!(hold.state, HoldState::Leased(_))
            {
                self.take(queue, Some(&hold), hold.positions.clone(), hold.attempt, basket)?;
            }
        }
        Ok(())
    }

    /// Gathers from the oldest messages that are free, and says whether to go on.
    fn gather_next(&mut self, id: QueueId, basket: &mut Basket) -> Result<bool> {
        let queue = self.queues.touch(id)?;
        match queue.holds(self.commit.txn).first_ready()? {
            Some(hold) => {
                self.take(id, Some(&hold), hold.positions.clone(), hold.attempt.saturating_add(1), basket)
            }
            None => {
                let fresh = queue.record().cursor..queue.record().log.end;
                self.take(id, None, fresh, 1, basket)
            }
        }
    }

    /// Leases as many of `positions` as fit in the basket, from `hold` or else from the queue's
    /// cursor, and says whether to go on.
    fn take(
        &mut self,
        id: QueueId,
        hold: Option<&Hold>,
        positions: Range<u64>,
        attempt: u32,
        basket: &mut Basket,
    ) -> Result<bool> {
        let allowed = (limits::BATCH_BYTES as u64)
            .min(self.commit.answer_memory.max(SMALL_ANSWER))
            .saturating_sub(basket.bytes);
        let log = self.queues.get(id)?.record().log;
        let limit = Limit { messages: basket.space(), bytes: allowed };
        let stored = log.read(self.commit.txn, positions.clone(), limit)?;
        let taken = match &stored[..] {
            [first, ..] if first.bytes.len() as u64 > allowed && !basket.deliveries.is_empty() => {
                return Ok(false);
            }
            [first, ..] if !self.commit.can_answer(first.bytes.len() as u64) => {
                basket.lacks_memory = true;
                return Ok(false);
            }
            [.., last] => positions.start..last.position + 1,
            [] if hold.is_none() => return Ok(false),
            [] => positions,
        };
        // A repeated receive renews its leases, which stay as they were written.
        let grant = match hold {
            Some(hold) if hold.attempt == attempt => hold.grant,
            _ => Some(self.grant()?),
        };
        let queue = self.queues.touch(id)?;
        match hold {
            Some(hold) => queue.edit_holds(self.commit.txn).cut(hold, taken.clone())?,
            None => queue.edit().cursor = taken.end,
        }

        let nonce = queue.record().nonce;
        let leased =
            Hold { positions: taken, attempt, lease: basket.lease, grant, state: basket.state, error: None };
        let mut sound = RangeSet::default();
        for stored in stored {
            let Stored { position, ref source, .. } = stored;
            let has_expired = source.expires.is_some_and(|expires| expires <= self.commit.now.time);
            let Some(message) = stored.verify().ok().filter(|_| !has_expired) else {
                let outcome = if has_expired { Outcome::Expired } else { Outcome::Corrupt };
                self.queues.end_messages(
                    self.commit,
                    id,
                    &Hold {
                        error: hold.and_then(|hold| hold.error.clone()),
                        ..leased.with_positions(position..position + 1)
                    },
                    outcome,
                )?;
                basket.spoilt += 1;
                continue;
            };
            sound.insert(position..position + 1);
            basket.bytes += stored.bytes.len() as u64;
            let lease = Lease { queue: nonce, id: basket.lease.0, grant, attempt, position };
            crate::traced!(Leased { queue: id.0, position, lease });
            basket.deliveries.push(Delivery {
                id: source.first_id(),
                from: self.peers.first_node(source)?,
                topic: source.topic().cloned(),
                lease,
                message,
            });
        }
        let mut holds = self.queues.touch(id)?.edit_holds(self.commit.txn);
        sound.ranges().try_for_each(|positions| holds.add(&leased.with_positions(positions)))?;
        Ok(true)
    }
}
