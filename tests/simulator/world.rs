//! The loop of virtual time.

use std::{collections::BTreeMap, fmt::Arguments, time::Duration};

use onceq_engine::{Input, Limits, LinkId, Output, RequestId};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    accidents::Backup,
    calls::{CallEvent, Calls},
    clients::Client,
    mesh::Mesh,
    names::{Identity, introduce},
    network::Network,
    node::{FIRST_QUESTION, Node, Time},
    oracle::{Machine, Oracle},
    setup::settings,
};

/// The longest that an input waits for its step.
pub(crate) const INBOX_DELAY: Time = 40;

pub(crate) type Checked = Result<(), String>;

#[derive(Debug)]
pub(crate) enum Event {
    Frame(usize, LinkId, Vec<u8>),
    HangUp(usize, LinkId),
    Dial(usize),
    Start(usize),
    /// A sync of this node may have ended.
    Synced(usize),
    Client(usize),
    MeshClient(usize),
    OpenOneLink,
    Call(CallEvent),
    Fault,
    Calm,
}

/// What kind of world a seed makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// All nodes are peers, and each message crosses one link or none.
    Direct,
    Mesh,
}

pub(crate) struct Report {
    pub(crate) counts: BTreeMap<&'static str, u64>,
    /// Of everything that happened.
    pub(crate) digest: u64,
}

pub(crate) struct World {
    pub(crate) now: Time,
    pub(crate) random: fastrand::Rng,
    /// One for each identity, and then any clone.
    pub(crate) nodes: Vec<Node>,
    pub(crate) identities: Vec<Identity>,
    /// As bits, the nodes that change their name. The others change their key.
    pub(crate) renamed_nodes: u8,
    pub(crate) network: Network,
    pub(crate) clients: Vec<Client>,
    /// The client that waits for each answer.
    pub(crate) asked: BTreeMap<RequestId, usize>,
    /// To the requests that the simulator makes for itself.
    pub(crate) own_answers: Vec<Output>,
    pub(crate) calls: Calls,
    pub(crate) last_request: u64,
    pub(crate) oracle: Oracle,
    /// In a seed that has this, the clients and the oracle above have nothing to do.
    pub(crate) mesh: Option<Mesh>,
    pub(crate) backups: BTreeMap<usize, Backup>,
    /// The kinds of fault that this seed has, as bits.
    pub(crate) fault_kinds: u32,
    /// Whether it uses ttls, delays, groups, limits and the like.
    pub(crate) has_operations: bool,
    /// Whether its bodies are large and its consumers often crash, so that dead letters could fill a disk.
    pub(crate) has_large_bodies: bool,
    /// The longest that a sync takes, until faults stop.
    pub(crate) sync_time: Time,
    pub(crate) is_calm: bool,
    pub(crate) report: Report,
    events: BTreeMap<(Time, u64), Event>,
    last_event: u64,
    tell_story: bool,
}

impl World {
    pub(crate) fn new(shape: Shape, seed: u64, tell_story: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(xxh3_64_with_seed(b"", seed));
        let count = match shape {
            Shape::Mesh => random.usize(3..=6),
            Shape::Direct if random.u8(..5) == 0 => random.usize(4..=5),
            Shape::Direct => 3,
        };
        let (mut oracle, has_operations) = (Oracle::default(), random.bool());
        if has_operations {
            oracle.max_depth = random.bool().then(|| random.u64(1..12));
            oracle.max_attempts = (random.u8(..3) == 0).then(|| random.u32(1..4));
        }
        let has_large_bodies = random.u8(..30) == 0 && shape == Shape::Direct;
        if has_large_bodies {
            (oracle.max_depth, oracle.max_attempts) = (None, Some(1));
        }
        let (identities, mut nodes): (Vec<_>, _) = ((0..count).map(Identity::first).collect(), Vec::new());
        for node in 0..count {
            let mut settings = settings(node, &oracle, &mut random);
            introduce(&mut settings, node, &identities);
            let remembers = settings.remember.min(Duration::from_secs(24 * 3600)).as_millis() as Time;
            let forgets_leases = settings.limits.lease_tag_rows < Limits::default().lease_tag_rows;
            oracle.machines.push(Machine::new(node, remembers, forgets_leases));
            nodes.push(Node::new(settings));
        }
        // Most runs are short, so that there can be many.
        let length = match random.u8(..100) {
            _ if has_large_bodies => 1200,
            0 => 20_000,
            1..15 => 4000,
            _ if shape == Shape::Mesh => 2500,
            _ => 1200,
        };
        let mut world = Self {
            now: 0,
            nodes,
            identities,
            renamed_nodes: random.u8(..),
            network: Network::default(),
            clients: Vec::new(),
            asked: BTreeMap::new(),
            own_answers: Vec::new(),
            calls: Calls::default(),
            last_request: 0,
            oracle,
            mesh: None,
            has_operations,
            has_large_bodies,
            backups: BTreeMap::new(),
            fault_kinds: random.u32(..) | random.u32(..),
            sync_time: [0, 10, 60][random.usize(..3)],
            is_calm: false,
            report: Report { counts: BTreeMap::new(), digest: 0 },
            random,
            events: BTreeMap::new(),
            last_event: 0,
            tell_story,
        };
        (0..count).for_each(|node| world.within(50, Event::Start(node)));
        world.after(length, Event::Calm);
        match shape {
            Shape::Direct => world.hire_clients(),
            Shape::Mesh => world.begin_mesh(),
        }
        world.begin_faults(length > 2000);
        world.begin_calls();
        world
    }

    pub(crate) fn run(mut self) -> Result<Report, String> {
        if self.mesh.is_some() {
            return self.run_mesh().map(|()| self.report);
        }
        self.run_with_faults()?;
        self.drain_small_disks()?;
        self.drain()?;
        self.stop_clone()?;
        self.restore_late()?;
        self.judge()?;
        self.judge_calls()?;
        self.judge_bounds()?;
        std::mem::take(&mut self.oracle.seen).into_iter().for_each(|(what, count)| self.count(what, count));
        Ok(self.report)
    }

    pub(crate) fn run_with_faults(&mut self) -> Checked {
        while !self.is_calm {
            self.advance(Time::MAX)?;
        }
        Ok(())
    }

    pub(crate) fn run_for(&mut self, span: Time) -> Checked {
        let end = self.now + span;
        let mut budget = 100_000;
        while self.advance(end)? {
            budget -= 1;
            if budget == 0 {
                return Err("the nodes are busy without end".into());
            }
        }
        (self.now, self.oracle.now) = (end, end);
        Ok(())
    }

    /// Does the next thing, unless it lies after `end`.
    fn advance(&mut self, end: Time) -> Result<bool, String> {
        let step =
            self.nodes.iter().enumerate().filter_map(|(index, node)| Some((node.next_step()?, index))).min();
        let event = self.events.keys().next().map_or(Time::MAX, |(time, _)| *time);
        let time = step.map_or(event, |(time, _)| time.min(event));
        if time > end {
            return Ok(false);
        }
        self.now = self.now.max(time);
        self.oracle.now = self.now;
        match step.filter(|(time, _)| *time < event) {
            Some((_, node)) => self.step(node)?,
            None => match self.events.pop_first().expect("there is one at this time").1 {
                Event::Frame(node, link, bytes) => self.arrive(node, link, bytes)?,
                Event::HangUp(node, link) => self.hang_up(node, link),
                Event::Dial(node) => self.dial_all(node),
                Event::Start(node) => self.start(node)?,
                Event::Synced(node) => {
                    self.end_syncs(node, self.now)?;
                    self.crash_between_syncs(node);
                }
                Event::Client(client) => self.wake_client(client),
                Event::MeshClient(client) => self.wake_mesh_client(client),
                Event::OpenOneLink => self.open_one_link(),
                Event::Call(event) => self.call_event(event),
                Event::Fault => self.fault()?,
                Event::Calm => self.calm(),
            },
        }
        Ok(true)
    }

    pub(crate) fn dispatch(&mut self, node: usize, outputs: Vec<Output>) -> Checked {
        for output in outputs {
            self.whisper(format_args!("n{node} -> {output:?}"));
            match output {
                Output::Answer(id, _) if id.0 >= FIRST_QUESTION => self.own_answers.push(output),
                Output::Answer(id, answer) if self.is_for_calls(id) => self.call_answer(id, answer)?,
                Output::Answer(id, answer) if self.mesh.is_some() => self.mesh_answer(id, answer)?,
                Output::Answer(id, answer) => self.answer(node, id, answer)?,
                Output::Frame(link, frame) => self.transmit(node, link, &frame),
                Output::Client(..) | Output::Priority(..) => {}
                Output::Close(link, _) | Output::Unanswered(link) => self.hang_up(node, link),
            }
        }
        Ok(())
    }

    /// Inputs that come close together share a step, as they do while a real node syncs.
    pub(crate) fn give(&mut self, node: usize, input: Input) {
        let wakes_at = self.now + self.random.u64(0..INBOX_DELAY);
        if let Some(node) = self.nodes.get_mut(node).filter(|node| node.engine.is_some()) {
            node.inbox.push(input);
            node.wakes_at.get_or_insert(wakes_at);
        }
    }

    pub(crate) fn after(&mut self, delay: Time, event: Event) {
        self.last_event += 1;
        self.events.insert((self.now + delay, self.last_event), event);
    }

    pub(crate) fn within(&mut self, most: Time, event: Event) {
        let delay = self.random.u64(0..=most);
        self.after(1 + delay, event);
    }

    pub(crate) fn count(&mut self, what: &'static str, count: u64) {
        *self.report.counts.entry(what).or_default() += count;
        self.report.digest = xxh3_64_with_seed(what.as_bytes(), self.report.digest ^ self.now ^ count << 32);
    }

    pub(crate) fn tell(&mut self, line: Arguments<'_>) {
        self.report.digest = xxh3_64_with_seed(line.to_string().as_bytes(), self.report.digest);
        self.whisper(line);
    }

    pub(crate) fn whisper(&self, line: Arguments<'_>) {
        if self.tell_story {
            println!("{:>7} {line}", self.now);
        }
    }
}
