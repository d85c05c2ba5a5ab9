//! One step of the engine: the order of its work, and the wiring between the subjects. It decides nothing else.

mod links;
mod recover;
mod requests;
mod timers;

use std::mem::replace;

use onceq_store::{Txn, log};
pub(crate) use recover::recover;

use crate::{
    Input, Moment, Request, RequestId, Result, Step,
    calls::Calls,
    commit::{Commit, Timer},
    consumers::Consumers,
    inbound::{Inbound, Surroundings},
    intake::{Fans, Keys, Watchers},
    jobs::{JobScope, Jobs},
    outbound::Outbound,
    peers::Peers,
    queues::{News, Queues},
    revisions::Revisions,
    sessions::{SessionScope, Sessions},
    state::State,
    subscriptions::Subscriptions,
    summaries::Summaries,
    upkeep::Upkeep,
};

pub(crate) struct Turn<'a, 't> {
    commit: Commit<'a, 't>,
    peers: &'a mut Peers,
    subscriptions: &'a mut Subscriptions,
    queues: &'a mut Queues,
    keys: &'a mut Keys,
    fans: &'a mut Fans,
    watchers: &'a mut Watchers,
    consumers: &'a mut Consumers,
    outbound: &'a mut Outbound,
    inbound: &'a mut Inbound,
    jobs: &'a mut Jobs,
    calls: &'a mut Calls,
    sessions: &'a mut Sessions,
    upkeep: &'a mut Upkeep,
    revisions: &'a mut Revisions,
    summaries: &'a mut Summaries,
}

impl<'a, 't> Turn<'a, 't> {
    pub(crate) fn new(txn: &'a mut Txn<'t>, state: &'a mut State, moment: Moment) -> Self {
        let State {
            node,
            peers,
            subscriptions,
            queues,
            keys,
            fans,
            watchers,
            consumers,
            outbound,
            inbound,
            jobs,
            calls,
            sessions,
            upkeep,
            revisions,
            summaries,
        } = state;
        let commit = Commit::new(txn, node, moment);
        calls.begin_turn(commit.now);
        Self {
            commit,
            peers,
            subscriptions,
            queues,
            keys,
            fans,
            watchers,
            consumers,
            outbound,
            inbound,
            jobs,
            calls,
            sessions,
            upkeep,
            revisions,
            summaries,
        }
    }

    /// The inputs that do not fit into this commit are left in `inputs`.
    pub(crate) fn run(mut self, inputs: &mut dyn Iterator<Item = Input>) -> Result<Step> {
        if self.commit.node.clock.advance(self.commit.now) {
            self.queues.close_contexts();
        }
        let questions = self.apply(inputs)?;
        self.fire_timers()?;
        self.work_on_jobs()?;
        self.calls.serve(&mut self.commit, self.peers)?;
        self.consumers.serve(&mut self.commit, self.peers, self.queues)?;
        self.with_sessions(Sessions::serve)?;
        self.queues.tidy(&mut self.commit)?;
        self.pass_on_news()?;
        self.outbound.pump(&mut self.commit, self.peers, self.queues)?;

        log::close_runs(self.commit.txn)?;
        self.save_queues()?;
        let around =
            Surroundings { peers: self.peers, subscriptions: self.subscriptions, queues: self.queues };
        self.inbound.save(&mut self.commit, around)?;
        questions.into_iter().try_for_each(|(id, question)| self.request(id, question))?;
        self.end_waits()?;
        self.finish()
    }

    /// A turn that only notes the time.
    pub(crate) fn close(mut self) -> Result {
        self.commit.save_node()
    }

    /// Applies as many inputs as fit. Returns those that only ask, to be answered from the state that the turn leaves.
    fn apply(&mut self, inputs: &mut dyn Iterator<Item = Input>) -> Result<Vec<(RequestId, Request)>> {
        let mut questions = Vec::new();
        while !self.commit.is_spent()
            && let Some(input) = inputs.next()
        {
            match input {
                Input::Request(
                    id,
                    question @ (Request::Receipt(_)
                    | Request::Key { .. }
                    | Request::Peek(_)
                    | Request::Queue(_)
                    | Request::Status
                    | Request::Sessions { .. }),
                ) => questions.push((id, question)),
                Input::Request(id, request) => {
                    self.request(id, request)?;
                    continue;
                }
                Input::Cancel(id) => {
                    questions.retain(|(asked, _)| *asked != id);
                    self.forget_wait(id);
                    self.calls.cancel(&mut self.commit, self.peers, id)?;
                }
                Input::EndWait(id) => {
                    self.commit.node.waits.end_at(id, self.commit.now.time);
                    self.calls.cut_short(&mut self.commit, self.peers, id)?;
                }
                Input::LinkUp(link, key, hello) => self.link_up(link, &key, hello)?,
                Input::LinkDown(link) => self.link_down(link)?,
                Input::Frame(link, frame) => self.frame(link, frame)?,
                Input::Client(connection, packet) => {
                    self.with_sessions(|sessions, scope| sessions.on_packet(scope, connection, packet))?
                }
                Input::Drain => {
                    self.commit.node.waits.drain(self.commit.now.time);
                    self.calls.drain(&mut self.commit, self.peers)?;
                }
            }
            self.pass_on_news()?;
        }
        Ok(questions)
    }

    fn with_sessions<T>(
        &mut self,
        work: impl FnOnce(&mut Sessions, &mut SessionScope<'_, 'a, 't>) -> T,
    ) -> T {
        let Self { commit, peers, subscriptions, queues, keys, fans, inbound, sessions, .. } = self;
        work(
            sessions,
            &mut SessionScope { commit, peers, subscriptions, queues, keys, fans, barriers: *inbound },
        )
    }

    fn work_on_jobs(&mut self) -> Result {
        let Self { commit, peers, queues, keys, inbound, consumers, jobs, .. } = self;
        jobs.work(JobScope { commit, peers, queues, keys, barriers: *inbound, consumers })
    }

    /// It must follow whatever may have changed a queue, before the traffic with peers is looked at again.
    fn pass_on_news(&mut self) -> Result {
        for news in self.queues.take_news() {
            match news {
                News::OutboxWoken(id) => {
                    self.outbound.wake(&mut self.commit, self.peers, self.queues.get(id)?)?
                }
                News::Withdrawn(id) => self.outbound.allow_marks(id),
                News::Ended(barrier, numbers, end) => self.inbound.settle(barrier, numbers, end),
                News::Arrived(barrier, numbers) => self.inbound.arrive(barrier, numbers),
                News::Revised(id, first, count, progress) => {
                    let Self { commit, peers, queues, revisions, .. } = self;
                    revisions.report(commit, peers, queues, id, (&first, count), progress)?
                }
            }
        }
        Ok(())
    }

    /// Stores the queues that this turn has touched, and tells those who wait for them to change.
    fn save_queues(&mut self) -> Result {
        let Self {
            commit,
            peers,
            subscriptions,
            queues,
            watchers,
            outbound,
            inbound,
            jobs,
            revisions,
            summaries,
            ..
        } = self;
        let (mut changed, mut moved, mut gone) = (Vec::new(), revisions.take_revised(), Vec::new());
        while let Some(id) = queues.take_touched() {
            let has_other_holdup = queues.note_blockage(peers, id, commit.now.time)?;
            if has_other_holdup
                && queues.get(id)?.sender().contexts().any(|context| !context.relayed.is_empty())
            {
                inbound.announce_holdup(&queues.get(id)?.address(peers)?);
            }
            changed.extend((queues.save_record(commit, id)? || has_other_holdup).then_some(id));
            if queues.get(id)?.record().deleted && !jobs.has_one_for(id) && queues.finish_contexts(id)? {
                gone.push(id);
            }
            outbound.arm_probe(commit, queues.get(id)?);
            summaries.note_change(commit, queues.get(id)?.node());
            let saved = queues.save_contexts(commit, id)?;
            for context in saved.finished {
                outbound.announce_finished(commit, peers, queues.get(id)?, context);
            }
            moved.extend(saved.moved.into_iter().map(|context| (id, context)));
        }
        watchers.notify(commit, peers, queues, &moved)?;
        let around = Surroundings { peers, subscriptions, queues };
        changed.into_iter().try_for_each(|id| inbound.announce_space(commit, around, id))?;
        for id in gone {
            outbound.forget(queues.get(id)?);
            inbound.forget_queue(id);
            commit.node.timers.clear(&Timer::Probe(id));
            commit.node.timers.clear(&Timer::Serve(id));
            queues.forget(commit, id)?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Step> {
        self.keys.end_turn();
        self.outbound.end_turn();
        self.summaries.note_disk(&mut self.commit);
        let reserved = self.calls.reserved();
        let has_reserved = !onceq_common::is_planted!(LatestNotStored)
            && replace(&mut self.commit.node.record.calls, reserved) != reserved;
        if self.commit.txn.has_written() || has_reserved {
            self.commit.save_node()?;
            self.upkeep.arm(&mut self.commit)?;
        }
        self.arm_stored_timers()?;
        Ok(self.commit.step)
    }
}
