//! Making, using and deleting queues, again and again.

use onceq_engine::{Action, Job, Request};

use super::{
    alone::Alone,
    pair::{Pair, RECEIVER, SENDER, bodies},
};
use crate::{
    disk::Disk,
    node::{DAY, HOUR},
};

#[test]
fn new_names_can_be_used_and_deleted_for_ever_in_bounded_memory_and_disk() {
    let mut pair = Pair::new(|settings| (settings.max_queues, settings.limits.lease_tag_rows) = (3, 1));
    let mut rows = Vec::new();
    for round in 0..400 {
        let queue = format!("reply-{round}");
        pair.send_each(&queue, &["x"]);
        assert_eq!(bodies(&pair.drain(&queue)), ["x"]);
        pair.delete(RECEIVER, &queue);
        pair.delete(SENDER, &queue);
        pair.pass(6 * HOUR);
        let sizes = [SENDER, RECEIVER].map(|node| pair.engine(node).sizes().unwrap());
        assert_eq!(sizes[RECEIVER]["inflows"], 0);
        rows.push(sizes.map(|sizes| sizes.values().sum::<u64>()));
    }
    assert_eq!(rows[200], rows[399]);
}

#[test]
fn an_outbox_that_rests_for_months_keeps_its_count_and_one_that_was_deleted_starts_anew() {
    let mut pair = Pair::new(|_| {});
    for queue in ["kept", "deleted"] {
        pair.send_each(queue, &["1", "2"]);
        pair.drain(queue);
    }
    pair.link_down();
    pair.delete(SENDER, "deleted");
    pair.restart(SENDER);
    pair.pass(90 * DAY);
    assert_eq!(pair.engine(RECEIVER).sizes().unwrap()["tallies"], 1);
    for queue in ["kept", "deleted"] {
        pair.send_each(queue, &["3"]);
        assert_eq!(bodies(&pair.drain(queue)), ["3"]);
    }
    assert_eq!(pair.missing(), [0, 0]);
}

#[test]
fn contexts_that_the_sender_finishes_by_itself_do_not_pile_up() {
    let mut pair =
        Pair::new(|settings| (settings.limits.open_contexts, settings.limits.context_messages) = (3, 2));
    for round in 0..40 {
        pair.send_each("q", &["x"]);
        assert_eq!(bodies(&pair.drain("q")), ["x"], "round {round}");
        (round >= 20).then(|| pair.delete(SENDER, "q"));
        assert!(pair.engine(RECEIVER).sizes().unwrap()["barriers"] <= 1, "round {round}");
    }
}

#[test]
fn an_outbox_that_is_blocked_by_too_many_contexts_says_so_and_goes_on_when_they_are_consumed() {
    let mut pair = Pair::new(|settings| settings.limits.open_contexts = 3);
    for body in ["1", "2", "3", "4"] {
        pair.send_each("q", &[body]);
        pair.restart(SENDER);
    }
    assert!(pair.outbox("q").blocked.unwrap().starts_with("too_many_contexts: "));
    assert_eq!(bodies(&pair.drain("q")), ["1", "2", "3"]);
    pair.pass(5000);
    assert_eq!((bodies(&pair.drain("q")), pair.outbox("q").blocked), (vec!["4"], None));
}

#[test]
fn outboxes_whose_messages_went_missing_take_no_room_and_are_still_counted_once_they_are_forgotten() {
    let mut pair = Pair::new(|_| {});
    let queues: Vec<_> = (0..10).map(|nth| format!("q{nth}")).collect();
    queues.iter().for_each(|queue| _ = pair.send_each(queue, &["x"]));
    pair.drain("q0");
    pair.nodes[RECEIVER].kill();
    (pair.nodes[RECEIVER].disk, pair.nodes[RECEIVER].settings.max_queues) = (Disk::formatted(), 2);
    pair.nodes[RECEIVER].start(0, 9).unwrap();
    pair.restart(RECEIVER);
    pair.pass(HOUR);
    queues.iter().for_each(|queue| pair.delete(SENDER, queue));
    pair.send_each("new", &["x"]);
    assert_eq!((pair.drain("new").len(), pair.missing()[RECEIVER]), (1, 10));
    pair.pass(40 * DAY);
    pair.restart(RECEIVER);
    assert_eq!((pair.engine(RECEIVER).sizes().unwrap()["tallies"], pair.missing()[RECEIVER]), (1, 10));
}

#[test]
fn a_send_survives_a_crash_though_its_commit_also_sweeps_up_after_a_deleted_queue() {
    let mut alone = Alone::new();
    // A rejected message leaves a row that is swept after two days, whether or not its queue is still there.
    alone.send(&[None], None);
    alone.receive(1, Action::Reject);
    alone.ask(Request::Job("q".parse().unwrap(), Job::Delete));
    alone.pass(DAY);
    alone.send(&[None], None);
    alone.now += DAY + HOUR;
    alone.send(&[None], None);
    alone.restart();
    assert_eq!(alone.depth(), 2);
}
