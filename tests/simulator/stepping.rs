//! Starting and stepping a node as its driver does, with syncs that end while later steps are taken.

use std::time::Duration;

use onceq_engine::{Input, Output, trace};
use onceq_store::StoreError;

use crate::{
    node::{Node, Sync, Time, Unreleased},
    world::{Checked, Event, World},
};

impl World {
    pub(crate) fn start(&mut self, node: usize) -> Checked {
        if self.nodes.get(node).is_none_or(|node| node.engine.is_some()) {
            return Ok(());
        }
        self.tell(format_args!("n{node} starts"));
        let (started, events) = trace::record(|| self.nodes[node].start(self.now, self.random.u64(..)));
        if let Some(&trace::Event::Recovered { commits }) = events.first() {
            for step in std::mem::take(&mut self.nodes[node].unreleased) {
                let is_kept = commits > step.commits;
                self.count(if is_kept { "commits kept without their outputs" } else { "commits lost" }, 1);
                if is_kept {
                    self.observe(node, step, Vec::new())?;
                }
            }
        }
        match started {
            Ok(()) => {
                self.within(100, Event::Dial(node));
                self.observe(node, Unreleased { commits: 0, time: self.now, events }, Vec::new())
            }
            Err(error) => self.fail(node, error),
        }
    }

    pub(crate) fn step(&mut self, node: usize) -> Checked {
        self.nodes[node].wakes_at = None;
        let inputs = std::mem::take(&mut self.nodes[node].inbox);
        self.apply(node, inputs)
    }

    pub(crate) fn apply(&mut self, node: usize, inputs: Vec<Input>) -> Checked {
        for input in &inputs {
            self.whisper(format_args!("n{node} <- {input:?}"));
            if let Input::Request(_, request) = input {
                match &mut self.mesh {
                    Some(mesh) => mesh.note_order(node, self.now, request),
                    None => self.oracle.note_order(node, request),
                }
            }
        }
        let (now, machine) = (self.now, &mut self.nodes[node]);
        let (commits, waiting) = (machine.engine().commits(), machine.inbox.len());
        let (stepped, events) = trace::record(|| {
            let room = machine.make_room(now)?;
            machine.begin_step(now, inputs).map(|()| room)
        });
        machine.unreleased.push_back(Unreleased { commits, time: now, events });
        let (has_checkpoint, has_shrunk) = match stepped {
            Ok(room) => room,
            Err(error) => return self.fail(node, error),
        };
        let has_unread = machine.inbox.len() > waiting;
        if has_unread {
            machine.wakes_at = Some(now);
        }
        let (needs_sync, overlaps) =
            (machine.engine().needs_sync(Duration::from_millis(now)), !machine.syncs.is_empty());
        self.count("steps that leave inputs unread", has_unread.into());
        self.count("checkpoints", has_checkpoint.into());
        self.count("shrunk stores", has_shrunk.into());
        self.count("steps during a sync", overlaps.into());
        if needs_sync {
            self.begin_sync(node)?;
        }
        self.end_syncs(node, if self.is_calm { Time::MAX } else { now })
    }

    fn begin_sync(&mut self, node: usize) -> Checked {
        let machine = &mut self.nodes[node];
        let sync = match machine.engine().begin_sync() {
            Ok(job) if self.random.bool() => Sync::Done(job.run()),
            Ok(job) => Sync::Begun(job),
            Err(error) => return self.fail(node, error),
        };
        let start = machine.syncs.back().map_or(self.now, |(end, _)| self.now.max(*end));
        let end =
            if self.is_calm { self.now } else { start.max(self.now + self.random.u64(..=self.sync_time)) };
        machine.syncs.push_back((end, sync));
        if end > self.now {
            self.after(end - self.now, Event::Synced(node));
        }
        Ok(())
    }

    /// Lets all of a node's steps through its gate, and says whether it is still running.
    pub(crate) fn settle(&mut self, node: usize) -> Result<bool, String> {
        if self.nodes[node].engine.is_some() {
            self.begin_sync(node)?;
            self.end_syncs(node, Time::MAX)?;
        }
        Ok(self.nodes[node].engine.is_some())
    }

    /// Ends the syncs that are due by `until`, and opens the gate. The oracle sees what a commit did before anything sees its outputs.
    pub(crate) fn end_syncs(&mut self, node: usize, until: Time) -> Checked {
        while let Some(machine) = self.nodes.get_mut(node).filter(|machine| machine.engine.is_some()) {
            if let Some(step) = machine.engine().release() {
                let unreleased = machine.unreleased.pop_front().expect("there is one for each step");
                self.count_step(&step);
                self.observe(node, unreleased, step.outputs)?;
                continue;
            }
            match machine.syncs.pop_front_if(|(end, _)| *end <= until).map(|(_, sync)| sync.finish()) {
                Some(Ok(synced)) => machine.engine().note_synced(synced),
                Some(Err(error)) => {
                    let later = machine.unreleased.len() > 1;
                    self.count("syncs that fail behind later steps", later.into());
                    self.fail(node, error)?;
                }
                None => break,
            }
        }
        let is_at_rest = |machine: &Node| {
            machine.engine.is_some()
                && machine.unreleased.is_empty()
                && machine.next_step().is_none_or(|next| next > self.now)
        };
        let credit = self.nodes.iter().map(|node| node.settings.credit.messages).max().unwrap_or(0);
        if self.nodes.get(node).is_some_and(is_at_rest) {
            self.oracle.check_expiries(node, credit)
        } else {
            Ok(())
        }
    }

    /// A step is judged as of when it was taken.
    fn observe(&mut self, node: usize, step: Unreleased, outputs: Vec<Output>) -> Checked {
        self.oracle.now = step.time;
        step.events.iter().for_each(|event| self.whisper(format_args!("n{node}: {event:?}")));
        match &mut self.mesh {
            Some(mesh) => mesh.observe(node, step.time, self.oracle.are_clocks_true(), step.events)?,
            None => step.events.into_iter().try_for_each(|event| self.oracle.observe(node, event))?,
        }
        self.dispatch(node, outputs)?;
        self.oracle.now = self.now;
        Ok(())
    }

    /// The simulated disk may fail, but nothing may ever leave the store damaged.
    fn fail(&mut self, node: usize, error: StoreError) -> Checked {
        if !matches!(error, StoreError::Io(_)) {
            return Err(format!("the store of n{node}: {error}"));
        }
        if error.is_disk_full() {
            self.count("writes to a full disk", 1);
            self.nodes[node].note_full_disk();
        } else {
            self.count("failed writes and syncs", 1);
        }
        self.crash(node);
        Ok(())
    }
}
