//! Which subject acts on each timer, and on each expiry that is stored.

use onceq_store::{
    records::{Expiry, Uptime},
    tables::{EXPIRIES, HOLDS_DUE, REVISIONS_DUE, RUNS_EXPIRING},
};

use super::Turn;
use crate::{
    Result,
    commit::Timer,
    consumers::settle,
    inbound,
    intake::{Evidence, expire_scope, producers},
};

/// The most expiries in one turn. With more, the next turn follows at once.
const EXPIRIES_PER_TURN: usize = 64;
/// Sweeps happen on multiples of this, so that expiries which fall close together share a commit.
const SWEEP_MILLIS: u64 = 1000;

impl Turn<'_, '_> {
    pub(super) fn fire_timers(&mut self) -> Result {
        for timer in self.commit.node.timers.take_due(self.commit.now.time) {
            self.commit.begin_phase();
            self.fire(timer)?;
            self.pass_on_news()?;
        }
        Ok(())
    }

    fn fire(&mut self, timer: Timer) -> Result {
        let Self {
            commit,
            peers,
            queues,
            watchers,
            outbound,
            inbound,
            calls,
            upkeep,
            revisions,
            summaries,
            ..
        } = self;
        match timer {
            Timer::Holds => settle::end_holds(commit, queues),
            Timer::Ttl => queues.expire_messages(commit),
            Timer::Sweep => self.sweep(),
            Timer::Serve(queue) => queues.wake(queue),
            Timer::Probe(outbox) => outbound.probe_again(commit, peers, queues, outbox),
            Timer::Repeat(peer, queue) => inbound.ack_again(commit, peer, queue),
            Timer::Silence(peer) => self.ping_silent(peer),
            Timer::Watched(context) => watchers.ping_destination(commit, peers, queues, context),
            Timer::Handover(peer) => {
                self.close_links(self.peers.routed_links(peer)?, "the peer has restarted")
            }
            Timer::Calls(node) => calls.fire(commit, peers, node),
            Timer::Summary(peer) => summaries.tell(commit, peers, queues, peer),
            Timer::Revisions(peer) => revisions.send(commit, peers, peer),
            Timer::Session(id) => self.with_sessions(|sessions, scope| sessions.fire(scope, id)),
            Timer::Backlogs => self.with_sessions(|sessions, scope| sessions.end_stalled(scope)),
            Timer::Clean => upkeep.clean(commit),
            Timer::Scrub => upkeep.scrub(commit, queues),
        }
    }

    /// Forgets what has been kept for long enough.
    fn sweep(&mut self) -> Result {
        let Self { commit, peers, subscriptions, queues, keys, fans, inbound, .. } = self;
        for (key, expiry) in commit.txn.scan(EXPIRIES, ..=(commit.now.uptime, u64::MAX), EXPIRIES_PER_TURN)? {
            if commit.is_spent() {
                return Ok(());
            }
            commit.txn.remove(EXPIRIES, &key)?;
            match expiry {
                Expiry::Receipts(context) => queues.expire_receipts(commit, context)?,
                Expiry::Barrier(peer, queue, context) => {
                    inbound.expire_barrier(commit, (peer, queue, context))?
                }
                Expiry::Fan(context) => fans.expire(commit, queues, context)?,
                Expiry::KeyScope(space, scope) => expire_scope(commit, space, scope)?,
                Expiry::Revision(peer, serial) => commit.txn.remove(REVISIONS_DUE, &(peer, serial))?,
                Expiry::Retained(topic) => subscriptions.retained.remove(commit, &topic)?,
                Expiry::Arrivals(id) => inbound::expire_arrivals(commit, id)?,
                Expiry::Inflow(peer, queue) => inbound.expire_inflow(commit, peer, queue)?,
                Expiry::WaitingKeys(peer, queue, context, numbers) => {
                    keys.expire_waiting(commit, *inbound, (peer, queue, context), numbers)?
                }
                Expiry::Producer(queue, name) => producers::expire(commit, queue, name)?,
                Expiry::Invite(digest) => peers.expire_invite(commit, &digest)?,
                Expiry::OldKeys(queue, scope, old) => {
                    keys.expire_old(commit, Evidence { queues, barriers: *inbound }, queue, scope, old)?
                }
            }
        }
        keys.expire(commit, Evidence { queues, barriers: *inbound })
    }

    /// Sets the timers for the first deadlines on disk.
    pub(super) fn arm_stored_timers(&mut self) -> Result {
        let Self { commit, keys, .. } = self;
        match commit.txn.first_key(HOLDS_DUE)? {
            Some((due, ..)) => commit.node.timers.set(Timer::Holds, due),
            None => commit.node.timers.clear(&Timer::Holds),
        }
        match commit.txn.first_key(RUNS_EXPIRING)? {
            Some((due, ..)) => commit.node.timers.set(Timer::Ttl, due),
            None => commit.node.timers.clear(&Timer::Ttl),
        }
        let (expiry, keys) = (commit.txn.first_key(EXPIRIES)?, keys.next_due(commit)?);
        match expiry.map(|(due, _)| due).into_iter().chain(keys).min() {
            Some(Uptime(due)) => {
                let rounded = Uptime(due.checked_next_multiple_of(SWEEP_MILLIS).unwrap_or(u64::MAX));
                commit.node.timers.set(Timer::Sweep, commit.node.clock.time_at(rounded));
            }
            None => commit.node.timers.clear(&Timer::Sweep),
        }
        Ok(())
    }
}
