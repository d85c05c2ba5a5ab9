//! All that goes wrong.

use crate::{
    disk::Operation,
    node::{BALLAST, EPOCH},
    world::{Checked, Event, World},
};

const DAY: i64 = 86_400_000;
/// The small ones lie on both sides of what calls by the clock put up with.
const CLOCK_ERRORS: &[i64] = &[0, 1500, -1500, 4000, -4000, DAY, -DAY, -EPOCH, 400 * DAY];

#[derive(Debug, Clone, Copy)]
enum Fault {
    Weather,
    Partition,
    BrokenLink,
    SecondLink,
    Crash,
    CleanStop,
    FailingDisk,
    FullDisk,
    SmallDisk,
    ClockStep,
    BackUp,
    Restore,
    Revert,
    Clone,
    NewIdentity,
}

/// Each stands here as often as it is to be likely.
const FAULTS: &[Fault] = {
    use Fault::*;
    &[
        Weather,
        Partition,
        BrokenLink,
        SecondLink,
        Crash,
        Crash,
        CleanStop,
        FailingDisk,
        FailingDisk,
        FailingDisk,
        FullDisk,
        SmallDisk,
        ClockStep,
        BackUp,
        BackUp,
        BackUp,
        Restore,
        Restore,
        Revert,
        Revert,
        Revert,
        Clone,
        NewIdentity,
    ]
};

impl World {
    pub(crate) fn begin_faults(&mut self, is_long: bool) {
        // An accident excuses some things, so most runs have none, and few have several kinds.
        let odds = if is_long { 2 } else { 6 };
        for (fault, odds) in
            [(Fault::Restore, odds), (Fault::Revert, odds), (Fault::Clone, 6), (Fault::NewIdentity, 6)]
        {
            self.fault_kinds &= !(1 << fault as u32);
            self.fault_kinds |= u32::from(self.random.u8(..odds) == 0) << fault as u32;
        }
        self.fault_kinds |= 1 << Fault::BackUp as u32;
        if !self.has(Fault::Restore) && !self.has(Fault::Revert) {
            self.fault_kinds &= !(1 << Fault::BackUp as u32);
        }
        if self.has_large_bodies {
            self.fault_kinds |= 1 << Fault::SmallDisk as u32;
        }
        // These concern only the two ends of a link, which the other seeds try.
        for fault in
            [Fault::Clone, Fault::NewIdentity, Fault::SmallDisk].into_iter().filter(|_| self.mesh.is_some())
        {
            self.fault_kinds &= !(1 << fault as u32);
        }
        self.change_weather();
        self.within(250, Event::Fault);
    }

    fn has(&self, fault: Fault) -> bool {
        self.fault_kinds & 1 << fault as u32 != 0
    }

    /// Calls live in memory, so a revert can run one again. Callers know each node by one name and one boot.
    pub(crate) fn suits_calls(&self) -> bool {
        ![Fault::Revert, Fault::Clone, Fault::NewIdentity].into_iter().any(|fault| self.has(fault))
    }

    pub(crate) fn fault(&mut self) -> Checked {
        if self.is_calm {
            return Ok(());
        }
        self.within(250, Event::Fault);
        let fault = FAULTS[self.random.usize(..FAULTS.len())];
        let fault = if self.has_large_bodies && self.random.u8(..4) == 0 { Fault::SmallDisk } else { fault };
        if !self.has(fault) {
            return Ok(());
        }
        let (node, other) =
            (self.random.usize(..self.identities.len()), self.random.usize(..self.nodes.len()));
        self.tell(format_args!("{fault:?} at n{node}"));
        match fault {
            Fault::Weather => self.change_weather(),
            Fault::Partition => {
                self.network.partitions.retain(|_| self.random.bool());
                self.network.partitions.insert((node, other));
                self.count("partitions", 1);
            }
            Fault::BrokenLink => {
                if let Some(link) = self.random.choice(self.network.links_of(node)) {
                    self.hang_up(node, link);
                }
            }
            Fault::SecondLink => self.dial(node, other),
            Fault::Crash => self.crash(node),
            Fault::CleanStop => {
                let moment = self.nodes[node].moment(self.now);
                // If the disk fails meanwhile, it is one more crash.
                drop(self.nodes[node].engine.take().map(|engine| engine.close(moment)));
                self.crash(node);
            }
            Fault::FailingDisk => {
                let operation = if self.random.u8(..3) == 0 { Operation::Write } else { Operation::Sync };
                self.nodes[node].disk.doom(Some((operation, self.random.u32(..6))));
            }
            Fault::FullDisk => self.nodes[node].is_disk_full ^= true,
            Fault::ClockStep => {
                self.nodes[node].clock_error = CLOCK_ERRORS[self.random.usize(..CLOCK_ERRORS.len())];
                self.oracle.machines[node].is_clock_true = false;
                self.count("clock steps", 1);
            }
            Fault::SmallDisk => self.shrink_disk(node),
            Fault::BackUp => self.back_up(node)?,
            Fault::Restore => self.restore(node)?,
            Fault::Revert => self.revert()?,
            Fault::Clone => self.start_clone()?,
            Fault::NewIdentity => self.change_identity(node),
        }
        Ok(())
    }

    /// Something else takes nearly all of a volume, or a quota is set.
    fn shrink_disk(&mut self, node: usize) {
        let node = &mut self.nodes[if self.has_large_bodies { self.oracle.flows[0].to.node } else { node }];
        if node.disk.left().is_none() {
            node.disk.limit(Some(self.random.u64(..2 * BALLAST)));
            (node.has_ballast, node.is_size_hidden) = (true, self.random.bool());
            let is_quota = node.is_size_hidden;
            self.count("quotas", is_quota.into());
        }
    }

    fn change_weather(&mut self) {
        self.network.loss = [0.0, 0.0, 0.05, 0.3][self.random.usize(..4)];
        self.network.duplication = [0.0, 0.05, 0.3][self.random.usize(..3)];
        self.network.jitter = [1, 20, 150][self.random.usize(..3)];
    }

    /// Kills a node, and half the time its machine too.
    /// Outputs have just left while later commits are not yet on disk. A random crash would seldom hit that moment.
    pub(crate) fn crash_between_syncs(&mut self, node: usize) {
        let is_between =
            self.nodes.get(node).is_some_and(|node| node.engine.is_some() && !node.syncs.is_empty());
        if is_between && !self.is_calm && self.has(Fault::Crash) && self.random.u8(..24) == 0 {
            self.crash(node);
        }
    }

    pub(crate) fn crash(&mut self, node: usize) {
        self.nodes[node].kill();
        self.count("kills", 1);
        if self.random.bool() {
            let [store, log] = self.nodes[node].disk.cut_power(self.random.u64(..));
            self.tell(format_args!("n{node} loses power"));
            self.count("power cuts with unsynced writes", (store > 0).into());
            self.count("power cuts with an unsynced commit log", (log > 0).into());
        }
        self.network.links_of(node).into_iter().for_each(|link| self.hang_up(node, link));
        self.break_requests(node);
        self.break_calls(node);
        self.within(300, Event::Start(node));
    }

    /// Clocks stay as wrong as they are, since nothing may depend on them, and small disks stay small.
    pub(crate) fn calm(&mut self) {
        self.tell(format_args!("faults stop"));
        self.is_calm = true;
        (self.network.loss, self.network.duplication, self.network.jitter) = (0.0, 0.0, 0);
        self.network.partitions.clear();
        for node in &mut self.nodes {
            node.disk.doom(None);
            node.is_disk_full = false;
        }
        for node in 0..self.nodes.len() {
            let sizes = self.nodes[node].engine.as_mut().and_then(|engine| engine.sizes().ok());
            match sizes {
                Some(sizes) => self.count_tables(&sizes),
                None => self.crash(node),
            }
        }
    }
}
