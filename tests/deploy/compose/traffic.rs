//! Numbered messages from every node to every other, checked as they are consumed.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use onceq_client::{Client, Message, Name, Receive};
use tokio::{task::JoinSet, time::MissedTickBehavior};

use crate::docker::{eventually, report};

const BATCH: u64 = 10;
const BATCH_EVERY: Duration = Duration::from_millis(100);
/// No fault lasts so long, so a message that comes again is one too many.
const LEASE: Duration = Duration::from_secs(3600);

/// The nodes of a project.
pub(super) trait Nodes {
    type Site: Copy + 'static;
    /// Those that must be empty in the end.
    const SITES: &[Self::Site];

    fn name(site: Self::Site) -> &'static str;
    fn client(&self, site: Self::Site) -> Client;
}

struct Flow {
    from: &'static str,
    to: &'static str,
    /// What follows a name to make a way, such as `@edge-1`.
    via: &'static str,
    sent: AtomicU64,
    consumed: AtomicU64,
    is_ending: AtomicBool,
}

pub(super) struct Traffic {
    flows: Vec<Arc<Flow>>,
    producers: JoinSet<()>,
    consumers: JoinSet<()>,
}

impl Flow {
    fn queue(&self) -> Name {
        format!("from-{}", self.from).parse().unwrap()
    }

    /// It cannot be compressed, so a batch takes several packets.
    fn body(&self, number: u64) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(number);
        let padding = std::iter::repeat_with(|| random.u8(..)).take(1000);
        format!("{} {} {number} ", self.from, self.to).bytes().chain(padding).collect()
    }

    async fn produce(self: Arc<Self>, node: Client) {
        let (address, producer) =
            (format!("{}@{}{}", self.queue(), self.to, self.via).parse().unwrap(), self.queue());
        let mut ticks = tokio::time::interval(BATCH_EVERY);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while !self.is_ending.load(SeqCst) {
            ticks.tick().await;
            let first = self.sent.load(SeqCst) + 1;
            let batch: Vec<_> =
                (first..first + BATCH).map(|number| Message::new(self.body(number))).collect();
            node.send_numbered(&address, &producer, first, &batch).await.unwrap();
            self.sent.fetch_add(BATCH, SeqCst);
        }
    }

    async fn consume(self: Arc<Self>, node: Client) {
        loop {
            let wanted = Receive::up_to(1000).wait(Duration::from_secs(5)).lease(LEASE);
            let messages = node.receive(&self.queue(), wanted).await.unwrap();
            for (number, message) in (self.consumed.load(SeqCst) + 1..).zip(&messages) {
                let body = message.bytes().unwrap();
                assert!(body == self.body(number), "wanted {number}, and got {}", body[..24].escape_ascii());
                assert_eq!((message.from.strip_suffix(self.via), message.attempt), (Some(self.from), 1));
            }
            if !messages.is_empty() {
                let acked = node.ack(&self.queue(), messages.iter().map(|message| &message.lease)).await;
                assert_eq!(acked.unwrap().stale, [""; 0]);
                self.consumed.fetch_add(messages.len() as u64, SeqCst);
            }
        }
    }
}

impl Traffic {
    /// Returns once every flow is moving.
    pub(super) async fn between<N: Nodes>(
        stack: &N,
        ends: Vec<(N::Site, N::Site)>,
        via: &'static str,
    ) -> Self {
        let mut traffic = Self { flows: Vec::new(), producers: JoinSet::new(), consumers: JoinSet::new() };
        for (from, to) in ends {
            let flow = Arc::new(Flow {
                from: N::name(from),
                to: N::name(to),
                via,
                sent: 0.into(),
                consumed: 0.into(),
                is_ending: false.into(),
            });
            traffic.producers.spawn(flow.clone().produce(stack.client(from)));
            traffic.consumers.spawn(flow.clone().consume(stack.client(to)));
            traffic.flows.push(flow);
        }
        traffic.advance(BATCH).await;
        traffic
    }

    /// Waits until each flow has consumed all that it has sent so far, and `more`.
    pub(super) async fn advance(&mut self, more: u64) {
        let goals: Vec<_> = self.flows.iter().map(|flow| flow.sent.load(SeqCst) + more).collect();
        eventually("every flow has caught up", async || {
            let ended = self.producers.try_join_next().or_else(|| self.consumers.try_join_next());
            assert!(ended.is_none(), "{ended:?}");
            self.flows.iter().zip(&goals).all(|(flow, goal)| flow.consumed.load(SeqCst) >= *goal)
        })
        .await;
    }

    /// Checks that all has arrived, and that nothing else is anywhere.
    pub(super) async fn finish<N: Nodes>(mut self, stack: &N) {
        self.flows.iter().for_each(|flow| flow.is_ending.store(true, SeqCst));
        std::mem::take(&mut self.producers).join_all().await;
        self.advance(0).await;
        for &site in N::SITES {
            let node = stack.client(site);
            let is_empty = async || {
                node.queues().await.unwrap().iter().all(|queue| queue.depth + queue.kept + queue.dead == 0)
            };
            eventually(&format!("{} is empty", N::name(site)), is_empty).await;
            assert!(node.peers().await.unwrap().iter().all(|peer| peer.missing == 0 && !peer.cloned));
        }
        assert!(self.consumers.try_join_next().is_none());
        assert!(self.flows.iter().all(|flow| flow.consumed.load(SeqCst) == flow.sent.load(SeqCst)));
        let total: u64 = self.flows.iter().map(|flow| flow.sent.load(SeqCst)).sum();
        report(&format!("{total} messages in {} flows arrived once and in order", self.flows.len()));
    }
}
