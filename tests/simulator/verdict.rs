//! What must be true once faults have stopped.

use std::time::Duration;

use onceq_api::PeerState;
use onceq_daemon::engine::{Answer, Job, Peek, Receipt, ReceiptQuery, Request, Status};
use onceq_protocol::{Outcome, Progress};

use crate::{
    oracle::serial_of,
    world::{Checked, World, node_name},
};

/// Longer than any timer of the protocol, or the time that it takes to notice a dead link.
const QUIET: u64 = 15_000;
/// How long the world has to drain once faults stop.
const DRAIN_PATIENCE: u64 = 600_000;

impl World {
    fn ask(&mut self, node: usize, requests: Vec<Request>) -> Result<Vec<Option<Answer>>, String> {
        let mut others = Vec::new();
        let answers =
            self.nodes[node].ask(self.now, requests, &mut others).map_err(|error| error.to_string())?;
        self.dispatch(node, others).map(|()| answers)
    }

    pub(crate) fn status(&mut self, node: usize) -> Result<Status, String> {
        match self.ask(node, vec![Request::Status])?.pop() {
            Some(Some(Answer::Status(status))) => Ok(status),
            other => Err(format!("the status of n{node} is {other:?}")),
        }
    }

    pub(crate) fn drain(&mut self) -> Checked {
        let give_up = self.now + DRAIN_PATIENCE;
        while let Err(why) = self.is_drained() {
            if self.now >= give_up {
                return Err(format!("faults have stopped, but {why}"));
            }
            self.run_for(2000)?;
        }
        Ok(())
    }

    fn is_drained(&mut self) -> Checked {
        if self.nodes.iter().any(|node| node.engine.is_none()) || self.are_clients_busy() {
            return Err("a client never gets its answer".into());
        }
        if let Some(serial) = self.oracle.flows.iter().find_map(|flow| flow.spec.owed().next()) {
            return Err(format!("message {serial} never arrives"));
        }
        for node in 0..self.nodes.len() {
            self.run_for(0)?;
            if let Some(queue) = self.status(node)?.queues.iter().find(|queue| queue.depth > 0) {
                return Err(format!("n{node} is left with {queue:?}"));
            }
        }
        Ok(())
    }

    pub(crate) fn judge(&mut self) -> Checked {
        self.run_for(2 * QUIET)?;
        let frames = self.report.counts.get("frames").copied();
        self.run_for(QUIET)?;
        if self.report.counts.get("frames").copied() != frames {
            return Err("an idle link carries frames".into());
        }
        self.is_drained()?;
        for node in 0..self.nodes.len() {
            self.judge_receipts(node)?;
            self.judge_status(node)?;
        }
        if self.has_operations {
            self.redrive_outboxes()?;
            (0..self.nodes.len()).try_for_each(|node| self.delete_outboxes(node))?;
        }
        self.count("messages", self.oracle.records.len() as u64);
        Ok(())
    }

    /// Their dead letters must arrive after all, once and in order, unless they are too large.
    fn redrive_outboxes(&mut self) -> Checked {
        for index in 0..self.oracle.flows.len() {
            let flow = &self.oracle.flows[index];
            if flow.from == flow.to || self.oracle.had_accident(flow) {
                continue;
            }
            let (node, address) = (flow.from, flow.address());
            let peek = Peek { address: address.clone(), dead: true, from: 0, max: 10_000 };
            let Some(Some(Answer::Peeked(page))) = self.ask(node, vec![Request::Peek(peek)])?.pop() else {
                continue;
            };
            if !page.messages.is_empty() {
                self.count("redriven outboxes", 1);
                let letters = page.messages.iter().filter_map(|letter| letter.message.as_ref());
                letters.for_each(|message| self.oracle.put_again(serial_of(message)));
                self.ask(node, vec![Request::Job(address, Job::Redrive)])?;
                self.run_for(1)?;
                self.drain()?;
                self.run_for(QUIET)?;
            }
        }
        Ok(())
    }

    /// They must go, with their dead letters, and leave their receipts behind.
    fn delete_outboxes(&mut self, node: usize) -> Checked {
        let outboxes = |status: Status| status.queues.into_iter().filter(|queue| queue.address.contains('@'));
        for outbox in outboxes(self.status(node)?) {
            self.ask(node, vec![Request::Job(outbox.address.parse().unwrap(), Job::Delete)])?;
            self.run_for(1)?;
        }
        match outboxes(self.status(node)?).next() {
            Some(outbox) => Err(format!("{outbox:?} is not deleted")),
            None => self.judge_receipts(node),
        }
    }

    fn judge_receipts(&mut self, node: usize) -> Checked {
        let history = self.oracle.histories[node].clone();
        let records = &self.oracle.records;
        let is_handled =
            |serial: &&usize| records[**serial].possible.iter().any(|outcome| *outcome != Outcome::Lost);
        if let Some(serial) = history.entered.iter().find(|serial| !is_handled(serial)) {
            return Err(format!("message {serial} vanished from its queue"));
        }
        let query = |id| Request::Receipt(ReceiptQuery { id, count: 1, until: None, wait: Duration::ZERO });
        let queries = history.accepted.iter().filter_map(|serial| records[*serial].id).map(query).collect();
        for (serial, answer) in history.accepted.into_iter().zip(self.ask(node, queries)?) {
            let Some(Answer::Receipt(Receipt { progress, .. })) = answer else {
                return Err(format!("message {serial} has no receipt"));
            };
            self.oracle.receipt(serial, progress)?;
            self.count("messages in doubt", (progress == Progress::Ended(Outcome::InDoubt)).into());
            let to = self.oracle.flows[self.oracle.records[serial].flow].to;
            let is_right = match (progress, self.oracle.histories[to].ended.get(&serial)) {
                (Progress::Queued, _) => false,
                // A store that went back may have lost an outcome that it had released.
                // One that went back and then forgot a later context cannot tell what it lost of this one.
                (Progress::Delivered, _) => {
                    let id = self.oracle.records[serial].id;
                    let is_refused = id.is_some_and(|id| self.oracle.refused.contains(&id.context));
                    self.oracle.has_gone_back[node] || (self.oracle.has_gone_back[to] && is_refused)
                }
                (Progress::Ended(outcome), Some(ended)) => {
                    let record = &self.oracle.records[serial];
                    outcome == *ended
                        || self.oracle.had_accident(&self.oracle.flows[record.flow])
                        || self.oracle.may_be_redriven(record)
                }
                (Progress::Ended(_), None) => true,
            };
            if !is_right {
                return Err(format!("the receipt of message {serial} stays {progress:?}"));
            }
        }
        Ok(())
    }

    fn judge_status(&mut self, node: usize) -> Checked {
        let status = self.status(node)?;
        if let Some(queue) = status.queues.iter().find(|queue| queue.leased + queue.delayed + queue.bytes > 0)
        {
            return Err(format!("n{node} miscounts {queue:?}"));
        }
        // One range for each context, and one for each number that did not enter the queue.
        let oracle = &self.oracle;
        let inbound =
            || oracle.records.iter().enumerate().filter(|(_, record)| oracle.flows[record.flow].to == node);
        let contexts: std::collections::BTreeSet<_> =
            inbound().map(|(_, record)| record.id.map(|id| id.context)).collect();
        let skipped =
            inbound().filter(|(serial, _)| !oracle.histories[node].entered.contains(serial)).count();
        if status.barrier_entries as usize > contexts.len() + skipped {
            return Err(format!("the barriers of n{node} stay at {} entries", status.barrier_entries));
        }
        for other in (0..self.nodes.len()).filter(|other| *other != node) {
            let peer = status
                .peers
                .iter()
                .find(|peer| peer.name == node_name(other).as_str())
                .ok_or("a peer is not listed")?;
            let oracle = &self.oracle;
            let is_missing = |serial: &usize| {
                let flow = &oracle.flows[oracle.records[*serial].flow];
                [(node, other), (other, node)].contains(&(flow.from, flow.to))
                    && flow.spec.has_arrived(*serial)
                    && !oracle.histories[flow.to].entered.contains(serial)
            };
            let missing = (0..oracle.records.len()).filter(is_missing).count() as u64;
            // If both have gone back, neither may know.
            let is_knowable = !(oracle.has_gone_back[node] && oracle.has_gone_back[other]);
            // The oracle does not see a message that enters and leaves its queue in a single commit.
            let is_knowable = is_knowable && !(self.has_operations && oracle.has_gone_back.contains(&true));
            if peer.state != PeerState::Up || peer.cloned || (is_knowable && peer.missing != missing) {
                return Err(format!("n{node} sees {peer:?}, with {missing} truly missing"));
            }
            self.count("missing messages", peer.missing);
        }
        Ok(())
    }
}
