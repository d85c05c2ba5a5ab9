//! Running the seeds of a simulation that has a world of its own.

use std::{collections::BTreeMap, ops::Range};

use onceq_common::planted::{self, Fault};

use crate::chosen_seeds;

/// How often each thing has happened.
pub(crate) type Counts = BTreeMap<&'static str, u64>;

pub(crate) struct Suite {
    pub(crate) run: fn(u64) -> Result<Counts, String>,
    pub(crate) seeds_in_ci: Range<u64>,
    pub(crate) must_happen: &'static [&'static str],
}

impl Suite {
    pub(crate) fn check_seeds(&self) {
        let (seeds, mut totals) = (chosen_seeds().unwrap_or(self.seeds_in_ci.clone()), Counts::new());
        for seed in seeds.clone() {
            let counts = (self.run)(seed).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
            counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_insert(0) += count);
        }
        println!("seeds {seeds:?}: {totals:#?}");
        let missed = self.must_happen.iter().find(|what| totals.get(*what).is_none_or(|count| *count == 0));
        assert!(
            missed.is_none() || seeds.count() < self.seeds_in_ci.clone().count(),
            "no seed had {missed:?}"
        );
    }

    /// Each must fail a seed that passes without it.
    pub(crate) fn check_planted(&self, faults: &[Fault]) {
        for fault in faults {
            planted::plant(Some(*fault));
            let caught = self.seeds_in_ci.clone().find_map(|seed| Some((seed, (self.run)(seed).err()?)));
            let (seed, why) = caught.unwrap_or_else(|| panic!("no seed notices {fault:?}"));
            println!("{fault:?} is caught by seed {seed}: {why}");
            planted::plant(None);
            (self.run)(seed).unwrap();
        }
    }
}
