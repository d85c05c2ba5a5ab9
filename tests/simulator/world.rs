//! The loop of virtual time.

use std::{collections::BTreeMap, fmt::Arguments, time::Duration};

use onceq_api::Name;
use onceq_daemon::{
    engine::{Input, Layer, LinkId, Output, QueueRules, RequestId, Settings, Trust},
    store::StoreError,
};
use onceq_protocol::{Ack, Credit, Frame, call::Way};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    calls::{CallEvent, Calls},
    clients::Client,
    faults::Backup,
    network::Network,
    node::{Node, Time},
    oracle::Oracle,
};

/// What the seeds of a CI run must have among them, or they prove less than is claimed.
pub(crate) const MUST_HAPPEN: &[&str] = &[
    "lost frames",
    "duplicated frames",
    "partitions",
    "kills",
    "clock steps",
    "failed writes and syncs",
    "power cuts with unsynced writes",
    "power cuts with an unsynced journal",
    "restores",
    "wipes",
    "missing messages",
    "messages in doubt",
    "repeated sends",
    "stale leases",
    "expired messages",
    "purged messages",
    "redriven messages",
    "redriven outboxes",
    "full queues",
    "pauses",
    "removed peers",
    "acks with sends",
    "calls by the clock",
    "calls by handshake",
    "calls replied to",
    "calls not run",
    "calls in doubt",
    "duplicate calls",
    "stray calls",
];

/// The longest that an input waits for its step.
pub(crate) const INBOX_DELAY: Time = 40;

pub(crate) type Checked = Result<(), String>;

#[derive(Debug)]
pub(crate) enum Event {
    Frame(usize, LinkId, Vec<u8>),
    HangUp(usize, LinkId),
    Dial(usize),
    Start(usize),
    Client(usize),
    Call(CallEvent),
    Fault,
    Calm,
}

pub(crate) struct Report {
    pub(crate) counts: BTreeMap<&'static str, u64>,
    /// Of everything that happened.
    pub(crate) digest: u64,
}

pub(crate) struct World {
    pub(crate) now: Time,
    pub(crate) random: fastrand::Rng,
    pub(crate) nodes: Vec<Node>,
    pub(crate) network: Network,
    pub(crate) clients: Vec<Client>,
    /// The client that waits for each answer.
    pub(crate) asked: BTreeMap<RequestId, usize>,
    pub(crate) calls: Calls,
    pub(crate) last_request: u64,
    pub(crate) oracle: Oracle,
    pub(crate) backups: BTreeMap<usize, Backup>,
    /// The kinds of fault that this seed has, as bits.
    pub(crate) fault_kinds: u32,
    /// Whether it uses ttls, delays, groups, limits and the like, which excuse some things.
    pub(crate) has_operations: bool,
    pub(crate) is_calm: bool,
    pub(crate) report: Report,
    events: BTreeMap<(Time, u64), Event>,
    last_event: u64,
    tell_story: bool,
}

pub(crate) fn key_of(node: usize) -> String {
    format!("key of n{node}")
}

pub(crate) fn node_name(node: usize) -> Name {
    format!("n{node}").parse().unwrap()
}

impl World {
    pub(crate) fn new(seed: u64, tell_story: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(xxh3_64_with_seed(b"", seed));
        let count = if random.u8(..5) == 0 { random.usize(4..=5) } else { 3 };
        let (mut oracle, has_operations) = (Oracle::new(count), random.bool());
        if has_operations {
            oracle.max_depth = random.bool().then(|| random.u64(1..12));
            oracle.max_attempts = (random.u8(..3) == 0).then(|| random.u32(1..4));
        }
        let nodes = (0..count).map(|node| Node::new(settings(node, count, &oracle, &mut random))).collect();
        // Most runs are short, so that there can be many.
        let length = match random.u8(..100) {
            0 => 20_000,
            1..15 => 4000,
            _ => 1200,
        };
        let mut world = Self {
            now: 0,
            nodes,
            network: Network::default(),
            clients: Vec::new(),
            asked: BTreeMap::new(),
            calls: Calls::default(),
            last_request: 0,
            oracle,
            has_operations,
            backups: BTreeMap::new(),
            fault_kinds: random.u32(..) | random.u32(..),
            is_calm: false,
            report: Report { counts: BTreeMap::new(), digest: 0 },
            random,
            events: BTreeMap::new(),
            last_event: 0,
            tell_story,
        };
        (0..count).for_each(|node| world.within(50, Event::Start(node)));
        world.after(length, Event::Calm);
        world.hire_clients();
        world.begin_calls();
        world.begin_faults(length > 2000);
        world
    }

    pub(crate) fn run(mut self) -> Result<Report, String> {
        while !self.is_calm {
            self.advance(Time::MAX)?;
        }
        self.drain()?;
        self.restore_late()?;
        self.judge()?;
        self.judge_calls()?;
        Ok(self.report)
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
                Event::Client(client) => self.wake_client(client),
                Event::Call(event) => self.call_event(event),
                Event::Fault => self.fault(),
                Event::Calm => self.calm(),
            },
        }
        Ok(true)
    }

    fn start(&mut self, node: usize) -> Checked {
        if self.nodes[node].engine.is_some() {
            return Ok(());
        }
        self.tell(format_args!("n{node} starts"));
        match self.nodes[node].start(self.now, self.random.u64(..)) {
            Ok(()) => {
                self.within(100, Event::Dial(node));
                self.release(node, Vec::new(), true)
            }
            Err(error) => self.fail(node, error),
        }
    }

    fn step(&mut self, node: usize) -> Checked {
        self.nodes[node].wakes_at = None;
        let inputs = std::mem::take(&mut self.nodes[node].inbox);
        inputs.iter().for_each(|input| self.whisper(format_args!("n{node} <- {input:?}")));
        match self.nodes[node].step(self.now, inputs) {
            Ok(step) => {
                self.count("commits", step.committed.into());
                self.count("expired messages", step.counts.expired);
                self.count("purged messages", step.counts.purged);
                self.count("redriven messages", step.counts.redriven);
                for (way, what) in
                    [(Way::Clock, "calls by the clock"), (Way::Handshake, "calls by handshake")]
                {
                    self.count(what, step.counts.calls_sent.get(&way).copied().unwrap_or(0));
                }
                self.count("duplicate calls", step.counts.duplicates.get(&Layer::Call).copied().unwrap_or(0));
                self.release(
                    node,
                    step.outputs,
                    step.counts.delivered + step.counts.redriven > 0 || !step.counts.dead.is_empty(),
                )
            }
            Err(error) => self.fail(node, error),
        }
    }

    /// Lets the oracle see what a commit did, and then lets its outputs go.
    fn release(&mut self, node: usize, mut outputs: Vec<Output>, has_news: bool) -> Checked {
        if has_news {
            match self.nodes[node].ask(self.now, self.oracle.questions(node), &mut outputs) {
                Ok(answers) => self.oracle.observe(node, answers)?,
                Err(error) => return self.fail(node, error),
            }
        }
        self.dispatch(node, outputs)
    }

    pub(crate) fn dispatch(&mut self, node: usize, outputs: Vec<Output>) -> Checked {
        for output in outputs {
            self.whisper(format_args!("n{node} -> {output:?}"));
            match output {
                Output::Answer(id, answer) if self.is_for_calls(id) => self.call_answer(id, answer)?,
                Output::Answer(id, answer) => self.answer(id, answer)?,
                Output::Frame(link, frame) => {
                    if let Frame::Ack(Ack { context, refused: Some(_), .. }) = frame {
                        self.oracle.refused.insert(context);
                    }
                    self.transmit(node, link, &frame);
                }
                Output::Priority(..) => {}
                Output::Close(link, _) => self.hang_up(node, link),
            }
        }
        Ok(())
    }

    /// The simulated disk may fail, but nothing may ever leave the store damaged.
    fn fail(&mut self, node: usize, error: StoreError) -> Checked {
        if !matches!(error, StoreError::Io(_)) {
            return Err(format!("the store of n{node}: {error}"));
        }
        self.count("failed writes and syncs", 1);
        self.crash(node);
        Ok(())
    }

    /// Inputs that come close together share a step, as they do while a real node syncs.
    pub(crate) fn give(&mut self, node: usize, input: Input) {
        let wakes_at = self.now + self.random.u64(0..INBOX_DELAY);
        let node = &mut self.nodes[node];
        if node.engine.is_some() {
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

    fn whisper(&self, line: Arguments<'_>) {
        if self.tell_story {
            println!("{:>7} {line}", self.now);
        }
    }
}

fn settings(node: usize, count: usize, oracle: &Oracle, random: &mut fastrand::Rng) -> Settings {
    let trust = |peer| {
        (
            node_name(peer),
            Trust { key: key_of(peer), queues: vec!["*".into()], address: None, max_rate: None },
        )
    };
    let mut settings = Settings::new(node_name(node));
    settings.peers = (0..count).filter(|peer| *peer != node).map(trust).collect();
    settings.journal_after = [0, 3, settings.journal_after][random.usize(..3)];
    settings.least_key_step = [2, 12, settings.least_key_step][random.usize(..3)];
    if random.bool() {
        settings.credit = Credit { messages: random.u64(1..8), bytes: random.u64(1..5000) };
    }
    if random.bool() {
        // Short enough to be reached, and longer than a client takes to repeat a request.
        settings.remember = Duration::from_secs(1);
        settings.queue_defaults.set("key_window", Some("1s")).unwrap();
    }
    if random.u8(..4) == 0 {
        settings.max_message_size = 2000;
    }
    let mut rules = QueueRules::default();
    rules.set("max_depth", oracle.max_depth.map(|most| most.to_string()).as_deref()).unwrap();
    rules.set("max_attempts", oracle.max_attempts.map(|most| most.to_string()).as_deref()).unwrap();
    if rules != QueueRules::default() && node < 2 {
        settings.queues = ["a", "b"].map(|queue| (queue.parse().unwrap(), rules.clone())).into();
    }
    settings
}
