//! Handing messages to consumers.

use std::{ops::Range, time::Duration};

use onceq_api::{Code, Problem, limits};
use onceq_protocol::{Outcome, RangeSet};
use onceq_store::{
    log::{Limit, Stored},
    records::{Hold, HoldState, LeaseId, PeerId, QueueId},
};

use super::{
    Answer, Delivery, Lease, Receive, Refusable, RequestId, Result,
    state::Timer,
    turn::{TURN_READ_BYTES, Turn},
    waits::Wait,
};

/// How many of a queue's receives can be repeated by key. A crash loses the answers of the last few.
const REPEATABLE_RECEIVES: usize = 16;

/// An answer this small is given even when slow readers hold all the memory for answers.
const SMALL_ANSWER: u64 = 16 << 10;
/// How soon a queue is served again if there was no memory for its answer.
const MEMORY_PAUSE: Duration = Duration::from_millis(20);
/// How many expired or corrupt messages one receive clears away before others get a turn.
const SPOILT_PER_TURN: u64 = 1024;

/// The messages being gathered for one receive.
struct Basket {
    max: u64,
    lease: LeaseId,
    state: HoldState,
    bytes: u64,
    deliveries: Vec<Delivery>,
    spoilt: u64,
    most_spoilt: u64,
    /// Whether there is a message, but no memory for it.
    lacks_memory: bool,
}

impl Basket {
    fn space(&self) -> u64 {
        self.max - self.deliveries.len() as u64
    }
}

impl Turn<'_, '_> {
    pub(super) fn poll(&mut self, id: RequestId, receive: Receive) -> Refusable {
        let queue = self.open_queue(PeerId::HERE, &receive.queue)?;
        self.start_wait(id, Wait::Messages(queue), receive.wait);
        // A repeat has its messages already, and waits for nobody.
        let is_repeat = self.repeatable(queue, &receive)?.is_some();
        let polls = &mut self.state.queues.touch(queue)?.polls;
        polls.insert(if is_repeat { 0 } else { polls.len() }, (id, receive));
        self.state.to_serve.insert(queue);
        Ok(())
    }

    /// Answers the long polls for which there are messages, oldest first.
    pub(super) fn serve_polls(&mut self) -> Result {
        let mut read = 0;
        self.budget.begin_phase(self.txn);
        while let Some(&queue) =
            self.state.to_serve.first().filter(|_| read < TURN_READ_BYTES && !self.budget.is_spent(self.txn))
        {
            let known = self.state.queues.get(queue)?;
            let poll = known.polls.front().filter(|_| known.purges == 0 && !known.rules.is_paused()).cloned();
            match poll
                .map(|(id, receive)| self.gather(queue, &receive).map(|basket| (id, basket)))
                .transpose()?
            {
                Some((id, basket)) if !basket.deliveries.is_empty() => {
                    read += basket.bytes;
                    self.answer_room = self.answer_room.saturating_sub(basket.bytes);
                    self.forget_wait(id)?;
                    self.answer(id, Ok(Answer::Received(basket.deliveries)))?;
                }
                Some((_, basket)) if basket.spoilt >= basket.most_spoilt => break,
                other => {
                    let lacks_memory = other.is_some_and(|(_, basket)| basket.lacks_memory);
                    self.state.timers.keep(
                        Timer::Serve(queue),
                        lacks_memory,
                        self.now.time.plus(MEMORY_PAUSE),
                    );
                    self.state.to_serve.remove(&queue);
                }
            }
        }
        Ok(())
    }

    /// Whether an answer with a first message of this size can be afforded.
    fn can_answer(&self, bytes: u64) -> bool {
        self.answer_room > 0 || bytes <= SMALL_ANSWER
    }

    pub(super) fn claim_answer_room(&mut self, bytes: u64) -> std::result::Result<(), Problem> {
        if !self.can_answer(bytes) {
            return Err(no_memory());
        }
        self.answer_room = self.answer_room.saturating_sub(bytes);
        Ok(())
    }

    /// The positions that an earlier receive with the same key leased.
    fn repeatable(&self, queue: QueueId, receive: &Receive) -> Result<Option<Range<u64>>> {
        let receives = &self.state.queues.get(queue)?.record.receives;
        Ok(receives
            .iter()
            .find(|(lease, _)| Some(lease.0) == receive.key)
            .map(|(_, positions)| positions.clone()))
    }

    fn gather(&mut self, queue: QueueId, receive: &Receive) -> Result<Basket> {
        let length = receive.lease.unwrap_or(self.state.queues.get(queue)?.rules.lease());
        let bite = self.budget.bite().messages;
        let mut basket = Basket {
            max: receive.max,
            lease: LeaseId(receive.key.unwrap_or_else(|| self.state.random.u64(..))),
            state: HoldState::Leased(self.now.time.plus(length)),
            bytes: 0,
            deliveries: Vec::new(),
            spoilt: 0,
            most_spoilt: SPOILT_PER_TURN.min(bite),
            lacks_memory: false,
        };
        if let Some(positions) = self.repeatable(queue, receive)? {
            self.gather_again(queue, positions, &mut basket)?;
            if !basket.deliveries.is_empty() {
                return Ok(basket);
            }
        }
        // On a full disk, no more is handed out than one commit can ack.
        basket.max = if self.room == 0 { receive.max.min(bite) } else { receive.max };
        while basket.space() > 0
            && basket.spoilt < basket.most_spoilt
            && self.gather_next(queue, &mut basket)?
        {}
        let positions = || basket.deliveries.iter().map(|delivery| delivery.lease.position);
        if let (Some(_), Some(first), Some(last)) = (receive.key, positions().min(), positions().max()) {
            let receives = &mut self.state.queues.touch(queue)?.edit().receives;
            receives.retain(|(lease, _)| *lease != basket.lease);
            receives.push((basket.lease, first..last + 1));
            receives.drain(..receives.len().saturating_sub(REPEATABLE_RECEIVES));
        }
        Ok(basket)
    }

    /// Gathers what the basket's lease already holds among `positions`, and renews it.
    fn gather_again(&mut self, queue: QueueId, mut positions: Range<u64>, basket: &mut Basket) -> Result {
        while let Some(hold) = self.state.queues.touch(queue)?.holds(self.txn).first(positions.clone())? {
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
        let queue = self.state.queues.touch(id)?;
        match queue.holds(self.txn).first_ready()? {
            Some(hold) => {
                self.take(id, Some(&hold), hold.positions.clone(), hold.attempt.saturating_add(1), basket)
            }
            None => {
                let fresh = queue.record.cursor..queue.record.log.end;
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
        let allowed =
            (limits::BATCH_BYTES as u64).min(self.answer_room.max(SMALL_ANSWER)).saturating_sub(basket.bytes);
        let log = self.state.queues.get(id)?.record.log;
        let limit = Limit { messages: basket.space(), bytes: allowed };
        let stored = log.read(self.txn, positions.clone(), limit)?;
        let taken = match &stored[..] {
            [first, ..] if first.bytes.len() as u64 > allowed && !basket.deliveries.is_empty() => {
                return Ok(false);
            }
            [first, ..] if !self.can_answer(first.bytes.len() as u64) => {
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
        let queue = self.state.queues.touch(id)?;
        queue.changed = true;
        match hold {
            Some(hold) => queue.holds(self.txn).cut(hold, taken.clone())?,
            None => queue.record.cursor = taken.end,
        }

        let nonce = queue.record.nonce;
        let leased = Hold { positions: taken, attempt, lease: basket.lease, grant, state: basket.state };
        let mut sound = RangeSet::default();
        for stored in stored {
            let Stored { position, source, .. } = stored;
            let has_expired = source.expires.is_some_and(|expires| expires <= self.now.time);
            let Some(message) = stored.verify().ok().filter(|_| !has_expired) else {
                let outcome = if has_expired { Outcome::Expired } else { Outcome::Corrupt };
                self.end_messages(id, &leased.with_positions(position..position + 1), outcome)?;
                basket.spoilt += 1;
                continue;
            };
            sound.insert(position..position + 1);
            basket.bytes += stored.bytes.len() as u64;
            let lease = Lease { queue: nonce, id: basket.lease.0, grant, attempt, position };
            crate::traced!(Leased { queue: id.0, position, lease });
            basket.deliveries.push(Delivery {
                id: source.id,
                from: self.state.name_of(source.origin)?,
                lease,
                message,
            });
        }
        let mut holds = self.state.queues.touch(id)?.holds(self.txn);
        sound.ranges().try_for_each(|positions| holds.add(&leased.with_positions(positions)))?;
        Ok(true)
    }
}

pub(super) fn no_memory() -> Problem {
    Problem::new(Code::Busy, "the node is holding too many large answers that their clients have not read")
}
