//! The state that belongs to the node as a whole, and to no one subject.

use onceq_protocol::{BootId, StoreId};
use onceq_store::{
    Txn,
    records::{NodeRecord, Now, Time},
    tables::NODE,
};

use super::{
    clock::Clock,
    timers::{Timer, Timers},
    waits::Waits,
};
use crate::{Moment, Result, Settings};

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) settings: Settings,
    /// It is saved with every commit.
    pub(crate) record: NodeRecord,
    pub(crate) boot: BootId,
    pub(crate) clock: Clock,
    pub(crate) random: fastrand::Rng,
    pub(crate) timers: Timers<Timer>,
    pub(crate) waits: Waits,
    /// Disk that the commit log can use again, though the volume counts it as used.
    pub(crate) unreturned: u64,
    /// The size of the last messages that the disk had no space for, and when that was.
    pub(super) lacked_space: Option<(u64, Time)>,
}

impl Node {
    /// Reads the node's record, or makes one for a new store.
    pub(crate) fn recover(txn: &mut Txn<'_>, settings: Settings, moment: Moment, seed: u64) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut record = txn.get(NODE, &())?.unwrap_or_else(|| {
            let clock = Now { wall: moment.wall, ..Now::default() };
            NodeRecord::new(StoreId(random.u64(..)), settings.default_name.clone(), clock)
        });
        crate::traced!(Recovered { commits: record.commits });
        record.name = settings.name.clone().unwrap_or(record.name);
        txn.put(NODE, &(), &record)?;
        Ok(Self {
            boot: BootId(random.u64(..)),
            clock: Clock::resume(record.clock, moment),
            settings,
            record,
            random,
            timers: Timers::default(),
            waits: Waits::default(),
            unreturned: 0,
            lacked_space: None,
        })
    }
}
