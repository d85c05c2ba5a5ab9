//! Seeds in which devices publish at an edge, and others subscribe there and at its hub.
//!
//! Connections break, some with only one end knowing. Nodes lose power, also between a step and its sync.

pub(crate) mod devices;
mod site;
mod verdict;

use onceq_common::planted::Fault;
use site::Site;

use crate::suite::{Counts, Suite};

const SUITE: Suite = Suite {
    run,
    seeds_in_ci: 0..300,
    must_happen: &[
        "power cuts",
        "power cuts behind the gate",
        "broken connections",
        "takeovers",
        "repeated publishes",
        "repeats to subscribers",
        "full sessions",
    ],
};

fn run(seed: u64) -> Result<Counts, String> {
    let mut site = Site::new(seed);
    site.run_with_faults()?;
    site.judge()?;
    Ok(site.counts)
}

#[test]
fn every_device_gets_each_message_once_and_in_order() {
    SUITE.check_seeds();
}

#[test]
fn packet_ids_that_are_not_stored_or_not_synced_are_caught() {
    SUITE.check_planted(&[Fault::PacketIdsNotStored, Fault::LogSyncSkipped, Fault::GateOpensEarly]);
}
