//! What a message costs must not depend on what came before it, nor a commit on how much is waiting.

use onceq_common::planted::{self, Fault};
use onceq_engine::Settings;
use onceq_protocol::{Message, Parts, Timing};

use super::pair::{Pair, RECEIVER, SENDER, bodies, plain};
use crate::node::{DAY, HOUR};

/// The bytes on the link, and those written at each node, for each of twenty lone messages.
fn cost(pair: &mut Pair, mut work: impl FnMut(&mut Pair)) -> [u64; 3] {
    let read = |pair: &Pair| {
        [pair.link_bytes, pair.nodes[SENDER].disk.bytes_written(), pair.nodes[RECEIVER].disk.bytes_written()]
    };
    let before = read(pair);
    for _ in 0..20 {
        pair.pass(1000);
        work(pair);
    }
    std::array::from_fn(|nth| (read(pair)[nth] - before[nth]) / 20)
}

fn round_trip(pair: &mut Pair) {
    pair.send_each("q", &["x"]);
    consume_one(pair);
}

fn consume_one(pair: &mut Pair) {
    let got = pair.receive("q", 1);
    assert_eq!((bodies(&got), pair.ack("q", &got)), (vec!["x"], 0));
}

/// A larger store has deeper trees, so a commit writes a few more pages.
#[track_caller]
fn assert_no_dearer(cost: [u64; 3], usual: [u64; 3]) {
    assert!(cost.iter().zip(usual).all(|(cost, usual)| *cost < 2 * usual), "{cost:?} against {usual:?}");
}

#[test]
fn scattered_expiries_make_no_later_message_dearer() {
    let mut pair = Pair::new(|settings| settings.queue_defaults.set("on_expiry", Some("drop")).unwrap());
    let usual = cost(&mut pair, round_trip);
    pair.link_down();
    for _ in 0..6 {
        let timed = |nth| (plain("x").0, Timing { ttl: (nth % 2 == 0).then_some(1), delay: None });
        pair.send("q", (0..10_000).map(timed).collect());
    }
    pair.pass(1000);
    pair.link_up();
    assert_no_dearer(cost(&mut pair, consume_one), usual);
    assert_eq!(pair.drain("q").len(), 30_000 - 20);
    assert_no_dearer(cost(&mut pair, round_trip), usual);
}

#[test]
fn a_group_that_is_held_up_makes_no_other_message_dearer() {
    let mut pair = Pair::new(|_| {});
    let usual = cost(&mut pair, round_trip);
    let grouped = Message::new(&Parts { group: Some("stuck"), ..Parts::default() }).unwrap();
    pair.send("q", vec![(grouped.clone(), Timing::default())]);
    let held = pair.receive("q", 1);
    for _ in 0..6 {
        pair.send("q", (0..5000).flat_map(|_| [(grouped.clone(), Timing::default()), plain("x")]).collect());
    }
    for _ in 0..29 {
        let got = pair.receive("q", 1000);
        pair.ack("q", &got);
    }
    assert_no_dearer(cost(&mut pair, consume_one), usual);
    pair.restart(SENDER);
    pair.restart(RECEIVER);
    assert_eq!(pair.drain("q").len(), 1000 - 20);
    assert_no_dearer(cost(&mut pair, round_trip), usual);
    assert_eq!(pair.ack("q", &held), 0);
}

#[test]
fn the_keys_of_waiting_messages_stand_without_being_written_again_and_go_with_them() {
    let mut pair = Pair::new(|_| {});
    let keyed = |nth: u32| {
        (Message::new(&Parts { key: Some(&nth.to_string()), ..Parts::default() }).unwrap(), Timing::default())
    };
    pair.send("q", (0..5000).map(keyed).collect());
    pair.pass(25 * HOUR);
    let commits = pair.engine(RECEIVER).commits();
    pair.pass(100 * DAY);
    assert_eq!(pair.engine(RECEIVER).commits(), commits);

    pair.restart(RECEIVER);
    let first = pair.receive("q", 4000);
    pair.ack("q", &first);
    pair.pass(2000);
    assert_eq!(pair.engine(RECEIVER).sizes().unwrap()["key_blocks"], 2);
    // The sender has long forgotten them all.
    pair.send("q", [0, 3999, 4000, 4999].map(keyed).into());
    assert_eq!(pair.drain("q").len(), 1000 + 2);
    pair.pass(25 * HOUR);
    let sizes = pair.engine(RECEIVER).sizes().unwrap();
    assert_eq!(["key_blocks", "key_shards", "keys_waiting"].map(|table| sizes[table]), [0; 3]);
}

/// The most bytes that one commit and its checkpoint write, while the last attempts at 20,000 messages end together.
fn largest_commit() -> u64 {
    let rules = |settings: &mut Settings| {
        settings.queue_defaults.set("max_attempts", Some("1")).unwrap();
        settings.limits.rows_per_phase = 64;
    };
    let mut pair = Pair::new(rules);
    for batch in 0..4 {
        let own_group = |nth| {
            Message::new(&Parts {
                group: Some(&format!("{batch}-{nth}")),
                body: &[0; 100],
                ..Parts::default()
            })
        };
        pair.send("q", (0..5000).filter_map(own_group).map(|message| (message, Timing::default())).collect());
    }
    assert_eq!([(); 2].map(|()| pair.receive("q", 9000).len()), [9000; 2]);
    let (node, end, mut largest) = (&mut pair.nodes[RECEIVER], pair.now + (1000 << 30), 0);
    while node.next_step().is_some_and(|next| next <= end) {
        let before = node.disk.bytes_written();
        node.step(end, Vec::new()).unwrap();
        largest = largest.max(node.disk.bytes_written() - before);
    }
    assert_eq!(node.engine.as_mut().unwrap().sizes().unwrap()["groups"], 2000);
    largest
}

#[test]
fn a_commit_writes_a_bounded_amount_however_much_is_due() {
    let bounded = largest_commit();
    planted::plant(Some(Fault::TurnUnbounded));
    let unbounded = largest_commit();
    assert!(bounded < onceq_store::BALLAST_BYTES && unbounded > 10 << 20, "{bounded} and {unbounded}");
}
