//! What must be true once faults have stopped.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_api::PeerState;
use onceq_engine::{Action, Answer, Job, Receipt, ReceiptQuery, Request, Status};

use crate::{
    names::index_of,
    node::{DAY, questions, take_answers},
    world::{Checked, World},
};

/// Longer than any timer of the protocol, or the time that it takes to notice a dead link.
pub(crate) const QUIET: u64 = 15_000;
/// How long the world has to drain once faults stop.
const DRAIN_PATIENCE: u64 = 600_000;

/// The tables that are empty once no message waits, and all is released.
const DRAINED: &[&str] = &["groups", "holds_ready", "keys_waiting", "runs_expiring", "sent_tags"];
/// All that a store may keep for ever. None grows with the queues or the messages that it has had.
pub(crate) const LASTING: &[&str] =
    &["commit_log", "lease_tags", "node", "peer_bounds", "peer_missing", "peer_overrides", "peers"];

impl World {
    pub(crate) fn ask(&mut self, node: usize, requests: Vec<Request>) -> Result<Vec<Option<Answer>>, String> {
        self.run_for(0)?;
        let count = requests.len();
        self.own_answers.clear();
        self.apply(node, questions(requests))?;
        Ok(take_answers(&mut self.own_answers, count))
    }

    pub(crate) fn status(&mut self, node: usize) -> Result<Status, String> {
        match self.ask(node, vec![Request::Status])?.pop() {
            Some(Some(Answer::Status(status))) => Ok(status),
            other => Err(format!("the status of n{node} is {other:?}")),
        }
    }

    pub(crate) fn wait_until(&mut self, mut is_done: impl FnMut(&mut Self) -> Checked) -> Checked {
        let give_up = self.now + DRAIN_PATIENCE;
        while let Err(why) = is_done(self) {
            if self.now >= give_up {
                return Err(format!("faults have stopped, but {why}"));
            }
            self.run_for(2000)?;
        }
        Ok(())
    }

    /// A node on a full disk must empty its queues with no help. Then the disk grows.
    pub(crate) fn drain_small_disks(&mut self) -> Checked {
        for node in 0..self.nodes.len() {
            if self.nodes[node].disk.left().is_none() {
                continue;
            }
            self.wait_until(|world| {
                let mut places =
                    world.oracle.flows.iter().map(|flow| &flow.to).filter(|place| place.node == node);
                match places.find(|place| world.oracle.contents(node, place).0 > 0) {
                    Some(place) => Err(format!("{place:?} does not drain on its full disk")),
                    None => {
                        world.nodes[node].engine.as_ref().map(drop).ok_or(format!("n{node} cannot start"))
                    }
                }
            })?;
            self.nodes[node].disk.limit(None);
        }
        Ok(())
    }

    pub(crate) fn drain(&mut self) -> Checked {
        self.wait_until(Self::is_drained)
    }

    fn is_drained(&mut self) -> Checked {
        if self.nodes.iter().any(|node| node.engine.is_none()) || self.are_clients_busy() {
            return Err("a client never gets its answer".into());
        }
        if let Some(serial) = self.oracle.owed() {
            return Err(format!("message {serial} never arrives"));
        }
        match (0..self.nodes.len()).find_map(|node| Some((node, self.oracle.waiting(node)?))) {
            Some((node, serial)) => {
                Err(format!("message {serial} never leaves n{node}, or has vanished there"))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn check_silence(&mut self) -> Checked {
        self.run_for(2 * QUIET)?;
        let frames = self.report.counts.get("frames").copied();
        self.run_for(QUIET)?;
        if self.report.counts.get("frames").copied() != frames {
            return Err("an idle link carries frames".into());
        }
        Ok(())
    }

    pub(crate) fn judge(&mut self) -> Checked {
        self.check_silence()?;
        self.is_drained()?;
        for node in 0..self.nodes.len() {
            self.judge_receipts(node)?;
            self.judge_status(node)?;
            self.judge_tables(node, |table| DRAINED.contains(&table))?;
        }
        self.repeat_acks()?;
        self.relink();
        self.run_for(QUIET)?;
        // Dead letters must arrive after all, once and in order, unless they are too large.
        self.run_on_all(Job::Redrive)?;
        self.drain()?;
        self.run_for(QUIET)?;
        (0..self.nodes.len()).try_for_each(|node| self.judge_receipts(node))?;
        self.count("messages", self.oracle.records.len() as u64);
        Ok(())
    }

    /// Each is done if it was done in the store's own past, and stale if it was not.
    fn repeat_acks(&mut self) -> Checked {
        for place in self.oracle.flows.iter().map(|flow| flow.to.clone()).collect::<BTreeSet<_>>() {
            let (leases, serials): (Vec<_>, Vec<_>) = self.oracle.acked_leases(&place).into_iter().unzip();
            let ack = Request::Settle {
                queue: place.queue,
                leases: leases.clone(),
                action: Action::Ack,
                error: None,
            };
            let Some(Some(Answer::Settled { stale, .. })) = self.ask(place.node, vec![ack])?.pop() else {
                return Err("a repeated ack is refused".into());
            };
            self.judge_leases(place.node, &leases, &serials, Action::Ack, &stale)?;
        }
        Ok(())
    }

    /// With every queue deleted, and time enough to forget, nothing may be left of them.
    pub(crate) fn judge_bounds(&mut self) -> Checked {
        self.dismiss_clients();
        self.run_for(2 * QUIET)?;
        self.run_on_all(Job::Delete)?;
        self.run_for(QUIET)?;
        for node in 0..self.nodes.len() {
            self.judge_receipts(node)?;
            self.judge_tables(node, |table| ["barriers", "contexts", "queues"].contains(&table))?;
        }
        self.run_for(63 * DAY)?;
        for node in 0..self.nodes.len() {
            self.judge_tables(node, |table| !LASTING.contains(&table))?;
        }
        Ok(())
    }

    /// A context whose last AckAck was lost, or whose outcomes another copy released, is finished by the next link.
    pub(crate) fn relink(&mut self) {
        for node in 0..self.nodes.len() {
            self.network.links_of(node).into_iter().for_each(|link| self.hang_up(node, link));
        }
    }

    pub(crate) fn judge_tables(&mut self, node: usize, must_be_empty: impl Fn(&str) -> bool) -> Checked {
        let engine = self.nodes[node].engine.as_mut().expect("it is running");
        let sizes = engine.sizes().map_err(|error| error.to_string())?;
        self.count_tables(&sizes);
        let left: BTreeMap<_, _> =
            sizes.iter().filter(|(table, rows)| **rows > 0 && must_be_empty(table)).collect();
        if left.is_empty() { Ok(()) } else { Err(format!("n{node} is left with the rows {left:?}")) }
    }

    pub(crate) fn run_on_all(&mut self, job: Job) -> Checked {
        for node in 0..self.nodes.len() {
            for queue in
                self.status(node)?.queues.into_iter().filter(|queue| job == Job::Delete || queue.dead > 0)
            {
                let address: onceq_api::Address = queue.address.parse().unwrap();
                self.ask(node, vec![Request::Job(address.clone(), job)])?;
                self.run_for(1)?;
                if self.mesh.is_none() {
                    self.oracle.job_done(node, &address, job)?;
                }
            }
        }
        Ok(())
    }

    fn judge_receipts(&mut self, node: usize) -> Checked {
        let given: Vec<_> = self.oracle.given(node).collect();
        let query = |(_, id): &(_, _)| {
            Request::Receipt(ReceiptQuery { id: *id, count: 1, until: None, wait: Duration::ZERO })
        };
        let answers = self.ask(node, given.iter().map(query).collect())?;
        for (message, answer) in given.into_iter().zip(answers) {
            match answer {
                Some(Answer::Receipt(Receipt { progress, .. })) => {
                    self.oracle.receipt(node, message, progress, true)?
                }
                _ => return Err(format!("message {} has no receipt", message.0)),
            }
        }
        Ok(())
    }

    fn judge_status(&mut self, node: usize) -> Checked {
        let status = self.status(node)?;
        for queue in &status.queues {
            let contents =
                self.oracle.contents(node, &self.oracle.place(node, &queue.address.parse().unwrap()));
            if queue.leased + queue.delayed + queue.bytes > 0 || (queue.depth, queue.dead) != contents {
                return Err(format!(
                    "n{node} should have {contents:?} messages and dead letters in {queue:?}"
                ));
            }
        }
        if status.peers.len() + 1 != self.identities.len() {
            return Err(format!("n{node} lists the peers {:?}", status.peers));
        }
        for peer in &status.peers {
            let missing = self.oracle.missing(node, index_of(&peer.name));
            if peer.state != PeerState::Up || peer.cloned || !missing.contains(&peer.missing) {
                return Err(format!("n{node} sees {peer:?}, with {missing:?} truly missing"));
            }
            self.count("missing messages", peer.missing);
        }
        Ok(())
    }
}
