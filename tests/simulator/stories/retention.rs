//! What a node keeps, and when it forgets, over months of virtual time.

use std::{collections::BTreeMap, time::Duration};

use onceq_engine::{Action, Answer, Job, Receive, Request, Send};
use onceq_protocol::{Message, MessageId, Parts};

use super::alone::Alone;
use crate::{
    disk::Disk,
    node::{DAY, HOUR},
};

#[test]
fn keys_producers_and_receipts_last_as_long_as_is_promised_whatever_the_wall_clock_does() {
    let mut alone = Alone::new();
    let key = [Some("k".to_owned())];
    let (id, _) = alone.send(&key, None);
    alone.send(&[None], Some("p"));
    alone.receive(2, Action::Ack);
    alone.node.clock_error = 400 * DAY as i64;
    alone.restart();
    alone.pass(23 * HOUR);
    assert!(alone.send(&key, None).1);
    alone.pass(2 * HOUR);
    assert!(!alone.send(&key, None).1);
    alone.pass(5 * DAY);
    assert!(alone.has_receipt(id));
    alone.pass(DAY);
    assert!(!alone.has_receipt(id));
    for idle in [22 * DAY, 29 * DAY, 31 * DAY] {
        alone.pass(idle);
        assert_eq!(alone.send(&[None], Some("p")).1, idle < 30 * DAY);
    }
}

#[test]
fn disk_use_levels_off_over_twenty_rounds_with_one_old_message_left_in_place() {
    let mut alone = Alone::new();
    alone.send(&[None], None);
    alone.receive(1, Action::Nack(Duration::from_millis(365 * DAY)));
    let mut sizes = Vec::new();
    for round in 0..20 {
        for batch in 0..4 {
            let keys: Vec<_> = (0..500).map(|nth| Some(format!("{nth}-{batch}-{round}"))).collect();
            alone.send(&keys, Some(&format!("p{round}-{batch}")));
        }
        alone.receive(2000, Action::Ack);
        alone.restart();
        alone.pass(10 * DAY);
        sizes.push((alone.node.disk.size(), alone.node.engine.as_ref().unwrap().live_bytes()));
    }
    let most = |rounds: &[(u64, u64)]| {
        rounds.iter().fold((0, 0), |most, size| (size.0.max(most.0), size.1.max(most.1)))
    };
    let (early, late) = (most(&sizes[..8]), most(&sizes[8..]));
    // redb doubles its file from wherever it last cut it, which differs by a page or two.
    assert!(late.0 <= early.0 + (16 << 10) && late.1 <= early.1 + 200, "{sizes:?}");
}

#[test]
fn a_key_is_a_duplicate_just_while_its_window_lasts_among_many_and_through_crashes() {
    let (mut alone, mut random) = (Alone::new(), fastrand::Rng::with_seed(1));
    let mut known = BTreeMap::new();
    for round in 0..150 {
        // Sets of keys of all sizes, each sent again and again.
        let set = random.usize(..12);
        let mut keys: Vec<_> = (0..1 << set).map(|nth| Some(format!("{set}-{nth}"))).collect();
        let (first_id, since) = known.get(&set).copied().unzip();
        if since.is_some_and(|since| alone.now < since + DAY) {
            let nth = random.usize(..keys.len());
            keys.rotate_left(nth);
            assert_eq!(
                alone.send(&keys, None),
                (first_id.map(|id: MessageId| id.plus(nth as u64)).unwrap(), true),
                "round {round}"
            );
        } else {
            let (id, is_duplicate) = alone.send(&keys, None);
            assert!(!is_duplicate, "round {round}");
            known.insert(set, (id, alone.now));
            alone.receive(keys.len() as u64, Action::Ack);
        }
        assert_eq!(alone.depth(), 0, "round {round}");
        if random.u8(..4) == 0 {
            // A crash would take the uptime since the last commit, and keys would last that much longer.
            alone.send(&[None], None);
            alone.receive(1, Action::Ack);
            alone.restart();
        }
        alone.pass(7 * HOUR / 3);
    }
}

#[test]
fn a_key_from_a_store_of_format_1_lasts_out_its_window() {
    let mut alone = Alone::new();
    alone.node.disk = Disk::from_image([include_bytes!("../../fixtures/format-1.redb").into(), Vec::new()]);
    alone.restart();
    for (pause, is_duplicate) in [(23 * HOUR, true), (2 * HOUR, false), (HOUR, true)] {
        alone.pass(pause);
        let message = Message::new(&Parts { key: Some("k"), body: b"acked", ..Parts::default() }).unwrap();
        let send = Send::new("local".parse().unwrap(), vec![(message, Default::default())]);
        let Some(Answer::Sent(sent)) = alone.ask(Request::Send(send)) else { panic!("refused") };
        assert_eq!(sent.messages[0].duplicate, is_duplicate);
    }
}

#[test]
fn the_lease_of_a_purged_message_is_stale_though_the_clock_jumps_during_a_crash() {
    let (mut alone, queue) = (Alone::new(), || "q".parse().unwrap());
    alone.send(&[None], None);
    let receive = Receive { queue: queue(), max: 1, wait: Duration::ZERO, lease: None, key: None };
    let Some(Answer::Received(got)) = alone.ask(Request::Receive(receive)) else { panic!("refused") };
    alone.ask(Request::Job("q".parse().unwrap(), Job::Purge));
    alone.pass(1);
    alone.node.clock_error = 400 * DAY as i64;
    alone.restart();
    alone.pass(HOUR / 2);
    let ack =
        Request::Settle { queue: queue(), leases: vec![got[0].lease], action: Action::Ack, error: None };
    assert!(matches!(alone.ask(ack), Some(Answer::Settled { stale, .. }) if stale == [0]));
}

#[test]
fn time_in_suspend_ends_a_delay_but_forgets_no_key() {
    let (mut alone, key) = (Alone::new(), [Some("k".to_owned())]);
    alone.send(&key, None);
    alone.receive(1, Action::Nack(Duration::from_millis(DAY)));
    (alone.now, alone.node.suspended) = (alone.now + 2 * DAY, 2 * DAY);
    alone.receive(1, Action::Ack);
    alone.pass(23 * HOUR);
    assert!(alone.send(&key, None).1);
    alone.pass(2 * HOUR);
    assert!(!alone.send(&key, None).1);
}
