//! The guarantee under traffic, while the active process or the database's primary keeps failing.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use onceq_client::{Message, Receive};

use super::*;

/// Two shops send to the hub, a producer at the hub sends to the first shop, and consumers take it all.
struct Traffic {
    /// Each with its producer, address, consumer and queue.
    flows: Vec<(Client, String, Client, String)>,
    sent: [Cell<u64>; 3],
    taken: RefCell<BTreeMap<usize, Vec<Value>>>,
    is_calm: Cell<bool>,
}

impl Traffic {
    fn new(hub: &Hub, shops: &[Node; 2]) -> Self {
        let client = |shop: &Node| shop.client().unwrap().retry_for(PATIENCE);
        let inward = shops
            .iter()
            .map(|shop| (client(shop), format!("{}@hub", shop.name), hub.client(), shop.name.clone()));
        let outward = (hub.client(), format!("prices@{}", shops[0].name), client(&shops[0]), "prices".into());
        let (sent, taken, is_calm) = Default::default();
        Self { flows: inward.chain([outward]).collect(), sent, taken, is_calm }
    }

    fn count(&self, flow: usize) -> u64 {
        self.taken.borrow().get(&flow).map_or(0, Vec::len) as u64
    }

    /// Until it is calm, and all that was sent has been taken.
    async fn run(&self) {
        let flow = async |nth: usize| {
            let ((producer, address, consumer, queue), sent) = (&self.flows[nth], &self.sent[nth]);
            let (address, queue, is_done) =
                (address.parse().unwrap(), queue.parse().unwrap(), Cell::new(false));
            let produce = async {
                while !self.is_calm.get() {
                    eventually("the consumer keeps up", async || sent.get() < self.count(nth) + 200).await;
                    let bodies = numbered(sent.get() + 1..=sent.get() + 20);
                    let padded = |body| {
                        let mut message = Message::new(body);
                        message.headers.insert("padding".into(), "x".repeat(fastrand::usize(1..1000)));
                        message
                    };
                    producer
                        .send_batch(&address, &bodies.into_iter().map(padded).collect::<Vec<_>>())
                        .await
                        .unwrap();
                    sent.set(sent.get() + 20);
                }
                eventually("all is consumed", async || self.count(nth) >= sent.get()).await;
                is_done.set(true);
            };
            let consume = async {
                while !is_done.get() {
                    let receive =
                        Receive::up_to(50).wait(Duration::from_millis(200)).lease(Duration::from_secs(3600));
                    let messages = consumer.receive(&queue, receive).await.unwrap();
                    let acked =
                        consumer.ack(&queue, messages.iter().map(|message| &message.lease)).await.unwrap();
                    assert_eq!(acked.stale, [""; 0]);
                    let bodies = messages.into_iter().map(|message| json!({ "body": message.body }));
                    self.taken.borrow_mut().entry(nth).or_default().extend(bodies);
                }
            };
            tokio::join!(produce, consume);
        };
        tokio::join!(flow(0), flow(1), flow(2));
    }

    /// Waits until each flow has moved.
    async fn progress(&self) {
        let goals = [0, 1, 2].map(|flow| self.count(flow) + fastrand::u64(1..100));
        eventually("each flow moves", async || (0..3).all(|flow| self.count(flow) >= goals[flow])).await;
    }

    async fn check(&self, hub: &Hub, shops: &[Node; 2]) {
        for (flow, sent) in self.sent.iter().enumerate() {
            assert_bodies(&self.taken.borrow()[&flow], &numbered(1..=sent.get()));
        }
        for shop in shops {
            shop.flush(&format!("{}@hub", shop.name)).await;
            assert_eq!(shop.peer("hub").await["missing"], 0);
        }
        let client = hub.client();
        assert!(client.peers().await.unwrap().iter().all(|peer| peer.missing == 0));
        assert!(client.queues().await.unwrap().iter().all(|queue| queue.dead == 0));
        assert!(hub.processes.iter().all(|process| !process.log().contains("restore")));
        println!("{:?} messages", self.sent.each_ref().map(Cell::get));
    }
}

async fn start_with_shops(hub: &mut Hub) -> [Node; 2] {
    let mut shops = ["north", "south"].map(|name| hub.peer(name));
    hub.start().await;
    start(shops.each_mut()).await;
    shops
}

#[tokio::test]
async fn nothing_is_lost_or_repeated_while_the_active_process_is_killed_frozen_cut_off_and_wiped() {
    let rounds = std::env::var("ONCEQ_TAKEOVERS").map_or(8, |rounds| rounds.parse().unwrap());
    let Some(mut hub) = Hub::planned(SHORT_TIMEOUT).await else { return };
    let shops = start_with_shops(&mut hub).await;
    let traffic = Traffic::new(&hub, &shops);
    let faults = async {
        for round in 0..rounds {
            let (old, fault) = (hub.settled().await, ["kill", "freeze", "cut off", "wipe"][round % 4]);
            traffic.progress().await;
            match fault {
                "kill" => hub.processes[old].kill(),
                "freeze" => hub.processes[old].signal(Signal::STOP).unwrap(),
                "cut off" => hub.wires[old].set_cut(true),
                _ => hub.wipe(old).await,
            }
            await_active(&hub.processes[1 - old]).await;
            // It comes back before the peers have found the other, or after.
            if fastrand::bool() {
                traffic.progress().await;
            }
            match fault {
                "freeze" => hub.processes[old].signal(Signal::CONT).unwrap(),
                "cut off" => hub.wires[old].set_cut(false),
                _ => hub.processes[old].start().await.unwrap(),
            }
        }
        traffic.is_calm.set(true);
    };
    tokio::join!(traffic.run(), faults);
    traffic.check(&hub, &shops).await;
    for process in &mut hub.processes {
        assert!(process.stop().await.unwrap().success());
        process.shell("onceq store check").await.ok();
    }
}

#[tokio::test]
async fn nothing_is_lost_when_the_primary_is_killed_and_its_synchronous_standby_is_promoted() {
    let Some(mut hub) = Hub::planned("3s").await else { return };
    let standby = hub.postgres.synchronous_standby().await;
    let both =
        format!("postgres://test@127.0.0.1:{},127.0.0.1:{}/postgres", hub.postgres.port(), standby.port());
    hub.use_database(&both);
    let shops = start_with_shops(&mut hub).await;
    let traffic = Traffic::new(&hub, &shops);
    let faults = async {
        traffic.progress().await;
        let mut primary = std::mem::replace(&mut hub.postgres, standby);
        primary.kill();
        hub.postgres.promote().await;
        traffic.progress().await;
        // So all that is left comes from the promoted server.
        hub.wipe(0).await;
        hub.wipe(1).await;
        start(hub.processes.each_mut()).await;
        traffic.progress().await;
        traffic.is_calm.set(true);
    };
    tokio::join!(traffic.run(), faults);
    traffic.check(&hub, &shops).await;
}
