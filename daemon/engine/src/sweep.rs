//! Forgetting what has been kept for long enough.

use onceq_store::{
    Txn,
    records::{Expiry, Uptime},
    tables::{EXPIRIES, HOLDS_DUE, RUNS_EXPIRING},
};

use super::{Result, state::Timer, turn::Turn};

/// The most expiries in one turn. With more, the next turn follows at once.
const EXPIRIES_PER_TURN: usize = 64;
/// Sweeps happen on multiples of this, so that expiries which fall close together share a commit.
const SWEEP_MILLIS: u64 = 1000;

/// Arranges for `expiry` to be looked at, and returns the key of its row.
pub(super) fn schedule(txn: &mut Txn<'_>, when: Uptime, expiry: &Expiry) -> Result<(Uptime, u64)> {
    let key = (when, txn.serial());
    txn.put(EXPIRIES, &key, expiry)?;
    Ok(key)
}

impl Turn<'_, '_> {
    pub(super) fn sweep(&mut self) -> Result {
        for (key, expiry) in self.txn.scan(EXPIRIES, ..=(self.now.uptime, u64::MAX), EXPIRIES_PER_TURN)? {
            if self.budget.is_spent(self.txn) {
                return Ok(());
            }
            self.txn.remove(EXPIRIES, &key)?;
            match expiry {
                Expiry::Receipts(context) => self.expire_receipts(context)?,
                Expiry::Barrier(peer, queue, context) => self.expire_barrier((peer, queue, context))?,
                Expiry::Inflow(peer, queue) => self.expire_inflow(peer, queue)?,
                Expiry::WaitingKeys(peer, queue, context, numbers) => {
                    self.expire_waiting_keys((peer, queue, context), numbers)?
                }
                Expiry::Producer(queue, name) => self.expire_producer(queue, name)?,
                Expiry::Invite(digest) => self.expire_invite(&digest)?,
                Expiry::OldKeys(queue, scope, keys) => self.expire_old_keys(queue, scope, keys)?,
            }
        }
        self.expire_keys()
    }

    /// Sets the timers for the first deadlines on disk.
    pub(super) fn arm_stored_timers(&mut self) -> Result {
        match self.txn.first_key(HOLDS_DUE)? {
            Some((due, ..)) => self.state.timers.set(Timer::Holds, due),
            None => self.state.timers.clear(&Timer::Holds),
        }
        match self.txn.first_key(RUNS_EXPIRING)? {
            Some((due, ..)) => self.state.timers.set(Timer::Ttl, due),
            None => self.state.timers.clear(&Timer::Ttl),
        }
        let (expiry, keys) = (self.txn.first_key(EXPIRIES)?, self.state.keys.next_due(self.txn)?);
        match expiry.map(|(due, _)| due).into_iter().chain(keys).min() {
            Some(Uptime(due)) => {
                let rounded = Uptime(due.checked_next_multiple_of(SWEEP_MILLIS).unwrap_or(u64::MAX));
                self.state.timers.set(Timer::Sweep, self.state.clock.time_at(rounded));
            }
            None => self.state.timers.clear(&Timer::Sweep),
        }
        Ok(())
    }
}
