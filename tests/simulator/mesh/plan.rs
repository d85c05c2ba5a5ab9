//! A random network, the flows across it, and the queues that each must reach.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::{Address, Name, Recipient};
use onceq_engine::{Limits, QueueRules, Settings, Subscription};

use crate::names::node_name;

/// All that one producer sends.
#[derive(Debug)]
pub(super) struct Flow {
    pub(super) from: usize,
    pub(super) to: Recipient,
    /// The nodes that publish it.
    pub(super) publishers: BTreeSet<usize>,
    /// Whether its subscriptions lead to some node in two ways.
    pub(super) has_other_ways: bool,
}

/// A queue that is to get each message of one flow, and of no other.
#[derive(Debug)]
pub(super) struct Leg {
    pub(super) flow: usize,
    pub(super) queue: Name,
    /// From the node that sends or publishes to the queue, to the queue's own node.
    pub(super) way: Vec<usize>,
}

impl Leg {
    pub(super) fn node(&self) -> usize {
        self.way[self.way.len() - 1]
    }

    pub(super) fn address(&self) -> Address {
        address(self.queue.as_str(), &self.way)
    }
}

#[derive(Debug)]
pub(crate) struct Plan {
    neighbours: Vec<BTreeSet<usize>>,
    pub(super) flows: Vec<Flow>,
    pub(super) legs: Vec<Leg>,
    subscriptions: BTreeMap<(usize, Name), Subscription>,
    /// The nodes whose outboxes keep messages until they are consumed.
    pub(super) keepers: BTreeSet<usize>,
}

/// What the first node of a way calls a queue on its last.
pub(crate) fn address(queue: &str, way: &[usize]) -> Address {
    let hops: String = way[1..].iter().rev().map(|node| format!("@{}", node_name(*node))).collect();
    format!("{queue}{hops}").parse().unwrap()
}

impl Plan {
    /// A tree, with a few more links.
    pub(crate) fn new(nodes: usize, random: &mut fastrand::Rng) -> Self {
        let mut links: Vec<_> =
            (1..nodes).map(|node| (node, random.usize(node.saturating_sub(2)..node))).collect();
        links.extend((0..random.usize(..3)).map(|_| (random.usize(..nodes), random.usize(..nodes))));
        let mut neighbours = vec![BTreeSet::new(); nodes];
        for (one, other) in links.into_iter().filter(|(one, other)| one != other) {
            neighbours[one].insert(other);
            neighbours[other].insert(one);
        }
        let keepers = (0..nodes).filter(|_| random.u8(..3) == 0).collect();
        let mut plan =
            Self { neighbours, flows: Vec::new(), legs: Vec::new(), subscriptions: BTreeMap::new(), keepers };
        for _ in 0..random.usize(1..=3) {
            let from = random.usize(..nodes);
            match random.u8(..5) {
                0 => plan.add_fan_out(from),
                1 | 2 => plan.add_topic(from, random),
                _ => plan.add_route(from, random),
            }
        }
        plan
    }

    pub(crate) fn are_neighbours(&self, one: usize, other: usize) -> bool {
        self.neighbours[one].contains(&other)
    }

    pub(super) fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> + Clone {
        self.neighbours[node].iter().copied()
    }

    /// One of the shortest.
    pub(crate) fn way(&self, from: usize, to: usize) -> Vec<usize> {
        let mut ways = std::collections::VecDeque::from([vec![from]]);
        loop {
            let way = ways.pop_front().expect("all nodes are linked");
            match way[way.len() - 1] {
                last if last == to => return way,
                last => ways.extend(self.neighbours(last).map(|next| [&way[..], &[next]].concat())),
            }
        }
    }

    /// It turns back only at a dead end, so it may pass a node twice.
    fn walk(&self, from: usize, hops: usize, random: &mut fastrand::Rng) -> Vec<usize> {
        let mut way = vec![from];
        for _ in 0..hops {
            let before = way.len().checked_sub(2).map(|at| way[at]);
            let onward: Vec<_> =
                self.neighbours(way[way.len() - 1]).filter(|next| Some(*next) != before).collect();
            way.extend(random.choice(onward).or(before));
        }
        way
    }

    fn add_leg(&mut self, queue: String, way: Vec<usize>) -> Address {
        self.legs.push(Leg { flow: self.flows.len(), queue: queue.parse().unwrap(), way });
        self.legs[self.legs.len() - 1].address()
    }

    fn add_route(&mut self, from: usize, random: &mut fastrand::Rng) {
        let hops = [1, 2, 2, 2, 3, 3, 4, 8][random.usize(..8)];
        let to = self.add_leg(format!("q{}", self.legs.len()), self.walk(from, hops, random));
        self.flows.push(Flow { from, to: to.into(), publishers: BTreeSet::new(), has_other_ways: false });
    }

    fn add_fan_out(&mut self, from: usize) {
        let queue = format!("q{}", self.legs.len());
        for peer in self.neighbours[from].clone() {
            self.add_leg(queue.clone(), vec![from, peer]);
        }
        let to: Address = format!("{queue}@n*").parse().unwrap();
        self.flows.push(Flow { from, to: to.into(), publishers: BTreeSet::new(), has_other_ways: false });
    }

    /// Nodes publish it again on each other at random, so there are loops, and nodes that get it by two ways.
    fn add_topic(&mut self, from: usize, random: &mut fastrand::Rng) {
        let (flow, mut publishers, mut new) = (self.flows.len(), BTreeSet::from([from]), vec![from]);
        let mut has_other_ways = false;
        while let Some(node) = new.pop() {
            let mut to = Vec::new();
            for _ in 0..random.usize(usize::from(node == from)..=2) {
                let way = self.walk(node, [0, 0, 1, 2][random.usize(..4)], random);
                to.push(self.add_leg(format!("q{}", self.legs.len()), way));
            }
            for _ in 0..random.usize(..=2) {
                let way = self.walk(node, [1, 1, 1, 2][random.usize(..4)], random);
                let next = way[way.len() - 1];
                if publishers.insert(next) {
                    new.push(next)
                } else {
                    has_other_ways |= next != from
                }
                to.push(address("", &way));
            }
            // Both match, and each address must still get one copy.
            for (nth, filter) in
                [format!("t{flow}/#"), format!("t{flow}/+")].iter().enumerate().take(to.len())
            {
                let subscription = Subscription { filter: filter.parse().unwrap(), to: to[nth..].to_vec() };
                self.subscriptions.insert((node, format!("s{flow}-{nth}").parse().unwrap()), subscription);
            }
        }
        self.flows.push(Flow {
            from,
            to: Recipient::Topic(format!("t{flow}/x").parse().unwrap()),
            publishers,
            has_other_ways,
        });
    }

    /// Takes settings in which all other nodes are peers.
    pub(crate) fn configure(&self, node: usize, settings: &mut Settings, random: &mut fastrand::Rng) {
        settings.peers.retain(|name, _| self.neighbours(node).any(|peer| node_name(peer) == *name));
        settings.peers.values_mut().for_each(|trust| trust.forward = vec!["*".into()]);
        let own = self.subscriptions.iter().filter(|((at, _), _)| *at == node);
        settings.subscriptions =
            own.map(|((_, name), subscription)| (name.clone(), subscription.clone())).collect();
        // What comes after a node has forgotten is the concern of the other seeds.
        (settings.remember, settings.queue_defaults) =
            (Settings::new(node_name(node)).remember, QueueRules::default());
        let Limits { accepted_tag_rows, open_contexts, .. } = Limits::default();
        // In a loop of subscriptions, contexts wait for each other to end, so a few would not be enough.
        settings.limits = Limits { accepted_tag_rows, open_contexts, ..settings.limits };
        let mut rules = QueueRules::default();
        rules.set("keep", self.keepers.contains(&node).then_some("consumed")).unwrap();
        settings.queue_patterns.insert("*@*".into(), rules);
        if random.u8(..3) == 0 {
            let mut rules = QueueRules::default();
            rules.set("max_depth", Some(&random.u64(4..12).to_string())).unwrap();
            settings.queue_patterns.insert("q*".into(), rules);
        }
    }
}
