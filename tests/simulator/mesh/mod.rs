//! Seeds with a random network, across which messages are routed, fanned out and published.
//!
//! The machines, the links, the faults and the calls are those of the other seeds. The clients and the oracle are not.

mod clients;
mod oracle;
mod plan;
mod receipts;

use std::{collections::BTreeMap, time::Duration};

use clients::Client;
use onceq_api::{Address, PeerState};
use onceq_engine::{Answer, Job, ReceiptQuery, Request, RequestId, trace};
pub(crate) use oracle::History;
use oracle::Oracle;
use plan::Plan;

use crate::{
    node::{DAY, Time},
    verdict::{LASTING, QUIET},
    world::{Checked, Event, World},
};

/// The tables that are empty once no message waits, and all is released.
const DRAINED: &[&str] = &["copies_left", "groups", "holds_ready", "relays", "runs_expiring", "sent_tags"];

pub(crate) struct Mesh {
    pub(crate) oracle: Oracle,
    clients: Vec<Client>,
    /// The client that waits for each answer.
    asked: BTreeMap<RequestId, usize>,
}

impl Mesh {
    /// What `from` calls a queue or service on `to`.
    pub(crate) fn address(&self, name: &str, from: usize, to: usize) -> Address {
        plan::address(name, &self.oracle.plan.way(from, to))
    }

    pub(crate) fn observe(
        &mut self,
        node: usize,
        time: Time,
        are_clocks_true: bool,
        events: Vec<trace::Event>,
    ) -> Checked {
        (self.oracle.now, self.oracle.are_clocks_true) = (time, are_clocks_true);
        events.into_iter().try_for_each(|event| self.oracle.observe(node, event))
    }

    pub(crate) fn note_order(&mut self, node: usize, now: Time, request: &Request) {
        if let Request::Job(address, Job::Purge | Job::Delete) = request {
            self.oracle.note_purge(node, &address.queue, now);
        }
    }

    /// A node has crashed. Returns the clients that were waiting for it.
    pub(crate) fn break_requests(&mut self, node: usize) -> Vec<usize> {
        let is_there = |client: usize| self.clients.get(client).is_some_and(|client| client.node == node);
        self.asked.extract_if(.., |_, client| is_there(*client)).map(|(_, client)| client).collect()
    }
}

impl World {
    pub(crate) fn begin_mesh(&mut self) {
        let plan = Plan::new(self.nodes.len(), &mut self.random);
        for (node, machine) in self.nodes.iter_mut().enumerate() {
            plan.configure(node, &mut machine.settings, &mut self.random);
        }
        let size_limits = self.nodes.iter().map(|node| node.settings.max_message_size).collect();
        let mut mesh =
            Mesh { oracle: Oracle::new(plan, size_limits), clients: Vec::new(), asked: BTreeMap::new() };
        mesh.hire(self.has_operations, &mut self.random);
        (0..mesh.clients.len()).for_each(|client| self.within(300, Event::MeshClient(client)));
        self.mesh = Some(mesh);
        if self.random.u8(..4) == 0 {
            self.after(0, Event::OpenOneLink);
        }
    }

    /// Until faults stop, no two links carry frames at the same time.
    pub(crate) fn open_one_link(&mut self) {
        if self.is_calm {
            return;
        }
        let (count, one) = (self.nodes.len(), self.random.usize(..self.nodes.len()));
        let others: Vec<_> = self.mesh().oracle.plan.neighbours(one).collect();
        let other = others[self.random.usize(..others.len())];
        let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
        self.network.partitions = pairs.filter(|pair| ![(one, other), (other, one)].contains(pair)).collect();
        self.dial(one, other);
        self.count("turns with only one link", 1);
        self.within(400, Event::OpenOneLink);
    }

    fn mesh(&mut self) -> &mut Mesh {
        self.mesh.as_mut().expect("this seed has one")
    }

    /// A story ends with the plan, and with all that the oracle knows of each message.
    pub(crate) fn run_mesh(&mut self) -> Checked {
        let verdict = self.run_with_faults().and_then(|()| self.judge_mesh());
        let oracle = &self.mesh.as_ref().expect("this seed has one").oracle;
        self.whisper(format_args!("{:?}", oracle.plan));
        oracle.acceptances.iter().for_each(|acceptance| self.whisper(format_args!("{acceptance:?}")));
        verdict
    }

    fn judge_mesh(&mut self) -> Checked {
        self.wait_until(Self::is_mesh_drained)?;
        self.check_silence()?;
        self.is_mesh_drained()?;
        self.mesh().oracle.check_arrivals()?;
        for node in 0..self.nodes.len() {
            self.judge_mesh_receipts(node)?;
            self.judge_tables(node, |table| DRAINED.contains(&table))?;
        }
        self.judge_calls()?;
        self.mesh().clients.clear();
        self.relink();
        self.run_for(2 * QUIET)?;
        self.run_on_all(Job::Delete)?;
        // The receipts of a fan outlast those of its copies.
        self.run_for(6 * DAY)?;
        (0..self.nodes.len()).try_for_each(|node| self.judge_mesh_receipts(node))?;
        self.run_for(63 * DAY)?;
        (0..self.nodes.len())
            .try_for_each(|node| self.judge_tables(node, |table| !LASTING.contains(&table)))?;
        let oracle = &mut self.mesh().oracle;
        let (seen, messages) = (std::mem::take(&mut oracle.seen), oracle.records.len() as u64);
        seen.into_iter().chain([("messages", messages)]).for_each(|(what, count)| self.count(what, count));
        Ok(())
    }

    fn is_mesh_drained(&mut self) -> Checked {
        if self.nodes.iter().any(|node| node.engine.is_none()) || self.mesh().is_busy() {
            return Err("a client never gets its answer".into());
        }
        for node in 0..self.nodes.len() {
            let status = self.status(node)?;
            if let Some(queue) = status
                .queues
                .iter()
                .find(|queue| queue.depth + queue.kept + queue.bytes > 0 || queue.blocked.is_some())
            {
                return Err(format!("n{node} is left with {queue:?}"));
            }
            if let Some(peer) = status.peers.iter().find(|peer| peer.state != PeerState::Up) {
                return Err(format!("n{node} sees {peer:?}"));
            }
        }
        Ok(())
    }

    fn judge_mesh_receipts(&mut self, node: usize) -> Checked {
        let oracle = &self.mesh().oracle;
        let accepted = oracle.histories[node].accepted.clone();
        let query = |nth: &usize| ReceiptQuery {
            id: oracle.acceptances[*nth].id,
            count: 1,
            until: None,
            wait: Duration::ZERO,
        };
        let queries = accepted.iter().map(query).map(Request::Receipt).collect();
        for (nth, answer) in accepted.into_iter().zip(self.ask(node, queries)?) {
            let oracle = &mut self.mesh().oracle;
            match answer {
                Some(Answer::Receipt(receipt)) => oracle.receipt(nth, &receipt, true)?,
                _ => return Err(format!("message {} has no receipt", oracle.acceptances[nth].serial)),
            }
        }
        Ok(())
    }
}
