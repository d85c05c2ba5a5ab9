//! Seeds in which three processes are one node, with real stores and a model of the database.
//!
//! No time-out protects the active process here: a standby may take over at any moment, and the old one works on until
//! the database stops it. Clients ask any process that believes itself active.

mod clients;
mod database;
mod group;

use group::Group;
use onceq_common::planted::Fault;

use crate::suite::{Counts, Suite};

const SUITE: Suite = Suite {
    run,
    seeds_in_ci: 0..100,
    must_happen: &[
        "takeovers",
        "steps of a process that was replaced",
        "commits refused for their epoch",
        "reads refused for their epoch",
        "lost answers",
        "late commits taken",
        "late commits refused",
        "crashes of the active process",
        "crashes of a standby",
        "wipes",
        "images loaded by a standby that fell behind",
    ],
};

fn run(seed: u64) -> Result<Counts, String> {
    Group::new(seed).run()
}

#[test]
fn every_takeover_keeps_the_guarantee() {
    SUITE.check_seeds();
}

#[test]
fn a_skipped_check_of_the_epoch_and_a_store_that_does_not_give_way_are_caught() {
    SUITE.check_planted(&[
        Fault::EpochNotChecked,
        Fault::ReadsSkipEpoch,
        Fault::TailKept,
        Fault::FollowerSkipsCheckpoint,
    ]);
}
