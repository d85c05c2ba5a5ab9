//! One flipped bit, anywhere in either file, is harmless, or makes one dead letter, or stops the node as damaged.

use std::{collections::BTreeMap, time::Duration};

use onceq_engine::{Action, Answer, Peek, Receive, Request, Send};
use onceq_protocol::{Message, Outcome, Parts};
use onceq_store::StoreError;

use super::{alone::Alone, pair::plain};
use crate::{
    disk::{Disk, File, Image},
    node::{questions, take_answers},
};

const BATCHES: u64 = 24;
const BATCH: u64 = 10;
/// These are consumed before any bit flips.
const CONSUMED: u64 = 40;

fn body(nth: u64) -> String {
    format!("{nth:<width$}", width = 20 + nth as usize)
}

/// Half of the batches are known by their keys, and half by their producer's numbers.
fn batch(nth: u64) -> Request {
    let message = |number: u64| {
        let key = nth.is_multiple_of(2).then(|| format!("key {number}"));
        let message =
            Message::new(&Parts { key: key.as_deref(), body: body(number).as_bytes(), ..Parts::default() });
        (message.unwrap(), Default::default())
    };
    let producer = (nth % 2 == 1).then(|| (format!("till-{nth}").parse().unwrap(), 1));
    Request::Send(Send {
        producer,
        ..Send::new("q".parse().unwrap(), (BATCH * nth..BATCH * (nth + 1)).map(message).collect())
    })
}

/// With half of its commits in redb, and the rest in the commit log alone.
fn killed_node() -> Image {
    let mut alone = Alone::new();
    for nth in 0..BATCHES {
        alone.ask(batch(nth));
        if nth == BATCHES / 2 {
            alone.receive(CONSUMED, Action::Ack);
            alone.restart();
        }
    }
    alone.node.disk.image()
}

fn ask(alone: &mut Alone, request: Request) -> Result<Answer, StoreError> {
    let mut outputs = alone.node.step(alone.now, questions(vec![request]))?;
    Ok(take_answers(&mut outputs, 1).remove(0).expect("it is refused"))
}

/// Repeats every send, takes every message, and returns how many are dead letters.
fn use_store(alone: &mut Alone) -> Result<u64, StoreError> {
    for nth in 0..BATCHES {
        let Answer::Sent(sent) = ask(alone, batch(nth))? else { unreachable!() };
        assert!(sent.messages.iter().all(|message| message.duplicate), "a repeat was stored");
    }
    let receive =
        Receive { queue: "q".parse().unwrap(), max: 1000, wait: Duration::ZERO, lease: None, key: None };
    let Answer::Received(got) = ask(alone, Request::Receive(receive))? else { unreachable!() };
    let Answer::Peeked(dead) =
        ask(alone, Request::Peek(Peek { address: "q".parse().unwrap(), dead: true, from: 0, max: 1000 }))?
    else {
        unreachable!()
    };
    assert!(
        dead.messages.len() <= 1
            && dead.messages.iter().all(|letter| letter.reason == Some(Outcome::Corrupt))
    );
    let mut wanted: Vec<_> = (CONSUMED..BATCHES * BATCH).map(body).collect();
    let got: Vec<_> = got.iter().map(|delivery| str::from_utf8(delivery.message.body()).unwrap()).collect();
    if !dead.messages.is_empty() {
        wanted.remove(got.iter().zip(&wanted).take_while(|(got, wanted)| got == wanted).count());
    }
    assert_eq!(got, wanted);
    Ok(dead.messages.len() as u64)
}

/// `ONCEQ_FLIPS=100000` tries more.
#[test]
fn a_flipped_bit_anywhere_is_harmless_or_costs_one_message_or_stops_the_node() {
    let (image, mut outcomes) = (killed_node(), BTreeMap::new());
    // Most of each file is padding, so bits are chosen near bytes that are in use. The headers get a share of their own.
    let places =
        image.each_ref().map(|bytes| (0..bytes.len()).filter(|at| bytes[*at] != 0).collect::<Vec<_>>());
    for seed in 0..std::env::var("ONCEQ_FLIPS").map_or(1500, |count| count.parse().unwrap()) {
        let mut random = fastrand::Rng::with_seed(xxhash_rust::xxh3::xxh3_64_with_seed(b"", seed));
        let (file, is_running) = ([File::Store, File::Log][random.usize(..2)], random.u8(..4) == 0);
        let byte = match random.u8(..8) {
            0 => random.usize(..if file == File::Store { 320 } else { 48 }),
            _ => *random.choice(&places[file as usize]).unwrap() ^ random.usize(..4),
        };
        let (mut alone, bit) = (Alone::new(), 8 * byte + random.usize(..8));
        alone.node.disk = Disk::from_image(image.clone());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            if is_running {
                alone.node.start(0, 1)?;
            }
            if byte < alone.node.disk.image()[file as usize].len() {
                alone.node.disk.flip(file, bit);
            }
            if !is_running {
                alone.node.start(0, 1)?;
            }
            use_store(&mut alone)
        }));
        let outcome = match outcome {
            Ok(Ok(0)) => "harmless",
            Ok(Ok(_)) => "a dead letter",
            Ok(Err(StoreError::Damaged(_))) => "stopped",
            other => panic!("seed {seed}, bit {bit} of {file:?}: {other:?}"),
        };
        *outcomes.entry(outcome).or_insert(0) += 1;
    }
    println!("{outcomes:?}");
    assert_eq!(outcomes.len(), 3, "{outcomes:?}");
}

#[test]
fn a_page_that_changes_under_a_running_node_lets_no_repeat_through() {
    let mut alone = Alone::new();
    alone.send(&[None], Some("tillseven"));
    // Other rows push that one out of redb's cache.
    for nth in 0..5000 {
        alone.send(&[Some(format!("{nth:<200}"))], None);
    }
    alone.restart();
    let [store, _] = alone.node.disk.image();
    for at in (0..store.len()).filter(|at| store[*at..].starts_with(b"tillseven\0")) {
        alone.node.disk.flip(File::Store, 8 * at);
    }
    let message = Message::new(&Parts::default()).unwrap();
    let repeat = Send::new("q".parse().unwrap(), vec![(message, Default::default())]);
    let answer =
        ask(&mut alone, Request::Send(Send { producer: Some(("tillseven".parse().unwrap(), 1)), ..repeat }));
    assert!(
        matches!(&answer, Err(StoreError::Damaged(why)) if why.contains("changed on the disk")),
        "{answer:?}"
    );
}

#[test]
fn the_scrub_makes_a_dead_letter_of_a_damaged_message_that_nobody_has_asked_for() {
    let mut alone = Alone::new();
    alone.node.disk = Disk::from_image(killed_node());
    alone.restart();
    for (nth, wait) in [(100, 60_000), (200, crate::node::DAY + 60_000)] {
        let [_, log] = alone.node.disk.image();
        for at in (0..log.len()).filter(|at| log[*at..].starts_with(body(nth).as_bytes())) {
            alone.node.disk.flip(File::Log, 8 * at);
        }
        let depth = alone.depth();
        alone.pass(wait);
        assert_eq!(alone.depth(), depth - 1);
    }
}

#[test]
fn the_scrub_goes_on_past_a_block_that_cannot_be_read() {
    let mut alone = Alone::new();
    let bodies = ["unreadable", "flipped"].map(|word| word.repeat(9000));
    for body in &bodies {
        alone.ask(Request::Send(Send::new("q".parse().unwrap(), vec![plain(body.clone())])));
    }
    let [_, log] = alone.node.disk.image();
    let [unreadable, flipped] =
        bodies.map(|body| (0..).find(|at| log[*at..].starts_with(&body.as_bytes()[..100])).unwrap());
    alone.node.disk.make_unreadable(File::Log, unreadable as u64..unreadable as u64 + 1);
    alone.node.disk.flip(File::Log, 8 * flipped);
    alone.pass(60_000);
    assert_eq!(alone.depth(), 1);
    alone.node.disk.make_unreadable(File::Log, 0..0);
    alone.receive(1, Action::Ack);
}
