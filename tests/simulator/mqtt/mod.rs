//! Seeds in which devices publish at an edge, and others subscribe there and at its hub.
//!
//! Connections break, some with only one end knowing. Nodes lose power, also between a step and its sync.

pub(crate) mod devices;
mod site;
mod verdict;

use std::collections::BTreeMap;

use onceq_common::planted::{self, Fault};
use site::Site;

use crate::chosen_seeds;

const SEEDS_IN_CI: std::ops::Range<u64> = 0..300;

const MUST_HAPPEN: [&str; 7] = [
    "power cuts",
    "power cuts behind the gate",
    "broken connections",
    "takeovers",
    "repeated publishes",
    "repeats to subscribers",
    "full sessions",
];

fn run(seed: u64) -> Result<BTreeMap<&'static str, u64>, String> {
    let mut site = Site::new(seed);
    site.run_with_faults()?;
    site.judge()?;
    Ok(site.counts)
}

#[test]
fn every_device_gets_each_message_once_and_in_order() {
    let (seeds, mut totals) = (chosen_seeds().unwrap_or(SEEDS_IN_CI), BTreeMap::new());
    for seed in seeds.clone() {
        let counts = run(seed).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_insert(0) += count);
    }
    println!("seeds {seeds:?}: {totals:#?}");
    let missed = MUST_HAPPEN.iter().find(|what| totals.get(*what).is_none_or(|count| *count == 0));
    assert!(missed.is_none() || seeds.count() < SEEDS_IN_CI.count(), "no seed had {missed:?}");
}

#[test]
fn packet_ids_that_are_not_stored_or_not_synced_are_caught() {
    for fault in [Fault::PacketIdsNotStored, Fault::LogSyncSkipped, Fault::GateOpensEarly] {
        planted::plant(Some(fault));
        let caught = SEEDS_IN_CI.into_iter().find_map(|seed| Some((seed, run(seed).err()?)));
        let (seed, why) = caught.unwrap_or_else(|| panic!("no seed notices {fault:?}"));
        println!("{fault:?} is caught by seed {seed}: {why}");
        planted::plant(None);
        run(seed).unwrap();
    }
}
