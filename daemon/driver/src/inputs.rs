//! Gathering what tasks have posted into the inputs of a step.

use std::time::Duration;

use onceq_common::whole_millis;
use onceq_engine::{Engine, Input, LINGER, Request, clients::FromClient};
use onceq_store::StoreError;

use super::{Driver, Envelope, OVERLAP_BYTES, Stopwatch, Syncer};

/// The most inputs in one commit, and the most bytes. They bound its memory and its latency.
const BATCH_INPUTS: usize = 4096;
const BATCH_BYTES: u64 = 8 << 20;
/// With this much in hand, a commit is worth making even if nothing is in a hurry.
const LINGER_BYTES: u64 = 1 << 20;
/// A sleep stands still while the machine is suspended, so the clock is read again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

impl Driver {
    /// Time spent behind a slow commit or a compaction counts, or a call could run late.
    pub(super) fn age_calls(&mut self, inputs: &mut [Input]) {
        for input in inputs {
            if let Input::Request(id, Request::Call(place)) = input
                && let Some(reply) = self.replies.get_mut(id)
            {
                let posted = std::mem::replace(&mut reply.posted, Stopwatch::start());
                place.timeout = place.timeout.saturating_sub(whole_millis(posted.elapsed()));
            }
        }
    }

    /// Waits for the inputs of the next step, and lets outputs through the gate meanwhile.
    pub(super) fn gather(
        &mut self,
        engine: &mut Engine,
        syncer: &mut Syncer,
    ) -> Result<Vec<Input>, StoreError> {
        let is_behind = !self.unread.is_empty();
        let (mut inputs, mut bytes) = (std::mem::take(&mut self.unread), 0);
        // After a failure, a step shows whether the node can commit again.
        let mut due = if is_behind || self.health.is_disk_full() { Duration::ZERO } else { Duration::MAX };
        while !is_behind && inputs.len() < BATCH_INPUTS && bytes < BATCH_BYTES {
            if !self.follow_ups.is_empty() {
                inputs.append(&mut self.follow_ups);
                due = Duration::ZERO;
            }
            // A small commit could not be synced any sooner, so it is left to grow until the disk is free.
            let waits_for_disk = syncer.is_busy() && bytes < OVERLAP_BYTES && !self.stopping;
            let deadline =
                if waits_for_disk { Duration::MAX } else { due.min(engine.deadline().unwrap_or(due)) };
            let Some(mut envelope) = self.receive_by(deadline) else { break };
            if let Envelope::Synced = envelope {
                self.take_syncs(engine, syncer, u64::MAX)?;
                continue;
            }
            bytes += envelope.bytes();
            self.permits.extend(envelope.take_permit());
            let (input, now) = (self.unpack(envelope, engine)?, self.origin.elapsed());
            let can_wait =
                bytes < LINGER_BYTES && input.as_ref().is_some_and(|input| engine.can_wait(input, now));
            due = if can_wait { due.min(now + LINGER) } else { Duration::ZERO };
            inputs.extend(input);
        }
        inputs.append(&mut self.follow_ups);
        Ok(inputs)
    }

    fn receive_by(&mut self, deadline: Duration) -> Option<Envelope> {
        loop {
            let patience = deadline.saturating_sub(self.origin.elapsed());
            let received = self.receive(patience.min(LONGEST_SLEEP));
            if received.is_some() || patience <= LONGEST_SLEEP {
                return received;
            }
        }
    }

    pub(super) fn receive(&mut self, patience: Duration) -> Option<Envelope> {
        self.inbox.recv_timeout(patience).ok()
    }

    fn unpack(&mut self, envelope: Envelope, engine: &mut Engine) -> Result<Option<Input>, StoreError> {
        Ok(Some(match envelope {
            Envelope::Request { id, request, reply, .. } => {
                self.replies.insert(id, reply);
                Input::Request(id, request)
            }
            // It is too late, and the answer is undone when it finds that nobody is there.
            Envelope::Cancel(id, _) if engine.has_answered(id) => return Ok(None),
            Envelope::Cancel(id, _) => {
                return Ok(self.replies.remove(&id).map(|_| Input::Cancel(id)));
            }
            Envelope::EndWait(id) => Input::EndWait(id),
            Envelope::LinkUp { link, key, hello, outlet, own_boot, .. } => {
                if own_boot != engine.boot() {
                    outlet.close("the store was reopened");
                    return Ok(None);
                }
                self.outlets.insert(link, outlet);
                Input::LinkUp(link, key, hello)
            }
            Envelope::LinkDown(link) => {
                self.outlets.remove(&link);
                Input::LinkDown(link)
            }
            Envelope::Frame(link, frame, _) => {
                self.metrics.frames_received.with_label_values(&[frame.kind()]).inc();
                Input::Frame(link, frame)
            }
            Envelope::NewClient(connection, sink) => {
                self.clients.insert(connection, sink);
                return Ok(None);
            }
            Envelope::Client(connection, packet, ..) => {
                if let FromClient::Gone(_) = packet {
                    self.clients.remove(&connection);
                }
                Input::Client(connection, packet)
            }
            Envelope::Snapshot(reply) => {
                drop(reply.send(engine.snapshot()?));
                return Ok(None);
            }
            Envelope::Probe(_probe) => return Ok(None),
            Envelope::Synced => return Ok(None),
            Envelope::StepDown(why) => return Err(StoreError::Replica(why)),
            Envelope::TakeOver(..) => {
                return Err(StoreError::Broken("an active process was told to take over"));
            }
            Envelope::Drain => Input::Drain,
            Envelope::Stop => {
                self.stopping = true;
                return Ok(None);
            }
        }))
    }
}
