//! Handing the outputs of steps that have passed the gate to those who wait for them.

use std::time::Duration;

use onceq_api::Problem;
use onceq_common::whole_millis;
use onceq_engine::{Action, Answer, Engine, Input, Output, Request, RequestId, clients::SessionLoss};
use tracing::warn;

use super::Driver;

impl Driver {
    pub(super) fn release(&mut self, engine: &mut Engine) {
        while let Some(step) = engine.release() {
            self.durable_commits = step.commits;
            self.health.set_disk_full(false);
            if step.counts.forks > 0 {
                warn!("this machine has been reverted to a snapshot, so some messages arrive under new ids");
            }
            if let messages @ 1.. = step.counts.scrubbed_corrupt {
                warn!(messages, "waiting messages have been damaged on the disk, and become dead letters");
            }
            for SessionLoss { client_id, messages, why } in &step.session_losses {
                warn!(
                    client_id,
                    messages,
                    why = why.word(),
                    "an MQTT session has ended with messages that it had not taken"
                );
            }
            self.metrics.released(&step, self.origin.elapsed().saturating_sub(step.began));
            if step.roster_changed {
                self.settings = engine.settings().clone();
                self.publish(engine);
            } else if step.webhooks_changed {
                self.webhooks.send_replace(engine.webhooks());
            }
            step.outputs.into_iter().for_each(|output| self.dispatch(output, step.began));
        }
    }

    fn dispatch(&mut self, output: Output, began: Duration) {
        match output {
            Output::Answer(id, answer) => {
                let undoing = self.deliver(id, answer, began);
                self.follow_ups.extend(undoing.map(|request| Input::Request(id, request)));
            }
            Output::Frame(link, frame) => {
                if let Some(outlet) = self.outlets.get_mut(&link) {
                    self.metrics.frames_sent.with_label_values(&[frame.kind()]).inc();
                    outlet.send(frame);
                }
            }
            Output::Client(connection, packet) => {
                if let Some(client) = self.clients.get(&connection) {
                    client.send(packet);
                }
            }
            Output::Priority(link, queue, priority) => {
                if let Some(outlet) = self.outlets.get_mut(&link) {
                    outlet.set_priority(&queue, priority);
                }
            }
            Output::Unanswered(link) => {
                self.outlets.get(&link).into_iter().for_each(|outlet| outlet.note_unanswered())
            }
            Output::Close(link, why) => {
                self.outlets.remove(&link).into_iter().for_each(|outlet| outlet.close(why))
            }
        }
    }

    /// Returns the request that undoes the answer, if nobody is to see what it hands out.
    fn deliver(
        &mut self,
        id: RequestId,
        mut answer: Result<Answer, Problem>,
        began: Duration,
    ) -> Option<Request> {
        let reply = self.replies.remove(&id)?;
        let mut overdue = None;
        // The step's commit may have taken all of a call's time.
        if let Ok(Answer::Taken(taken)) = &mut answer {
            let spent = whole_millis(self.origin.elapsed().saturating_sub(began));
            taken.iter_mut().for_each(|taken| taken.left = taken.left.saturating_sub(spent));
            overdue = taken.take_if(|taken| taken.left.is_zero());
        }
        let memory = self.responses.charge(answer.as_ref().ok());
        match (reply.answer.send(answer.map(|answer| (answer, memory))), reply.undo_in) {
            // The consumer left while its messages were being leased. Others should not wait for them.
            (Err(Ok((Answer::Received(unseen), _))), Some(queue)) => {
                let leases = unseen.iter().map(|delivery| delivery.lease).collect();
                Some(Request::Settle { queue, leases, action: Action::Undo, error: None })
            }
            (Err(Ok((Answer::Taken(Some(unseen)), _))), _) => Some(Request::GiveBack(unseen)),
            _ => overdue.map(Request::GiveBack),
        }
    }
}
