//! Judging what a commit did to each message.

use onceq_api::Name;
use onceq_engine::{Lease, trace::Event};
use onceq_protocol::{Message, MessageId, Outcome, Parts, Progress, RangeSet, Timing};

use super::{Acceptance, Nth, Oracle, Queue, Serial, Stay, require, serial_of};
use crate::world::Checked;

impl Oracle {
    pub(crate) fn observe(&mut self, node: usize, event: Event) -> Checked {
        match event {
            Event::Recovered { .. } => Ok(()),
            Event::Appended { queue, name, position, id, message, .. } => {
                self.appended(node, (queue, name.queue), position, id, &message)
            }
            Event::Leased { queue, position, lease } => self.leased(node, queue, position, lease),
            Event::Removed { queue, positions, outcome, is_kept } => positions
                .ranges()
                .flatten()
                .try_for_each(|at| self.removed(node, queue, at, outcome, is_kept)),
            Event::Acked { queue, positions, undelivered } => {
                positions.into_iter().try_for_each(|at| self.acked(node, queue, at, &undelivered))
            }
            Event::DeadPurged { queue, count } => (0..count).try_for_each(|_| {
                let letter =
                    self.queue(node, queue).dead.pop_front().ok_or("a dead letter came from nowhere")?;
                let orders = self.machines[node].history.orders(&self.flow(letter.nth).to);
                let serial = self.acceptances[letter.nth].serial;
                require(
                    orders.purge_dead >= Some(letter.since),
                    serial,
                    "is purged unasked from the dead letters",
                )
            }),
        }
    }

    fn queue(&mut self, node: usize, id: u64) -> &mut Queue {
        self.machines[node].history.queues.get_mut(&id).expect("a message was appended to it")
    }

    fn appended(
        &mut self,
        node: usize,
        queue: (u64, Name),
        position: u64,
        id: MessageId,
        message: &Message,
    ) -> Checked {
        let ((queue, name), serial) = (queue, serial_of(message));
        let (record, parts) = (&self.records[serial], message.parts());
        let (request, flow) = (parts.sent_at, &self.flows[record.flow]);
        require(Parts { sent_at: 0, ..parts } == record.message.parts(), serial, "has changed on its way")?;
        let [from, here] = [flow.from, node].map(|node| self.machines[node].identity);
        let (is_sender, is_destination) = (here == from, here == flow.to.node);
        require(name == flow.to.queue && (is_sender || is_destination), serial, "is in the wrong queue")?;
        let empty =
            || Queue { place: flow.to.clone(), stays: [].into(), unacked: [].into(), dead: [].into() };
        let place = self.machines[node].history.queues.entry(queue).or_insert_with(empty).place.clone();
        require(place == flow.to, serial, "is in the wrong outbox")?;

        let is_this =
            |nth: Nth| (self.acceptances[nth].serial, self.acceptances[nth].request) == (serial, request);
        let history = &self.machines[node].history;
        let is_redrive = history.queues[&queue].dead.front().is_some_and(|letter| {
            is_this(letter.nth)
                && history.orders(&place).redrive >= Some(letter.since)
                && (!is_destination || letter.id == id)
        });
        let letter = is_redrive.then(|| self.queue(node, queue).dead.pop_front()).flatten();
        let nth = match &letter {
            Some(letter) if is_destination => letter.nth,
            _ if is_sender => self.accept(node, serial, id, request, is_redrive)?,
            _ => self.identify(serial, id, request)?,
        };
        match letter {
            Some(_) if is_destination => self.acceptances[nth].revisions.push(Progress::Delivered),
            Some(letter) => self.acceptances[letter.nth].successors.push(nth),
            None => {}
        }
        match (is_destination, is_redrive) {
            (true, true) => self.see("redriven messages"),
            (true, false) => self.arrive(node, nth, id)?,
            (false, _) => drop(self.queue(node, queue).unacked.insert(position, nth)),
        }
        let stay = Stay { nth, id, since: self.now, is_first: !(is_destination && is_redrive), lease: None };
        let most = self.max_depth.filter(|_| is_destination && name.as_str() != "c").unwrap_or(u64::MAX);
        let stays = &mut self.queue(node, queue).stays;
        stays.insert(position, stay);
        require(stays.len() as u64 <= most, serial, "takes its queue over max_depth")
    }

    fn accept(
        &mut self,
        node: usize,
        serial: Serial,
        id: MessageId,
        request: u64,
        is_redriven: bool,
    ) -> Result<Nth, String> {
        let (machine, record) = (&self.machines[node], &self.records[serial]);
        let mut earlier =
            machine.history.accepted.get(&serial).into_iter().flatten().map(|nth| &self.acceptances[*nth]);
        let is_lost = earlier.clone().any(|earlier| earlier.is_forgotten);
        let cause = match earlier.rfind(|earlier| !earlier.is_redriven) {
            _ if is_redriven => Some("redriven outboxes"),
            None if record.acceptances.is_empty() => None,
            None => Some("sends repeated after a restore"),
            Some(last) if machine.history.orders(&self.flows[record.flow].to).forget >= Some(last.at) => {
                Some("sends repeated after a delete")
            }
            Some(_) if is_lost => Some("lost messages sent again"),
            Some(last) if self.now >= last.at.saturating_add(machine.remembers) => {
                Some("sends repeated too late")
            }
            Some(_) => return Err(format!("message {serial} is accepted twice")),
        };
        let is_used_id = self.acceptances.iter().any(|other| other.id == id);
        let is_new_id = machine.is_reverted || !is_used_id;
        let timing = if is_redriven { Timing::default() } else { record.timing };
        let (nth, may_be_passed) =
            (self.acceptances.len(), timing.ttl.is_some() || record.is_too_large || is_used_id);
        let twins = if record.message.key().is_some() { record.acceptances.clone() } else { Vec::new() };
        let is_elsewhere = self.flows[record.flow].from != node;
        cause.into_iter().for_each(|cause| self.see(cause));
        let history = &mut self.machines[node].history;
        require(history.given_ids.insert(id) && is_new_id, serial, "is given the id of another")?;
        history.accepted.entry(serial).or_default().push(nth);
        self.records[serial].acceptances.push(nth);
        self.acceptances.push(Acceptance {
            serial,
            id,
            request,
            at: self.now,
            is_redriven,
            timing,
            arrivals: 0,
            returns: 0,
            outboxes_forgotten: 0,
            endings: [].into(),
            revisions: Vec::new(),
            successors: Vec::new(),
            withdrawals: [].into(),
            is_denied: false,
            is_copied: false,
            is_forgotten: false,
            is_verdict_lost: false,
            may_stay_delivered: false,
        });
        let spec = self.spec(nth);
        spec.put(nth);
        // Whether each of these did have cause to stay away is judged by its receipt.
        let own = (may_be_passed || !twins.is_empty()).then_some(nth);
        twins.into_iter().chain(own).for_each(|nth| spec.permit_withdrawal(nth));
        if is_elsewhere {
            spec.abandon(nth);
        }
        Ok(nth)
    }

    /// Only a sender that has been reverted may change an id, and then keeps its context's stamp.
    fn identify(&mut self, serial: Serial, id: MessageId, request: u64) -> Result<Nth, String> {
        let all = || {
            self.records[serial]
                .acceptances
                .iter()
                .copied()
                .filter(|nth| self.acceptances[*nth].request == request)
        };
        if let Some(nth) = all().rfind(|nth| self.acceptances[*nth].id == id) {
            return Ok(nth);
        }
        let is_forked = |nth: &Nth| {
            self.ends(*nth)[0].is_reverted && self.acceptances[*nth].id.context.stamp == id.context.stamp
        };
        let has_entered = |nth: &Nth| self.ends(*nth)[1].history.entered.contains_key(nth);
        let forked = all()
            .filter(is_forked)
            .min_by_key(|nth| (has_entered(nth), !self.flow(*nth).spec.is_queued(*nth)));
        self.see("messages that arrive under a new id");
        forked.ok_or(format!("message {serial} arrives as {id}, which it was never given"))
    }

    fn arrive(&mut self, node: usize, nth: Nth, id: MessageId) -> Checked {
        let (machine, acceptance, record) = (&self.machines[node], &self.acceptances[nth], self.record(nth));
        let (history, serial, flow) = (&machine.history, acceptance.serial, self.flow(nth));
        let is_renamed = |(first, _): &(MessageId, _)| *first != id && self.may_fork_differently(nth);
        require(history.entered.get(&nth).is_none_or(is_renamed), serial, "arrives twice")?;
        require(!record.is_too_large, serial, "arrives though it is too large")?;
        // A destination that has lost its verdict on a repeat judges a late frame afresh, by its keys as they are now.
        let is_judged_again =
            acceptance.is_verdict_lost && acceptance.withdrawals.contains(&Outcome::Duplicate);
        let may_arrive = !acceptance.is_denied || acceptance.is_copied || is_judged_again;
        require(may_arrive, serial, "arrives after its sender denied it")?;
        let shares_id =
            self.ends(nth)[0].is_reverted && history.entered.values().any(|(other, _)| *other == id);
        require(!shares_id, serial, "arrives under the id of another")?;
        let twins = record.acceptances.iter().filter_map(|twin| Some((history.entered.get(twin)?.1, *twin)));
        if let Some((since, twin)) =
            twins.max().filter(|_| record.message.key().is_some() && flow.from != node)
        {
            let mut stays = history.queues.values().flat_map(|queue| queue.stays.values());
            let has_lapsed = self.now >= since.saturating_add(machine.remembers)
                && !stays.any(|stay| stay.nth == twin && stay.is_first);
            let is_forgotten = history.orders(&flow.to).forget >= Some(since);
            require(has_lapsed || is_forgotten, serial, "arrives again under a key that stands")?;
        }
        // One copy of its sender may have withdrawn it, and gone on, while another had yet to send it.
        if acceptance.is_copied && !flow.spec.is_queued(nth) {
            self.spec(nth).unget(nth);
        }
        self.spec(nth).get(nth).map_err(|violation| format!("message {serial}: acceptance {violation}"))?;
        self.acceptances[nth].returns += u64::from(self.ends(nth)[0].history.forwarded.contains(&nth));
        self.acceptances[nth].arrivals += 1;
        self.machines[node].history.entered.insert(nth, (id, self.now));
        Ok(())
    }

    fn leased(&mut self, node: usize, id: u64, position: u64, lease: Lease) -> Checked {
        let queue = &self.machines[node].history.queues[&id];
        let stay = queue.stays.get(&position).ok_or("a message is handed out after its end")?;
        let (acceptance, group) = (&self.acceptances[stay.nth], self.record(stay.nth).message.group());
        let is_ahead =
            |(_, other): (_, &Stay)| group.is_some() && self.record(other.nth).message.group() == group;
        let delay = acceptance.timing.delay.filter(|_| stay.is_first).unwrap_or(0);
        let most = self.max_attempts.filter(|_| queue.place.queue.as_str() != "c").unwrap_or(u32::MAX);
        let next_attempt = stay.lease.map_or(1, |last| last.attempt() + 1);
        for (holds, otherwise) in [
            (
                !queue.stays.range(..position).any(is_ahead),
                "is handed out before an earlier one of its group is done",
            ),
            (self.may_be_older_than(stay.nth, delay), "is handed out before its delay is over"),
            (lease.attempt() <= most.min(next_attempt), "is handed out with too high an attempt"),
        ] {
            require(holds, acceptance.serial, otherwise)?;
        }
        self.queue(node, id).stays.entry(position).and_modify(|stay| stay.lease = Some(lease));
        Ok(())
    }

    fn removed(&mut self, node: usize, id: u64, position: u64, outcome: Outcome, is_kept: bool) -> Checked {
        let stay = self.queue(node, id).stays.remove(&position).ok_or("a message ends twice")?;
        let (nth, serial) = (stay.nth, self.acceptances[stay.nth].serial);
        let is_outbox = self.flow(nth).to.node != node;
        require(
            self.has_cause(node, &stay, outcome, is_outbox),
            serial,
            &format!("is {outcome:?} with no cause"),
        )?;
        let must_keep = matches!(
            outcome,
            Outcome::Rejected | Outcome::MaxAttempts | Outcome::TooLarge | Outcome::InDoubt
        );
        require(is_kept == must_keep || outcome == Outcome::Expired, serial, "is wrongly kept or dropped")?;
        if is_kept {
            let letter = Stay { since: self.now, ..stay.clone() };
            self.queue(node, id).dead.push_back(letter);
        }
        if let Some(lease) = stay.lease {
            self.machines[node].history.settled.insert((lease, serial), (outcome, self.now));
        }
        if !is_outbox {
            self.acceptances[nth].endings.extend(stay.is_first.then_some(outcome));
            self.acceptances[nth].revisions.extend((!stay.is_first).then_some(Progress::Ended(outcome)));
            return Ok(());
        }
        self.acceptances[nth].withdrawals.insert(outcome);
        self.spec(nth).permit_withdrawal(nth);
        match outcome {
            Outcome::InDoubt => self.spec(nth).abandon(nth),
            // It may have arrived first, and only its receipt will tell.
            Outcome::Purged => {}
            _ => self.deny(nth)?,
        }
        Ok(())
    }

    fn has_cause(&self, node: usize, stay: &Stay, outcome: Outcome, is_outbox: bool) -> bool {
        let (nth, acceptance) = (stay.nth, &self.acceptances[stay.nth]);
        // A copy of the sender hears from the destination what another copy withdrew.
        let is_hearsay = is_outbox && acceptance.is_copied && acceptance.withdrawals.contains(&outcome);
        match outcome {
            Outcome::Consumed | Outcome::Rejected => {
                stay.lease.is_some_and(|lease| self.wishes.contains(&(lease, acceptance.serial, outcome)))
            }
            Outcome::MaxAttempts => {
                stay.lease.zip(self.max_attempts).is_some_and(|(lease, most)| lease.attempt() >= most)
            }
            Outcome::Expired => {
                stay.is_first && acceptance.timing.ttl.is_some_and(|ttl| self.may_be_older_than(nth, ttl))
            }
            Outcome::Purged => {
                is_hearsay || self.machines[node].history.orders(&self.flow(nth).to).purge >= Some(stay.since)
            }
            Outcome::TooLarge => self.record(nth).is_too_large,
            Outcome::Duplicate => self.has_twin(nth),
            Outcome::InDoubt => self.may_be_in_doubt(nth),
            _ => false,
        }
    }

    fn acked(&mut self, node: usize, id: u64, position: u64, undelivered: &RangeSet) -> Checked {
        let queue = self.queue(node, id);
        let nth = queue.unacked.remove(&position).ok_or("more is acked than is in an outbox")?;
        queue.stays.remove(&position);
        if undelivered.contains(position) {
            return Ok(());
        }
        self.machines[node].history.forwarded.insert(nth);
        let acceptance = &self.acceptances[nth];
        require(
            acceptance.has_arrived(),
            acceptance.serial,
            "leaves its outbox as delivered, but has not arrived",
        )
    }
}
