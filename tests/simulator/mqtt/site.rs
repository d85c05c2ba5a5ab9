//! An edge, its hub and their devices. Whatever can happen next is picked at random.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use onceq_engine::{
    Input, Layer, LinkId, Output, Settings, Subscription,
    clients::{Connect, ConnectionId, FromClient, Parting, Reason, ToClient},
};
use onceq_protocol::Qos;

use super::devices::{Publisher, Subscriber, connect};
use crate::{
    names::{Identity, introduce, node_name},
    node::{Node, Sync, Time},
    world::Checked,
};

pub(super) const EDGE: usize = 0;
pub(super) const HUB: usize = 1;
pub(super) const SHARED: &str = "$share/pair/t/+";

pub(super) enum Role {
    Publisher(Publisher),
    Subscriber(Subscriber),
}

pub(super) struct Device {
    pub(super) node: usize,
    pub(super) role: Role,
    has_session: bool,
    pipe: Option<Pipe>,
}

/// A TCP connection.
struct Pipe {
    id: ConnectionId,
    is_accepted: bool,
    up: VecDeque<FromClient>,
    down: VecDeque<ToClient>,
}

pub(super) struct Site {
    pub(super) nodes: [Node; 2],
    pub(super) devices: Vec<Device>,
    pub(super) now: Time,
    pub(super) counts: BTreeMap<&'static str, u64>,
    pub(super) random: fastrand::Rng,
    link: LinkId,
    last_connection: u64,
}

fn settings(node: usize, random: &mut fastrand::Rng) -> Settings {
    let mut settings = Settings::new(node_name(node));
    introduce(&mut settings, node, &[EDGE, HUB].map(Identity::first));
    (settings.sessions.is_on, settings.sessions.max_stall) = (true, Duration::from_secs(1 << 20));
    settings.sessions.max_backlog = [2, 6, 1000][random.usize(..3)];
    settings.limits.rows_per_phase = [4, settings.limits.rows_per_phase][random.usize(..2)];
    if node == EDGE {
        let onward = Subscription { filter: "t/#".parse().unwrap(), to: vec!["@n1".parse().unwrap()] };
        settings.subscriptions.insert("onward".parse().unwrap(), onward);
    }
    settings
}

impl Site {
    pub(super) fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut nodes = [EDGE, HUB].map(|node| Node::new(settings(node, &mut random)));
        nodes.iter_mut().for_each(|node| node.start(0, random.u64(..)).unwrap());
        let mut site = Self {
            nodes,
            devices: Vec::new(),
            now: 0,
            counts: BTreeMap::new(),
            random,
            link: LinkId(0),
            last_connection: 0,
        };
        for nth in 0..site.random.usize(1..4) {
            let publisher = Publisher::new(nth, &mut site.random);
            site.add(EDGE, Role::Publisher(publisher));
        }
        for (node, filter, qos) in [
            (EDGE, "t/+", Qos::ExactlyOnce),
            (HUB, "#", Qos::ExactlyOnce),
            (HUB, "t/#", Qos::AtLeastOnce),
            (HUB, SHARED, Qos::ExactlyOnce),
            (HUB, SHARED, Qos::ExactlyOnce),
        ] {
            let subscriber = Subscriber::new(filter, qos, &mut site.random);
            site.add(node, Role::Subscriber(subscriber));
        }
        site.relink();
        site
    }

    pub(super) fn add(&mut self, node: usize, role: Role) {
        self.devices.push(Device { node, role, has_session: false, pipe: None });
    }

    fn count(&mut self, what: &'static str, count: u64) {
        *self.counts.entry(what).or_default() += count;
    }

    pub(super) fn run_with_faults(&mut self) -> Checked {
        let odds = self.random.u32(15..200);
        for _ in 0..3000 {
            match self.random.u32(..3 * odds) {
                0 => self.cut_power()?,
                1 | 2 => self.break_connection(),
                _ => self.advance()?,
            }
        }
        let repeats = self.subscribers().map(|(_, subscriber)| subscriber.repeats).sum();
        self.count("repeats to subscribers", repeats);
        Ok(())
    }

    /// One thing that is no fault.
    pub(super) fn advance(&mut self) -> Checked {
        let (node, device) = (self.random.usize(..2), self.random.usize(..self.devices.len()));
        self.now += self.random.u64(..4);
        match self.random.u8(..10) {
            0 | 1 => self.step(node),
            2 | 3 => self.end_sync(node),
            _ => self.serve(device),
        }
    }

    pub(super) fn subscribers(&self) -> impl Iterator<Item = (usize, &Subscriber)> {
        self.devices.iter().filter_map(|device| match &device.role {
            Role::Subscriber(subscriber) => Some((device.node, subscriber)),
            Role::Publisher(_) => None,
        })
    }

    fn serve(&mut self, nth: usize) -> Checked {
        let may_publish = self.subscribers().all(|(_, subscriber)| subscriber.is_subscribed);
        let device = &mut self.devices[nth];
        let pipe = device.pipe.get_or_insert_with(|| {
            self.last_connection += 1;
            let receive_maximum =
                if let Role::Subscriber(own) = &device.role { own.receive_maximum } else { 1 };
            let first =
                FromClient::Connect(Connect { receive_maximum, ..connect(&format!("d{nth}")) }.into());
            Pipe {
                id: ConnectionId(self.last_connection),
                is_accepted: false,
                up: [first].into(),
                down: VecDeque::new(),
            }
        });
        for packet in pipe.down.drain(..self.random.usize(..=pipe.down.len())) {
            if let ToClient::Connected { has_session } = packet {
                if std::mem::replace(&mut device.has_session, true) && !has_session {
                    return Err(format!("d{nth} has lost its session"));
                }
                pipe.is_accepted = true;
            }
            pipe.up.extend(match &mut device.role {
                Role::Publisher(publisher) => publisher.hear(packet)?,
                Role::Subscriber(subscriber) => subscriber.hear(packet)?,
            });
        }
        if let Role::Publisher(publisher) = &mut device.role
            && pipe.is_accepted
            && may_publish
        {
            pipe.up.extend(publisher.begin_next());
        }
        let arrived = pipe.up.drain(..self.random.usize(..=pipe.up.len()));
        self.nodes[device.node].inbox.extend(arrived.map(|packet| Input::Client(pipe.id, packet)));
        Ok(())
    }

    fn step(&mut self, node: usize) -> Checked {
        let (machine, now) = (&mut self.nodes[node], self.now);
        if machine.syncs.len() > 1
            || (machine.inbox.is_empty() && machine.next_step().is_none_or(|next| next > now))
        {
            return Ok(());
        }
        let inputs = std::mem::take(&mut machine.inbox);
        machine
            .make_room(now)
            .and_then(|_| machine.begin_step(now, inputs))
            .map_err(|error| error.to_string())?;
        if machine.engine().needs_sync(Duration::from_millis(now)) {
            let job = machine.engine().begin_sync().map_err(|error| error.to_string())?;
            machine
                .syncs
                .push_back((now, if self.random.bool() { Sync::Done(job.run()) } else { Sync::Begun(job) }));
        }
        self.open_gate(node)
    }

    pub(super) fn end_sync(&mut self, node: usize) -> Checked {
        if let Some((_, sync)) = self.nodes[node].syncs.pop_front() {
            self.nodes[node].engine().note_synced(sync.finish().map_err(|error| error.to_string())?);
        }
        self.open_gate(node)
    }

    fn open_gate(&mut self, node: usize) -> Checked {
        while let Some(step) = self.nodes[node].engine().release() {
            self.count("repeated publishes", step.counts.duplicates.get(&Layer::Mqtt).copied().unwrap_or(0));
            if let Some(loss) = step.session_losses.first() {
                return Err(format!("n{node} reports {loss:?}"));
            }
            for output in step.outputs {
                match output {
                    Output::Frame(link, frame) if link == self.link => {
                        let is_blocked =
                            matches!(&frame, onceq_protocol::Frame::Ack(ack) if ack.blocked.is_some());
                        self.count("full sessions", is_blocked.into());
                        self.nodes[1 - node].inbox.push(Input::Frame(link, frame));
                    }
                    Output::Client(id, packet) => {
                        self.count(
                            "takeovers",
                            matches!(&packet, ToClient::Close(why) if why.reason == Reason::TakenOver).into(),
                        );
                        let pipe = self
                            .devices
                            .iter_mut()
                            .find_map(|device| device.pipe.as_mut().filter(|pipe| pipe.id == id));
                        pipe.into_iter().zip([packet]).for_each(|(pipe, packet)| pipe.down.push_back(packet));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn break_connection(&mut self) {
        let nth = self.random.usize(..self.devices.len());
        let Some(pipe) = self.devices[nth].pipe.take() else { return };
        let gone = self.random.bool().then(|| Input::Client(pipe.id, FromClient::Gone(Parting::default())));
        self.nodes[self.devices[nth].node].inbox.extend(gone);
        self.count("broken connections", 1);
    }

    pub(super) fn cut_power(&mut self) -> Checked {
        let node = self.random.usize(..2);
        self.count("power cuts", 1);
        self.count("power cuts behind the gate", (!self.nodes[node].syncs.is_empty()).into());
        // What has left the node may still arrive.
        for nth in 0..self.devices.len() {
            if self.devices[nth].node == node {
                self.serve(nth)?;
                self.devices[nth].pipe = None;
            }
        }
        let machine = &mut self.nodes[node];
        machine.kill();
        machine.disk.cut_power(self.random.u64(..));
        machine.start(self.now, self.random.u64(..)).map_err(|error| error.to_string())?;
        self.nodes[1 - node].inbox.push(Input::LinkDown(self.link));
        self.relink();
        Ok(())
    }

    fn relink(&mut self) {
        self.link.0 += 1;
        for (from, to) in [(EDGE, HUB), (HUB, EDGE)] {
            let hello = self.nodes[from].hello(self.now).expect("it is running");
            self.nodes[to].inbox.push(Input::LinkUp(self.link, Identity::first(from).key, hello));
        }
    }
}
