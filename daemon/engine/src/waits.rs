//! Requests that wait: long polls, and questions about receipts.

use std::time::Duration;

use onceq_api::Name;
use onceq_store::records::QueueId;

use super::{Answer, ReceiptQuery, RequestId, Result, receive::no_memory, state::Timer, turn::Turn};

#[derive(Clone)]
pub(super) enum Wait {
    Messages(QueueId),
    Receipt(ReceiptQuery),
    /// For a call to this service.
    Call(Name),
}

impl Turn<'_, '_> {
    pub(super) fn start_wait(&mut self, id: RequestId, wait: Wait, limit: Duration) {
        let limit = if self.state.draining { Duration::ZERO } else { limit };
        self.state.waits.insert(id, wait);
        self.state.wait_ends.set(id, self.now.time.plus(limit));
    }

    pub(super) fn end_wait_now(&mut self, id: RequestId) -> Result {
        if self.state.waits.contains_key(&id) {
            self.state.wait_ends.set(id, self.now.time);
        }
        self.cut_call_short(id)
    }

    pub(super) fn forget_wait(&mut self, id: RequestId) -> Result {
        self.state.wait_ends.clear(&id);
        match self.state.waits.remove(&id) {
            Some(Wait::Messages(queue)) => {
                self.state.queues.touch(queue)?.polls.retain(|(poll, _)| *poll != id)
            }
            Some(Wait::Receipt(query)) => self.unwatch(query.id.context, id),
            Some(Wait::Call(service)) => self.forget_service_poll(id, service),
            None => {}
        }
        Ok(())
    }

    /// Answers those whose time is up.
    pub(super) fn end_waits(&mut self) -> Result {
        for id in self.state.wait_ends.take_due(self.now.time) {
            let answer = match self.state.waits.get(&id).cloned() {
                // The queue may have messages that this turn had no time for.
                Some(Wait::Messages(queue)) if self.state.to_serve.contains(&queue) => {
                    self.state.wait_ends.set(id, self.now.time);
                    continue;
                }
                Some(Wait::Messages(queue)) if self.state.timers.is_set(&Timer::Serve(queue)) => {
                    Err(no_memory().into())
                }
                Some(Wait::Messages(_)) => Ok(Answer::Received(Vec::new())),
                Some(Wait::Receipt(query)) => self.receipt(query).map(Answer::Receipt),
                Some(Wait::Call(_)) => Ok(Answer::Taken(None)),
                None => continue,
            };
            self.forget_wait(id)?;
            self.answer(id, answer)?;
        }
        Ok(())
    }

    pub(super) fn drain(&mut self) -> Result {
        self.state.draining = true;
        for id in self.state.waits.keys() {
            self.state.wait_ends.set(*id, self.now.time);
        }
        self.drain_calls()
    }
}
