//! Stores and whole machines that go back in time, or are cloned.

use onceq_engine::{Engine, Input, LinkId, Memory};

use crate::{
    disk::{Disk, Image},
    mesh,
    node::Node,
    oracle::History,
    world::{Checked, Event, World},
};

/// What a store knows, for each of the two oracles.
type Histories = (History, mesh::History);

/// A machine as it was between two steps.
pub(crate) struct Backup {
    image: Image,
    history: Histories,
    memory: Memory,
    links: Vec<LinkId>,
}

impl World {
    pub(crate) fn back_up(&mut self, node: usize) -> Checked {
        // Without routes, only a sender or a destination has anything to lose.
        let node = match self.oracle.flows.get(node % self.oracle.flows.len().max(1)) {
            Some(flow) => {
                let end = if self.random.bool() { flow.from } else { flow.to.node };
                self.identity(end)
            }
            None => node,
        };
        self.settle(node)?;
        let machine = &self.nodes[node];
        let has_link_news =
            machine.inbox.iter().any(|input| matches!(input, Input::LinkUp(..) | Input::LinkDown(_)));
        if let Some(engine) = machine.engine.as_ref().filter(|_| !has_link_news) {
            let in_mesh =
                self.mesh.as_ref().map(|mesh| mesh.oracle.histories[node].clone()).unwrap_or_default();
            let (image, history) =
                (machine.disk.image(), (self.oracle.machines[node].history.clone(), in_mesh));
            self.backups.insert(
                node,
                Backup { image, history, memory: engine.memory(), links: self.network.links_of(node) },
            );
        }
        Ok(())
    }

    /// Restores a node's store from its backup, or wipes it.
    pub(crate) fn restore(&mut self, node: usize) -> Checked {
        let node = self
            .random
            .choice(self.backups.keys().copied().collect::<Vec<_>>())
            .filter(|_| self.random.bool())
            .unwrap_or(node);
        // What a failed commit did is seen only at the next start.
        if !self.settle(node)? {
            return Ok(());
        }
        self.crash(node);
        let backup = self.backups.get(&node).filter(|_| self.random.u8(..4) != 0);
        let (disk, history, what) = match backup {
            Some(backup) => (Disk::from_image(backup.image.clone()), backup.history.clone(), "restores"),
            None => (Disk::formatted(), Histories::default(), "wipes"),
        };
        self.tell(format_args!("n{node} goes back: {what}"));
        self.count(what, 1);
        self.nodes[node].disk = disk;
        self.go_back(node, history, false);
        Ok(())
    }

    fn go_back(&mut self, node: usize, (history, in_mesh): Histories, is_revert: bool) {
        self.oracle.go_back(node, history, is_revert);
        if let Some(mesh) = &mut self.mesh {
            mesh.oracle.go_back(node, in_mesh, is_revert);
        }
    }

    /// Restores a backup long after it was made, when its peers may have forgotten its contexts.
    pub(crate) fn restore_late(&mut self) -> Checked {
        let Some(node) = self.backups.keys().copied().next().filter(|_| self.random.bool()) else {
            return Ok(());
        };
        self.crash(node);
        self.run_for(10_000)?;
        self.restore(node)?;
        self.call_back_admins();
        self.drain()
    }

    /// Puts back a machine's memory with its disk. A link that it had then, and still has, may last a while.
    pub(crate) fn revert(&mut self) -> Checked {
        let running = self.backups.keys().copied().filter(|node| self.nodes[*node].engine.is_some());
        let Some(node) = self.random.choice(running.collect::<Vec<_>>()) else { return Ok(()) };
        if !self.settle(node)? {
            return Ok(());
        }
        self.tell(format_args!("n{node} is reverted"));
        self.count("reverts", 1);
        let (backup, machine) = (&self.backups[&node], &mut self.nodes[node]);
        machine.kill();
        machine.disk = Disk::from_image(backup.image.clone());
        let store = machine.disk.open(self.random.u64(..)).map_err(|error| error.to_string())?;
        (machine.engine, machine.reverted_after) =
            (Some(Engine::revert(store, backup.memory.clone())), self.last_request);
        let (old_links, links) = (backup.links.clone(), self.network.links_of(node));
        self.go_back(node, backup.history.clone(), true);
        self.break_requests(node);
        self.reload(node);
        for link in old_links.iter().filter(|link| !links.contains(link)) {
            self.give(node, Input::LinkDown(*link));
        }
        for link in links {
            if old_links.contains(&link) && self.random.bool() {
                self.count("links that outlive a revert", 1);
                self.within(1500, Event::HangUp(node, link));
            } else {
                self.hang_up(node, link);
            }
        }
        Ok(())
    }

    /// Runs a copy of a sender's store beside it, with clients of its own. A clone of a destination would be
    /// a restore to whichever copy has the route.
    pub(crate) fn start_clone(&mut self) -> Checked {
        let flows = &self.oracle.flows;
        let only_sends =
            |node: usize| flows.iter().all(|flow| flow.to.node != node) && self.nodes[node].engine.is_some();
        let Some(flow) = flows.iter().find(|flow| only_sends(flow.from)) else { return Ok(()) };
        let (node, to, clone) = (flow.from, flow.to.clone(), self.nodes.len());
        if clone > self.identities.len() || !self.settle(node)? {
            return Ok(());
        }
        self.tell(format_args!("n{clone} is a clone of n{node}"));
        self.count("clones", 1);
        let mut machine = Node::new(self.nodes[node].settings.clone());
        (machine.disk, machine.clock_error) =
            (Disk::from_image(self.nodes[node].disk.image()), self.nodes[node].clock_error);
        self.nodes.push(machine);
        self.oracle.add_clone(node);
        self.hire_for_clone(clone, to);
        self.within(300, Event::Start(clone));
        Ok(())
    }

    /// As the manual says: once its outboxes are empty.
    pub(crate) fn stop_clone(&mut self) -> Checked {
        let clone = self.identities.len();
        if self.nodes.len() == clone {
            return Ok(());
        }
        self.crash(clone);
        self.nodes.pop();
        self.run_for(10_000)?;
        self.oracle.note_clone_stopped(clone);
        self.drain()
    }
}
