//! The guarantee through SIGKILL, restarts and packet loss.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    time::Duration,
};

use onceq_client::{Message, Receive, State, Until};

use crate::support::*;

#[tokio::test]
async fn producers_and_consumers_at_work_see_each_message_once_through_crashes_and_loss() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.pair().await;
    relay.set(Faults { loss: 0.1, repeat: 0.05, reorder: 0.05, ..Faults::default() });
    let (producer, consumer) =
        (a.client().unwrap().retry_for(PATIENCE), b.client().unwrap().retry_for(PATIENCE));
    let (address, queue) = ("q@b".parse().unwrap(), "q".parse().unwrap());
    let (calm, sent, done) = (Cell::new(false), Cell::new(0), Cell::new(false));
    let taken = RefCell::new(Vec::new());

    let produce = async {
        while !calm.get() {
            eventually("the consumers catch up", async || sent.get() < taken.borrow().len() as u64 + 2000)
                .await;
            let bodies = numbered(sent.get() + 1..=sent.get() + 20);
            let messages: Vec<_> = bodies.into_iter().map(Message::new).collect();
            producer.send_batch(&address, &messages[1..]).await.unwrap();
            producer.send(&address, &messages[0]).await.unwrap();
            sent.set(sent.get() + 20);
        }
        eventually("all is consumed", async || taken.borrow().len() as u64 >= sent.get()).await;
        done.set(true);
    };
    let consume = async || {
        while !done.get() {
            let receive =
                Receive::up_to(25).wait(Duration::from_millis(200)).lease(Duration::from_secs(3600));
            let messages = consumer.receive(&queue, receive).await.unwrap();
            let acked = consumer.ack(&queue, messages.iter().map(|message| &message.lease)).await.unwrap();
            assert_eq!(acked.stale, [""; 0]);
            taken.borrow_mut().extend(messages);
        }
    };
    let crashes = async {
        for round in 0..12 {
            let goal = taken.borrow().len() + fastrand::usize(1..400);
            eventually("more is consumed", async || taken.borrow().len() >= goal).await;
            crash(if round % 2 == 0 { &mut a } else { &mut b }).await;
        }
        calm.set(true);
    };
    tokio::join!(produce, consume(), consume(), consume(), crashes);

    let taken = taken.into_inner();
    let bodies: BTreeSet<_> = taken.iter().map(|message| message.body.clone().unwrap()).collect();
    assert_eq!(taken.len() as u64, sent.get());
    assert!(bodies == numbered(1..=sent.get()).into_iter().collect());
    assert_eq!(b.queue("q").await["depth"], 0);
    for message in taken.iter().step_by(97) {
        assert_eq!(
            producer.wait(&message.id, Until::Consumed, PATIENCE).await.unwrap().state,
            State::Consumed
        );
    }
    assert!(relay.traffic().dropped > 0);
}

#[tokio::test]
async fn order_holds_while_either_node_is_killed_in_the_middle_of_a_backlog() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.pair().await;
    relay.set(Faults { loss: 0.2, rate: Some(8_000_000), ..Faults::default() });
    for round in 0..6 {
        let before = b.metric("messages_delivered_total").await;
        a.batch("q@b", &numbered(round * 10_000 + 1..=(round + 1) * 10_000)).await;
        eventually("some have crossed", async || b.metric("messages_delivered_total").await > before).await;
        crash(if round % 2 == 0 { &mut b } else { &mut a }).await;
    }
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=60_000));
}

#[tokio::test]
async fn restarts_while_the_peer_was_never_seen_and_while_it_is_down_keep_the_order() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let mut ids = Vec::new();
    for outage in 0..2 {
        for restart in 0..3 {
            let from = 30 * outage + 10 * restart;
            ids.extend(a.batch("q@b", &numbered(from + 1..=from + 10)).await);
            if restart == 1 {
                assert!(a.stop().await.unwrap().success());
            }
            crash(&mut a).await;
        }
        assert_eq!(a.get(&format!("/v1/messages/{}", ids.last().unwrap())).await["state"], "queued");
        assert_eq!(
            (&a.peer("b").await["backlog"], &a.peer("b").await["state"]),
            (&json!(30), &json!("down"))
        );
        start([&mut b]).await;
        a.flush("q@b").await;
        b.kill();
    }
    start([&mut b]).await;
    let got = b.drain("q").await;
    assert_bodies(&got, &numbered(1..=60));
    assert_eq!(each("id", &got), ids);
    assert_eq!((&a.peer("b").await["missing"], &b.peer("a").await["missing"]), (&json!(0), &json!(0)));
}

#[tokio::test]
async fn a_receipt_finds_its_way_back_though_each_node_was_down_in_turn() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.pair().await;
    let id = text(&a.send("q@b?until=delivered", "m1").await["id"]).to_owned();
    let client = a.client().unwrap().retry_for(PATIENCE);
    let upheaval = async {
        a.kill();
        b.drain("q").await;
        b.kill();
        start([&mut a]).await;
        assert_eq!(a.get(&format!("/v1/messages/{id}?until=consumed&wait=10ms")).await["state"], "delivered");
        start([&mut b]).await;
    };
    let (receipt, ()) = tokio::join!(client.wait(&id, Until::Consumed, PATIENCE), upheaval);
    assert_eq!(receipt.unwrap().state, State::Consumed);
    b.kill();
    crash(&mut a).await;
    assert_eq!(a.get(&format!("/v1/messages/{id}")).await["state"], "consumed");
}
