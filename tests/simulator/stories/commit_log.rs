//! What the commit log costs, what it gives back, and when it is refused. Power cuts are the seeds' business.

use std::time::Duration;

use onceq_engine::{Action, Answer, Receive, Request, Send};

use super::{
    alone::Alone,
    pair::{Pair, bodies, plain},
};
use crate::{
    disk::{Disk, Image, Operation, SEGMENT},
    node::{DAY, HOUR},
};

const BLOCK: usize = 4096;
const SENT: u64 = 20;

/// Each message is a record of one block, from the start of the second segment on.
fn killed_while_busy() -> Alone {
    let mut alone = Alone::new();
    (0..SENT).for_each(|_| _ = alone.send(&[None], None));
    alone
}

fn record(nth: u64) -> std::ops::Range<usize> {
    let start = SEGMENT as usize + nth as usize * BLOCK;
    start..start + BLOCK
}

/// How many messages a node finds in these files.
fn depth(image: Image) -> Result<u64, String> {
    let mut alone = Alone::new();
    alone.node.disk = Disk::from_image(image.clone());
    if let Err(error) = alone.node.start(0, 1) {
        assert!(alone.node.disk.image() == image, "a store that was refused has been changed");
        return Err(error.to_string());
    }
    Ok(alone.depth())
}

#[test]
fn a_commit_that_was_on_disk_is_never_taken_for_a_torn_one() {
    let image = killed_while_busy().node.disk.image();
    assert_eq!(depth(image.clone()), Ok(SENT));
    for nth in 0..SENT {
        for lost in [record(nth), record(nth).start + 400..record(nth).end] {
            let mut image = image.clone();
            image[1][lost].fill(0);
            assert!(depth(image).unwrap_err().contains("a commit in its commit log cannot be read"), "{nth}");
        }
    }
}

#[test]
fn with_no_seal_a_torn_last_record_is_dropped_and_one_with_a_flipped_bit_is_kept() {
    let mut image = killed_while_busy().node.disk.image();
    image[1][record(SENT)].fill(0);
    let last = record(SENT - 1);
    for place in (last.start..last.start + 1024).step_by(7) {
        let mut flipped = image.clone();
        flipped[1][place] ^= 1 << (place % 8);
        assert_eq!(depth(flipped), Ok(SENT), "byte {}", place - last.start);
    }
    image[1][last.start + 512..last.end].fill(0);
    assert_eq!(depth(image), Ok(SENT - 1));
}

#[test]
fn a_store_is_refused_unless_its_two_files_belong_together() {
    let mut alone = killed_while_busy();
    let [store, log] = alone.node.disk.image();
    (0..2).for_each(|_| alone.restart());
    let [later_store, later_log] = alone.node.disk.image();
    let mut other = Alone::new();
    other.node.disk = Disk::from_image([include_bytes!("../../fixtures/format-1.redb").into(), Vec::new()]);
    other.restart();
    let [_, foreign] = other.node.disk.image();
    for (image, why) in [
        ([store.clone(), Vec::new()], "is missing"),
        ([store.clone(), vec![0; log.len()]], "is missing"),
        ([store.clone(), foreign], "another store's"),
        ([store.clone(), log[..record(3).end].into()], "truncated"),
        ([later_store.clone(), later_log[..2 * SEGMENT as usize].into()], "truncated"),
        ([store, later_log], "older than its commit log"),
        ([later_store, log], "newer than its commit log"),
    ] {
        let refusal = depth(image).unwrap_err();
        assert!(refusal.contains("commit log") && refusal.contains(why), "{why}: {refusal}");
    }
}

#[test]
fn a_start_builds_on_no_checkpoint_that_a_power_cut_can_still_undo() {
    let image = killed_while_busy().node.disk.image();
    for (first, second, seed) in (0..12 * 3 * 8).map(|nth| (nth / 24, nth / 8 % 3, u64::from(nth))) {
        let mut alone = Alone::new();
        alone.node.disk = Disk::from_image(image.clone());
        // One process leaves its checkpoint in the kernel's cache. The next finds it there, and loses power.
        for syncs in [first, second] {
            alone.node.disk.doom(Some((Operation::Sync, syncs)));
            drop(alone.node.start(0, seed));
            alone.node.kill();
        }
        alone.node.disk.cut_power(seed);
        assert_eq!(depth(alone.node.disk.image()), Ok(SENT), "syncs {first} and {second}, seed {seed}");
    }
}

#[test]
fn what_is_left_in_a_reused_segment_is_never_replayed() {
    let mut alone = Alone::new();
    for round in 0..60 {
        // Records of one size, so that old ones start just where new ones end.
        (0..=round % 20).for_each(|_| _ = alone.send(&[None], None));
        alone.receive(round % 20 + 1, Action::Ack);
        alone.pass(1000);
        let mut image = alone.node.disk.image();
        alone.send(&[None], None);
        // The send's record reaches the disk, and the seal after it does not.
        let after = alone.node.disk.image();
        let has_body = |block: &[u8]| block[112 + 11..][..256] == [0; 256] && block[112..112 + 4] != [0; 4];
        image[0].clone_from(&after[0]);
        image[1].resize(after[1].len(), 0);
        for (nth, (old, new)) in image[1].chunks_mut(BLOCK).zip(after[1].chunks(BLOCK)).enumerate() {
            if nth < 2 || has_body(new) {
                old.copy_from_slice(new);
            }
        }
        assert_eq!(depth(image), Ok(1), "round {round}");
        alone.receive(1, Action::Ack);
    }
    assert!(alone.node.disk.usage()[1] <= 8 * SEGMENT, "no segment has been reused");
}

#[test]
fn a_lone_message_writes_a_few_blocks_and_an_idle_node_writes_nothing() {
    let mut pair = Pair::new(|_| {});
    let written = |pair: &Pair| pair.nodes.each_ref().map(|node| node.disk.bytes_written());
    let round_trip = |pair: &mut Pair| {
        pair.send_each("q", &["x"]);
        let got = pair.receive("q", 1);
        pair.ack("q", &got);
    };
    round_trip(&mut pair);
    let before = written(&pair);
    // In no time, so that no checkpoint is due. Each sync is of one block, and the seal's is written again by the next.
    (0..40).for_each(|_| round_trip(&mut pair));
    for (after, before) in written(&pair).into_iter().zip(before) {
        assert!((after - before) / 40 <= 3 * 3 * BLOCK as u64, "{}", (after - before) / 40);
    }
    pair.send_each("q", &["waits"]);
    pair.pass(HOUR);
    let before = written(&pair);
    pair.pass(5 * DAY);
    assert_eq!(written(&pair), before);
}

#[test]
fn old_messages_among_many_that_have_gone_keep_only_their_own_bytes() {
    let mut pair = Pair::new(|_| {});
    let body = |nth: usize| format!("{nth:<1000}");
    for batch in 0..40 {
        pair.send("q", (100 * batch..100 * (batch + 1)).map(|nth| plain(body(nth))).collect());
    }
    let got = pair.receive("q", 4000);
    let (kept, acked): (Vec<_>, Vec<_>) = got.into_iter().partition(|delivery| delivery.id.number % 25 == 1);
    pair.ack("q", &acked);
    assert!(pair.nodes[1].disk.usage()[1] > 4_000_000);
    pair.pass(60_000);
    for node in &pair.nodes {
        assert!(node.disk.usage()[1] <= 160 * 1011 + 10 * SEGMENT, "{:?}", node.disk.usage());
    }
    pair.restart(1);
    let leases = kept.iter().map(|delivery| delivery.lease).collect();
    pair.ask(
        1,
        Request::Settle {
            queue: "q".parse().unwrap(),
            leases,
            action: Action::Nack(Duration::ZERO),
            error: None,
        },
    );
    assert_eq!(bodies(&pair.drain("q")), (0..4000).step_by(25).map(body).collect::<Vec<_>>());
}

#[test]
fn the_bodies_of_an_earlier_format_move_into_the_commit_log_whatever_crashes_meanwhile() {
    for (syncs, seed) in (0..14).flat_map(|syncs| (0..6).map(move |seed| (syncs, seed))) {
        let mut alone = Alone::new();
        alone.node.disk =
            Disk::from_image([include_bytes!("../../fixtures/format-1.redb").into(), Vec::new()]);
        alone.node.disk.doom(Some((Operation::Sync, syncs)));
        let upgrade = |alone: &mut Alone| {
            alone.node.start(0, seed)?;
            (10_000..15_000).step_by(1000).try_for_each(|now| alone.node.step(now, Vec::new()).map(drop))
        };
        drop(upgrade(&mut alone));
        alone.node.kill();
        alone.node.disk.cut_power(seed);
        alone.node.disk.doom(None);
        alone.restart();
        alone.pass(60_000);
        assert_eq!(alone.node.engine().sizes().unwrap()["pieces"], 0);
        let receive =
            Receive { queue: "local".parse().unwrap(), max: 9, wait: Duration::ZERO, lease: None, key: None };
        let Some(Answer::Received(got)) = alone.ask(Request::Receive(receive)) else { panic!("refused") };
        assert!(got.iter().map(|got| got.message.body()).eq([
            &b"returned"[..],
            b"\xff\x00",
            &[b'x'; 70_000]
        ]));
    }
}

#[test]
fn a_dead_letter_shares_the_bytes_that_an_earlier_format_stored_and_outlasts_them() {
    let mut alone = Alone::new();
    alone.node.disk = Disk::from_image([include_bytes!("../../fixtures/format-1.redb").into(), Vec::new()]);
    alone.restart();
    let queue = || "local".parse().unwrap();
    let receive = |alone: &mut Alone| {
        let receive = Receive { queue: queue(), max: 9, wait: Duration::ZERO, lease: None, key: None };
        let Some(Answer::Received(got)) = alone.ask(Request::Receive(receive)) else { panic!("refused") };
        got
    };
    let got = receive(&mut alone);
    for (delivery, action) in got.iter().zip([Action::Reject, Action::Ack, Action::Reject]) {
        alone.ask(Request::Settle { queue: queue(), leases: vec![delivery.lease], action, error: None });
    }
    assert!(alone.node.disk.usage()[1] < 70_000, "the bodies have been copied");
    alone.pass(60_000);
    let sizes = alone.node.engine().sizes().unwrap();
    assert_eq!((sizes["pieces"], sizes["blob_users"]), (0, 0));
    alone.ask(Request::Job("local".parse().unwrap(), onceq_engine::Job::Redrive));
    alone.pass(1);
    let again = receive(&mut alone);
    assert_eq!([&again[1].message, &again[2].message], [&got[0].message, &got[2].message]);
}

#[test]
fn a_power_cut_while_redbs_file_shrinks_loses_nothing() {
    let mut alone = Alone::new();
    // So short a key stays in redb.
    for nth in 0..15_000 {
        alone.send(&[Some(format!("{nth:<200}"))], None);
    }
    alone.receive(15_000, Action::Ack);
    alone.pass(2 * DAY);
    alone.send(&[None], None);
    let image = alone.node.disk.image();
    for syncs in 0.. {
        let mut alone = Alone::new();
        alone.node.disk = Disk::from_image(image.clone());
        alone.restart();
        alone.node.is_disk_full = true;
        alone.node.disk.doom(Some((Operation::Sync, syncs)));
        let made = alone.node.make_room(0);
        alone.node.kill();
        alone.node.disk.cut_power(syncs.into());
        assert_eq!(depth(alone.node.disk.image()), Ok(1));
        if let Ok((_, has_shrunk)) = made {
            return assert!(has_shrunk && alone.node.disk.usage()[0] < 1 << 20);
        }
    }
}

#[test]
fn messages_that_came_alone_are_packed_once_and_then_left_in_peace() {
    let mut pair = Pair::new(|_| {});
    pair.link_down();
    for _ in 0..3000 {
        pair.send_each("q", &[&"x".repeat(50)]);
    }
    pair.pass(60_000);
    let (written, [_, log]) = (pair.nodes[0].disk.bytes_written(), pair.nodes[0].disk.usage());
    assert!(log <= 3000 * 61 + 10 * SEGMENT, "{log}");
    pair.pass(HOUR);
    assert_eq!(pair.nodes[0].disk.bytes_written(), written);
}

#[test]
fn a_torn_write_that_leaves_out_just_one_bit_of_a_body_spoils_no_message() {
    let mut alone = Alone::new();
    let body = "\0".repeat(1000) + "\x01" + &"\0".repeat(1000);
    alone.ask(Request::Send(Send::new("q".parse().unwrap(), vec![plain(body)])));
    let mut image = alone.node.disk.image();
    image[1][record(0).start + 1024..][..512].fill(0);
    image[1][record(1)].fill(0);
    assert!(image[1][record(0)] != alone.node.disk.image()[1][record(0)]);
    alone.node.disk = Disk::from_image(image);
    alone.restart();
    alone.receive(1, Action::Ack);
}

#[test]
fn a_volume_that_cannot_punch_holes_takes_as_much_again_behind_one_old_message() {
    let mut alone = Alone::new();
    (alone.node.settings.min_free_disk, alone.node.settings.limits.least_reserve) = (0, 256 << 10);
    alone.restart();
    alone.node.disk.keep_blocks();
    alone.node.disk.limit(Some(4 << 20));
    let fill = |alone: &mut Alone| {
        let send = || Request::Send(Send::new("q".parse().unwrap(), vec![plain("x".repeat(30_000))]));
        std::iter::from_fn(|| alone.ask(send())).count() as u64
    };
    let first = fill(&mut alone);
    (1..first).for_each(|_| alone.receive(1, Action::Ack));
    let second = fill(&mut alone);
    assert!(first > 100 && second > first * 9 / 10, "{first} and then {second}");
}

#[test]
fn keys_that_lapse_on_a_tight_disk_take_no_more_of_it() {
    let mut alone = Alone::new();
    for round in 0..200 {
        alone.send(&(0..500).map(|nth| Some(format!("{round}-{nth}"))).collect::<Vec<_>>(), None);
    }
    alone.pass(HOUR);
    alone.node.disk.limit(Some(600 << 10));
    alone.pass(2 * DAY);
    assert_eq!((alone.node.engine().sizes().unwrap()["key_blocks"], alone.depth()), (0, 100_000));
}

#[test]
fn a_damaged_body_of_an_earlier_format_stops_no_start_even_as_the_last_of_them_goes() {
    let mut store = Vec::from(include_bytes!("../../fixtures/format-1.redb"));
    store.chunks_mut(BLOCK).filter(|block| **block == [b'x'; BLOCK]).for_each(|block| block[0] ^= 1);
    let mut alone = Alone::new();
    alone.node.disk = Disk::from_image([store, Vec::new()]);
    alone.restart();
    let Some(Answer::Status(status)) = alone.ask(Request::Status) else { panic!("refused") };
    for queue in status.queues {
        alone.ask(Request::Job(queue.address.parse().unwrap(), onceq_engine::Job::Delete));
        alone.pass(1);
    }
    // They have gone in the tail, and are still in redb's file.
    let image = alone.node.disk.image();
    assert_eq!(alone.node.engine().sizes().unwrap()["pieces"], 0);
    for syncs in 0..4 {
        alone.node.kill();
        alone.node.disk = Disk::from_image(image.clone());
        alone.node.disk.doom(Some((Operation::Sync, syncs)));
        assert!(alone.node.start(0, 1).is_err());
        alone.node.disk.doom(None);
        alone.restart();
    }
}
