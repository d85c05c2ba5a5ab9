//! Judging the answers that clients get, by what the store that gave them knows.

use onceq_api::Address;
use onceq_engine::{Accepted, Delivery, Job, Lease, Request};
use onceq_protocol::Outcome;

use super::{Oracle, Place, Serial, require, serial_of};
use crate::{names::index_of, world::Checked};

impl Oracle {
    pub(crate) fn place(&self, node: usize, address: &Address) -> Place {
        let node = address.node.as_ref().map_or(self.machines[node].identity, |name| index_of(name.as_str()));
        Place { node, queue: address.queue.clone() }
    }

    /// A node is about to take a request.
    pub(crate) fn note_order(&mut self, node: usize, request: &Request) {
        let (address, job) = match request {
            Request::Job(address, job) => (address, Some(*job)),
            Request::Configure { address, set, .. } if set.texts().any(|(name, _)| name == "key_scope") => {
                (address, None)
            }
            _ => return,
        };
        let (place, now) = (self.place(node, address), Some(self.now));
        let orders = self.machines[node].history.orders.entry(place).or_default();
        match job {
            Some(Job::Purge) => orders.purge = now,
            Some(Job::PurgeDead) => orders.purge_dead = now,
            Some(Job::Redrive) => orders.redrive = now,
            Some(Job::Delete) => {
                (orders.purge, orders.purge_dead, orders.delete, orders.forget) = (now, now, now, now)
            }
            None => orders.forget = now,
        }
    }

    /// All that was there when the job began must have been dealt with.
    pub(crate) fn job_done(&mut self, node: usize, address: &Address, job: Job) -> Checked {
        let place = self.place(node, address);
        let is_limited = self.max_depth.is_some() && place.node == node;
        let history = &mut self.machines[node].history;
        let orders = history.orders.entry(place.clone()).or_default();
        let (messages, dead) = match job {
            Job::Purge => (orders.purge, None),
            Job::PurgeDead => (None, orders.purge_dead),
            Job::Redrive => (None, orders.redrive.filter(|_| !is_limited)),
            Job::Delete => (orders.delete, orders.delete),
        };
        if job == Job::Delete {
            orders.deleted = orders.delete.map(|began| (began, self.now));
        }
        for queue in history.queues.values().filter(|queue| queue.place == place) {
            let left = queue.stays.values().find(|stay| Some(stay.since) < messages);
            if let Some(stay) = left.or(queue.dead.iter().find(|letter| Some(letter.since) < dead)) {
                return Err(format!("message {} is left by a {job:?}", self.acceptances[stay.nth].serial));
            }
        }
        Ok(())
    }

    pub(crate) fn sent(&mut self, node: usize, serial: Serial, answer: Accepted) -> Checked {
        let history = &self.machines[node].history;
        let is_meant = |nth: &&usize| answer.id.is_none_or(|id| self.acceptances[**nth].id == id);
        let nth = *history
            .accepted
            .get(&serial)
            .into_iter()
            .flatten()
            .rfind(is_meant)
            .ok_or(format!("message {serial} is answered with {answer:?}, but is not stored"))?;
        let (at, orders) = (self.acceptances[nth].at, history.orders(&self.flow(nth).to));
        let is_deleted = orders.deleted.is_some_and(|(began, done)| at < began && done < self.now);
        let is_lost =
            answer.id.is_some() && history.called_lost.get(&nth).is_some_and(|since| *since < self.now);
        require(answer.duplicate || at == self.now, serial, "is called new, but is not")?;
        require(!is_deleted, serial, "is called a duplicate after a delete")?;
        require(!is_lost, serial, "is called a duplicate of a lost message")?;
        answer.duplicate.then(|| self.see("repeated sends"));
        Ok(())
    }

    pub(crate) fn handed_out(&mut self, node: usize, delivery: &Delivery) -> Checked {
        let (serial, history) = (serial_of(&delivery.message), &self.machines[node].history);
        let mut stays = history.queues.values().flat_map(|queue| queue.stays.values());
        let stay = stays.find(|stay| stay.lease == Some(delivery.lease)).ok_or("a lease holds no message")?;
        let is_same = self.acceptances[stay.nth].serial == serial
            && delivery.message.body() == self.records[serial].message.body()
            && stay.id == delivery.id
            && index_of(delivery.from.as_str()) == self.ends(stay.nth)[0].identity;
        require(is_same, serial, "is not what entered the queue")
    }

    pub(crate) fn note_wish(&mut self, lease: Lease, serial: Serial, outcome: Outcome) {
        self.wishes.insert((lease, serial, outcome));
    }

    /// Every lease of this queue that a consumer has ever acked.
    pub(crate) fn acked_leases(&self, place: &Place) -> Vec<(Lease, Serial)> {
        let is_here = |serial: Serial| self.flows[self.records[serial].flow].to == *place;
        let acks =
            self.wishes.iter().filter(|(_, serial, wish)| *wish == Outcome::Consumed && is_here(*serial));
        acks.map(|(lease, serial, _)| (*lease, *serial)).collect()
    }

    /// A consumer has asked for its lease to end in `outcome`, and has been told whether it is stale.
    pub(crate) fn settled(
        &mut self,
        node: usize,
        (lease, serial): (Lease, Serial),
        outcome: Outcome,
        is_stale: bool,
    ) -> Checked {
        let machine = &self.machines[node];
        let done = machine.history.settled.get(&(lease, serial)).filter(|(ending, _)| *ending == outcome);
        let deleted = machine.history.orders(&self.flows[self.records[serial].flow].to).delete;
        match (done, is_stale) {
            (None, false) => {
                return Err(format!(
                    "message {serial} is called {outcome:?} under a lease that did no such thing"
                ));
            }
            (Some(_), true) if deleted.is_none() && !machine.forgets_leases => {
                return Err(format!("message {serial} is {outcome:?}, but its lease is called stale"));
            }
            (None, true)
                if !machine.history.accepted.contains_key(&serial) && !self.has_entered(node, serial) =>
            {
                self.see("leases from before a restore")
            }
            (_, true) => self.see("stale leases"),
            (Some(_), false) => {}
        }
        Ok(())
    }

    fn has_entered(&self, node: usize, serial: Serial) -> bool {
        self.records[serial]
            .acceptances
            .iter()
            .any(|nth| self.machines[node].history.entered.contains_key(nth))
    }

    /// The depth and the dead letters of a queue or outbox.
    pub(crate) fn contents(&self, node: usize, place: &Place) -> (u64, u64) {
        let queues = self.machines[node].history.queues.values().filter(|queue| queue.place == *place);
        queues.fold((0, 0), |sum, queue| (sum.0 + queue.stays.len() as u64, sum.1 + queue.dead.len() as u64))
    }

    /// A message that is still in a queue or an outbox.
    pub(crate) fn waiting(&self, node: usize) -> Option<Serial> {
        let mut stays = self.machines[node].history.queues.values().flat_map(|queue| queue.stays.values());
        stays.next().map(|stay| self.acceptances[stay.nth].serial)
    }

    /// For a node that has no work in hand. Only the first `credit` of an outbox may outstay their ttl.
    pub(crate) fn check_expiries(&self, node: usize, credit: u64) -> Checked {
        let machine = &self.machines[node];
        for queue in machine.history.queues.values().filter(|_| machine.is_clock_true) {
            let Some(first) = queue.unacked.keys().next() else { continue };
            for (_, stay) in queue.stays.range(first + credit..) {
                let acceptance = &self.acceptances[stay.nth];
                let is_overdue = acceptance.timing.ttl.is_some_and(|ttl| self.now > acceptance.at + ttl);
                require(!is_overdue, acceptance.serial, "stays in its outbox after its ttl")?;
            }
        }
        Ok(())
    }
}
