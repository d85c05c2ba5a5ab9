//! Which subject carries out each request, and which answers one whose wait has ended.

use onceq_api::{Address, Code, Name, PeerRemoved, Problem};
use onceq_protocol::Progress;

use super::Turn;
use crate::{
    Action, Answer, Lease, ReceiptQuery, Refusable, Request, RequestId, Result, Send, Settings,
    commit::{Commit, Wait},
    consumers::{
        self,
        settle::{self, Chained},
    },
    intake::{self, Intake, producers},
    status::{self, Described},
};

impl<'a, 't> Turn<'a, 't> {
    pub(super) fn request(&mut self, id: RequestId, request: Request) -> Result {
        let answer = self.carry_out(id, request).transpose();
        self.pass_on_news()?;
        answer.map_or(Ok(()), |answer| self.commit.answer(id, answer))
    }

    /// None if the answer is to come later.
    fn carry_out(&mut self, id: RequestId, request: Request) -> Refusable<Option<Answer>> {
        let Self { commit, peers, subscriptions, queues, consumers, jobs, calls, sessions, .. } = self;
        let (done, later) = (|()| Answer::Done, |()| None);
        Ok(Some(match request {
            Request::Send(send) => Answer::Sent(self.intake().send(&send)?),
            Request::Producer { to, producer } => {
                Answer::Producer(producers::status(commit, peers, queues, &to, producer)?)
            }
            Request::EndProducer { to, producer } => {
                producers::end(commit, peers, queues, &to, producer).map(done)?
            }
            Request::Receipt(query) => return self.watch_receipt(id, query),

            Request::Receive(receive) => {
                return consumers.poll(commit, peers, queues, id, receive).map(later);
            }
            Request::Settle { queue, leases, action, error } => {
                settle::settle(commit, queues, &queue, &leases, action, error.as_deref())?
            }
            Request::AckAndSend { queue, leases, sends } => self.ack_and_send(&queue, &leases, &sends)?,
            Request::Key { to, key, is_own } => {
                Answer::Found(intake::look_up(self.intake(), &to, &key, is_own)?)
            }
            Request::Peek(peek) => Answer::Peeked(consumers::peek(commit, peers, queues, &peek)?),

            Request::Queue(address) => self.describe_queue(&address)?,
            Request::Status => {
                let (commit, all) = self.described();
                Answer::Status(status::of_node(commit, all)?)
            }
            Request::Configure { address, set, clear } => {
                queues.configure(commit, peers, &address, &set, &clear)?;
                self.describe_queue(&address)?
            }
            Request::Job(address, job) => {
                let queue = queues.at(peers, &address)?;
                return Ok(jobs.start(commit, queues, id, queue, job, None).map(later)?);
            }
            Request::JobOn(address, job, ids) => {
                let queue = queues.at(peers, &address)?;
                return Ok(jobs.start(commit, queues, id, queue, job, Some(ids)).map(later)?);
            }
            Request::SetSubscription(name, subscription) => {
                Answer::Subscription(subscriptions.set(commit, peers, name, subscription)?)
            }
            Request::Subscription(name) => Answer::Subscription(subscriptions.get(&name)?),
            Request::Subscriptions { after, max } => Answer::Subscriptions(subscriptions.page(after, max)),
            Request::Sessions { after, containing, max } => {
                Answer::Sessions(sessions.page(commit, queues, after, &containing, max)?)
            }
            Request::DeleteSession(client_id) => Answer::SessionDeleted(
                self.with_sessions(|sessions, scope| sessions.delete(scope, &client_id))?.into(),
            ),
            Request::Reload(settings) => self.reload(*settings).map(done)?,

            Request::SetPeer(name, edit) => {
                peers.set(commit, &name, edit)?;
                self.match_peers().map(done)?
            }
            Request::RemovePeer(name) => Answer::PeerRemoved(self.remove_peer(&name)?),
            Request::Invite(invite) => peers.invite(commit, invite).map(done)?,
            Request::Invites => Answer::Invites(peers.open_invites(commit)?),
            Request::RevokeInvites(name) => Answer::Revoked(peers.revoke(commit, &name)?),
            Request::Redeem { digest, key, name } => match peers.redeem(commit, &digest, key, name)? {
                true => self.match_peers().map(done)?,
                false => Answer::Done,
            },

            Request::Call(place) => return calls.place(commit, peers, id, place).map(later),
            Request::NextCall { service, wait } => {
                calls.poll(commit, id, service, wait);
                return Ok(None);
            }
            Request::GiveBack(taken) => calls.give_back(commit, peers, taken).map(done)?,
            Request::Reply(handle, result) => calls.reply(commit, peers, &handle, result).map(done)?,
        }))
    }

    fn described(&mut self) -> (&mut Commit<'a, 't>, Described<'_>) {
        let Self {
            commit, peers, subscriptions, queues, consumers, inbound, calls, sessions, summaries, ..
        } = self;
        (commit, Described { peers, subscriptions, queues, consumers, inbound, calls, sessions, summaries })
    }

    fn describe_queue(&mut self, address: &Address) -> Refusable<Answer> {
        let (commit, all) = self.described();
        Ok(Answer::Queue(status::of_queue(commit, all, address)?.into()))
    }

    fn intake(&mut self) -> Intake<'_, 'a, 't> {
        let Self { commit, peers, subscriptions, queues, keys, fans, inbound, .. } = self;
        Intake { commit, peers, subscriptions, queues, keys, fans, barriers: *inbound }
    }

    fn ack_and_send(&mut self, queue: &Name, leases: &[Lease], sends: &[Send]) -> Refusable<Answer> {
        let positions = match settle::check_chain(&mut self.commit, self.queues, queue, leases)? {
            Chained::Live(positions) => positions,
            Chained::Over(stale) => return Ok(Answer::AckedAndSent(stale, Vec::new())),
        };
        let sent = self.intake().send_all(sends)?;
        settle::act_on(&mut self.commit, self.queues, queue, &positions, Action::Ack, None)?;
        Ok(Answer::AckedAndSent(Vec::new(), sent))
    }

    fn watch_receipt(&mut self, id: RequestId, query: ReceiptQuery) -> Refusable<Option<Answer>> {
        let receipt = intake::receipt(&mut self.commit, self.peers, self.queues, query)?;
        if query.is_met_by(receipt.progress) {
            return Ok(Some(Answer::Receipt(receipt)));
        }
        if receipt.progress == Progress::Queued {
            for context in &receipt.contexts {
                self.outbound.hurry(&mut self.commit, self.peers, self.queues, *context)?;
            }
        }
        self.watchers.watch(&mut self.commit, id, query, receipt.contexts);
        Ok(None)
    }

    fn reload(&mut self, settings: Settings) -> Refusable {
        let node = &mut *self.commit.node;
        if settings.peers.contains_key(&node.record.name) {
            let detail = format!("peers.{} has this node's own name", node.record.name);
            return Err(Problem::new(Code::Invalid, detail).into());
        }
        node.settings = settings;
        self.commit.free_space = node.free_space(self.commit.disk);
        self.subscriptions.load(&mut self.commit)?;
        Ok(self.match_peers()?)
    }

    fn remove_peer(&mut self, name: &Name) -> Refusable<PeerRemoved> {
        let (peer, tickets_revoked) = self.peers.remove(&mut self.commit, name)?;
        let backlog = match peer {
            Some(peer) => self.match_peers().and_then(|()| self.queues.backlog(peer))?,
            None => 0,
        };
        Ok(onceq_common::build!(PeerRemoved { backlog: backlog, tickets_revoked: tickets_revoked }))
    }

    pub(super) fn forget_wait(&mut self, id: RequestId) {
        match self.commit.node.waits.remove(id) {
            Some(Wait::Messages(queue)) => self.consumers.forget_poll(queue, id),
            Some(Wait::Receipt(_)) => self.watchers.unwatch(&mut self.commit, id),
            Some(Wait::Call(service)) => self.calls.forget_poll(id, service),
            None => {}
        }
    }

    /// Answers those whose time is up.
    pub(super) fn end_waits(&mut self) -> Result {
        let now = self.commit.now.time;
        for id in self.commit.node.waits.take_due(now) {
            let answer = match self.commit.node.waits.get(id).cloned() {
                Some(Wait::Messages(queue)) => consumers::last_answer(&self.commit, self.queues, queue),
                Some(Wait::Receipt(query)) => Some(
                    intake::receipt(&mut self.commit, self.peers, self.queues, query).map(Answer::Receipt),
                ),
                Some(Wait::Call(_)) => Some(Ok(Answer::Taken(None))),
                None => continue,
            };
            match answer {
                Some(answer) => {
                    self.forget_wait(id);
                    self.commit.answer(id, answer)?;
                }
                None => self.commit.node.waits.end_at(id, now),
            }
        }
        Ok(())
    }
}
