//! All that goes wrong.

use crate::{
    disk::{Disk, Image, Operation},
    node::EPOCH,
    oracle::History,
    world::{Checked, Event, World},
};

const DAY: i64 = 86_400_000;
/// The small ones lie on both sides of what calls by the clock put up with.
const CLOCK_ERRORS: &[i64] = &[0, 1500, -1500, 4000, -4000, DAY, -DAY, -EPOCH, 400 * DAY];

pub(crate) struct Backup {
    image: Image,
    history: History,
}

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
    ClockStep,
    BackUp,
    Accident,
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
        ClockStep,
        BackUp,
        BackUp,
        Accident,
        Accident,
    ]
};

impl World {
    pub(crate) fn begin_faults(&mut self, is_long: bool) {
        // A store that goes back in time excuses much, so most short runs have none.
        let accidents = 1 << Fault::Accident as u32 | 1 << Fault::BackUp as u32;
        if is_long && self.random.bool() {
            self.fault_kinds |= accidents;
        } else if self.random.u8(..4) != 0 {
            self.fault_kinds &= !accidents;
        }
        self.change_weather();
        self.within(250, Event::Fault);
    }

    pub(crate) fn fault(&mut self) {
        if self.is_calm {
            return;
        }
        self.within(250, Event::Fault);
        let fault = FAULTS[self.random.usize(..FAULTS.len())];
        if self.fault_kinds & 1 << fault as u32 == 0 {
            return;
        }
        let (node, other) = (self.random.usize(..self.nodes.len()), self.random.usize(..self.nodes.len()));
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
                self.oracle.clocks_are_true = false;
                self.count("clock steps", 1);
            }

            Fault::BackUp if self.nodes[node].engine.is_some() => {
                let backup = Backup {
                    image: self.nodes[node].disk.image(),
                    history: self.oracle.histories[node].clone(),
                };
                self.backups.insert(node, backup);
            }
            Fault::BackUp => {}
            Fault::Accident => self.go_back(node),
        }
    }

    fn change_weather(&mut self) {
        self.network.loss = [0.0, 0.0, 0.05, 0.3][self.random.usize(..4)];
        self.network.duplication = [0.0, 0.05, 0.3][self.random.usize(..3)];
        self.network.jitter = [1, 20, 150][self.random.usize(..3)];
    }

    /// Kills a node, and half the time its machine too.
    pub(crate) fn crash(&mut self, node: usize) {
        self.nodes[node].kill();
        self.count("kills", 1);
        if self.random.bool() {
            let [store, journal] = self.nodes[node].disk.cut_power(self.random.u64(..));
            self.tell(format_args!("n{node} loses power"));
            self.count("power cuts with unsynced writes", (store > 0).into());
            self.count("power cuts with an unsynced journal", (journal > 0).into());
        }
        self.network.links_of(node).into_iter().for_each(|link| self.hang_up(node, link));
        self.break_requests(node);
        self.break_calls(node);
        self.within(300, Event::Start(node));
    }

    /// Restores a node's store from its backup, or wipes it.
    fn go_back(&mut self, node: usize) {
        // What a failed commit did is seen only at the next start.
        if self.nodes[node].engine.is_none() {
            return;
        }
        self.crash(node);
        let backup = self.backups.get(&node).filter(|_| self.random.u8(..4) != 0);
        let (disk, history, what) = match backup {
            Some(backup) => (Disk::from_image(backup.image.clone()), backup.history.clone(), "restores"),
            None => (Disk::formatted(), History::default(), "wipes"),
        };
        self.tell(format_args!("n{node} goes back: {what}"));
        self.count(what, 1);
        self.nodes[node].disk = disk;
        self.oracle.go_back(node, history);
        self.reset_clients(node);
    }

    /// Restores a backup long after it was made, when its peers may have forgotten its contexts.
    pub(crate) fn restore_late(&mut self) -> Checked {
        // An operator's repairs would be undone.
        let Some(node) = self.backups.keys().copied().next().filter(|_| !self.has_operations) else {
            return Ok(());
        };
        self.crash(node);
        self.run_for(10_000)?;
        self.go_back(node);
        self.drain()
    }

    /// Clocks stay as wrong as they are: nothing may depend on them.
    pub(crate) fn calm(&mut self) {
        self.tell(format_args!("faults stop"));
        self.is_calm = true;
        (self.network.loss, self.network.duplication, self.network.jitter) = (0.0, 0.0, 0);
        self.network.partitions.clear();
        for node in &mut self.nodes {
            node.disk.doom(None);
            node.is_disk_full = false;
        }
    }
}
