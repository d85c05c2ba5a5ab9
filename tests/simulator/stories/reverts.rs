//! Machines that are reverted to a snapshot of their memory.

use std::collections::BTreeSet;

use onceq_common::planted::{self, Fault};
use onceq_engine::{Input, LinkId, Output, Request, Send};
use onceq_protocol::{Outcome, Progress};

use super::pair::{Pair, RECEIVER, SENDER, bodies, plain};
use crate::node::{DAY, questions};

const CONSUMED: Progress = Progress::Ended(Outcome::Consumed);

#[test]
fn a_backlog_from_before_a_revert_arrives_once_and_so_does_all_that_follows() {
    for (has_link, restarts) in [(true, false), (false, false), (false, true)] {
        let mut pair = Pair::new(|settings| settings.limits.tags_in_record = 2);
        pair.send_each("q", &["1"]);
        pair.link_down();
        let mut ids = pair.send_each("q", &["2", "3", "4"]);
        let snapshot = pair.snapshot(SENDER);
        pair.link_up();
        pair.send_each("q", &["5", "6", "7"]);
        pair.link_down();
        pair.revert(SENDER, snapshot);
        ids.extend(pair.send_each("q", &["8"]));
        has_link.then(|| pair.link_up());
        ids.extend(pair.send_each("q", &["9", "10", "11"]));
        match (has_link, restarts) {
            (true, _) => {}
            (false, true) => pair.restart(SENDER),
            (false, false) => pair.link_up(),
        }
        assert!(ids.iter().all(|id| pair.progress(*id, 1) == Progress::Delivered));
        let got = pair.drain("q");
        assert_eq!(bodies(&got), ["1", "2", "3", "4", "5", "6", "7", "8", "9", "10", "11"]);
        assert_eq!(got.iter().map(|delivery| delivery.id).collect::<BTreeSet<_>>().len(), got.len());
        assert!(ids.iter().all(|id| pair.progress(*id, 1) == CONSUMED));
        assert_eq!(pair.progress(ids[0], 4), CONSUMED, "one question may span the fork");
    }
}

/// A seed seldom repeats a history so exactly that the engine's own random bits would line up.
#[test]
fn a_reverted_sender_that_does_just_what_it_did_before_draws_other_tags() {
    for (fault, wanted) in [(None, &["1", "2", "3"][..]), (Some(Fault::RandomBitsReused), &["1", "2"])] {
        planted::plant(fault);
        let mut pair = Pair::new(|_| {});
        pair.send_each("q", &["1"]);
        let snapshot = pair.snapshot(SENDER);
        pair.send_each("q", &["2"]);
        pair.revert(SENDER, snapshot);
        pair.send_each("q", &["3"]);
        assert_eq!(bodies(&pair.drain("q")), wanted);
    }
}

#[test]
fn the_receipt_of_a_forked_message_lasts_as_long_as_any_other() {
    let mut pair = Pair::new(|_| {});
    pair.send_each("q", &["1"]);
    pair.drain("q");
    let snapshot = pair.snapshot(SENDER);
    pair.send_each("q", &["2"]);
    pair.revert(SENDER, snapshot);
    let id = pair.send_each("q", &["3"])[0];
    pair.pass(20 * DAY);
    assert_eq!((pair.progress(id, 1), bodies(&pair.drain("q"))), (Progress::Delivered, vec!["2", "3"]));
    pair.pass(6 * DAY);
    assert_eq!(pair.progress(id, 1), CONSUMED);
}

#[test]
fn a_snapshot_from_between_a_revert_and_its_discovery_repeats_nothing() {
    let mut pair = Pair::new(|_| {});
    pair.send_each("q", &["1"]);
    pair.link_down();
    let first = pair.snapshot(SENDER);
    pair.link_up();
    pair.send_each("q", &["2"]);
    pair.link_down();
    pair.revert(SENDER, first);
    pair.send_each("q", &["3"]);
    let second = pair.snapshot(SENDER);
    pair.send_each("q", &["4"]);
    pair.link_up();
    pair.link_down();
    pair.revert(SENDER, second);
    pair.send_each("q", &["5"]);
    pair.link_up();
    assert_eq!(bodies(&pair.drain("q")), ["1", "2", "3", "4", "5"]);
}

#[test]
fn a_message_whose_number_the_receiver_no_longer_knows_the_tag_of_is_a_dead_letter() {
    let mut pair =
        Pair::new(|settings| (settings.limits.tags_in_record, settings.limits.accepted_tag_rows) = (1, 1));
    pair.send_each("q", &["1"]);
    let snapshot = pair.snapshot(SENDER);
    pair.send_each("q", &["2", "3", "4", "5"]);
    pair.revert(SENDER, snapshot);
    let ids = pair.send_each("q", &["6", "7"]);
    assert_eq!((pair.progress(ids[0], 1), pair.outbox("q").dead), (Progress::Ended(Outcome::InDoubt), 1));
    assert_eq!(bodies(&pair.drain("q")), ["1", "2", "3", "4", "5", "7"]);
}

#[test]
fn a_step_of_the_wall_clock_keeps_a_reverted_sender_from_giving_an_id_again() {
    let mut pair = Pair::new(|_| {});
    pair.send_each("q", &["1"]);
    let snapshot = pair.snapshot(SENDER);
    let forgotten = pair.send_each("q", &["2"]);
    pair.revert(SENDER, snapshot);
    pair.nodes[SENDER].clock_error = 60_000;
    let ids = pair.send_each("q", &["3"]);
    assert!(ids != forgotten && pair.drain("q")[2].id == ids[0]);
}

#[test]
fn a_lease_from_before_a_receivers_revert_is_stale_whatever_has_its_place() {
    let mut pair = Pair::new(|_| {});
    pair.send_each("q", &["1"]);
    let acked = pair.drain("q");
    let snapshot = pair.snapshot(RECEIVER);
    let lost = pair.send_each("q", &["2"]);
    let held = pair.receive("q", 1);
    pair.revert(RECEIVER, snapshot);
    pair.send_each("q", &["3"]);
    let new = pair.receive("q", 1);
    assert_eq!([&held, &new, &held, &acked].map(|leases| pair.ack("q", leases)), [1, 0, 1, 0]);
    assert_eq!((bodies(&new), pair.progress(lost[0], 1)), (vec!["3"], Progress::Ended(Outcome::Lost)));
}

#[test]
fn an_ack_from_a_receivers_lost_future_that_comes_late_on_an_old_link_is_found_out() {
    let mut pair = Pair::new(|_| {});
    // The side with the lower boot id would close the old link at once.
    while pair.engine(SENDER).boot() < pair.engine(RECEIVER).boot() {
        pair.restart(SENDER);
    }
    let (snapshot, old_link) = (pair.snapshot(RECEIVER), pair.link);
    let step = |pair: &mut Pair, node: usize, inputs| {
        let outputs = pair.nodes[node].step(0, inputs).unwrap().into_iter();
        let frame = |output| match output {
            Output::Frame(link, frame) => Some(Input::Frame(link, frame)),
            _ => None,
        };
        outputs.filter_map(frame).collect::<Vec<_>>()
    };
    let send = Send::new("q@n1".parse().unwrap(), vec![plain("1")]);
    let messages = step(&mut pair, SENDER, questions(vec![Request::Send(send)]));
    let late_acks = step(&mut pair, RECEIVER, messages);
    pair.revert(RECEIVER, snapshot);
    // Paused, it does not send the message again on the new link.
    pair.configure("q@n1", "paused", "true");
    pair.nodes[RECEIVER].inbox.push(Input::LinkDown(old_link));
    pair.link_up();
    pair.nodes[SENDER].inbox.extend(late_acks.into_iter().chain([Input::LinkDown(old_link)]));
    pair.pass(0);
    assert_eq!((pair.outbox("q").depth, pair.missing()), (0, [1, 1]));
}

#[test]
fn numbers_that_a_receiver_has_lost_do_not_hide_those_before_them_from_a_reverted_sender() {
    let mut pair = Pair::new(|_| {});
    pair.send_each("q", &["1"]);
    let sender = pair.snapshot(SENDER);
    pair.send_each("q", &["2"]);
    let receiver = pair.snapshot(RECEIVER);
    pair.send_each("q", &["lost"]);
    pair.revert(RECEIVER, receiver);
    pair.restart(RECEIVER);
    pair.revert(SENDER, sender);
    pair.nodes[SENDER].inbox.push(Input::LinkDown(LinkId(1)));
    pair.link_down();
    pair.send_each("q", &["3", "4", "5"]);
    pair.link_up();
    assert_eq!(bodies(&pair.drain("q")), ["1", "2", "3", "4", "5"]);
}
