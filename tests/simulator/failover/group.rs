//! The processes, and what may happen to each.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard},
};

use onceq_engine::{Answer, Engine, Input, Output, Request, RequestId, Settings};
use onceq_store::{
    Store, StoreError, SyncJob,
    replication::{Epoch, Follower, Position, Standing},
};

use super::{
    clients::{Clients, Purpose, check_run, number_of, receive},
    database::{Connection, Database},
};
use crate::{
    disk::Disk,
    names::node_name,
    node::{Node, Time, questions, take_answers},
    suite::Counts,
};

const GROUP: u64 = 7;
const ACTIONS: usize = 1200;

enum Role {
    Down,
    Standby(Follower),
    /// It has the epoch, and has yet to take the commits up to this one.
    Claimant(Follower, Epoch, u64),
    /// The engine is in its node. These are its syncs that have not yet run.
    Active(Epoch, VecDeque<SyncJob>),
}

enum Stop {
    /// The process is no longer active.
    Store(StoreError),
    Violation(String),
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<String> for Stop {
    fn from(why: String) -> Self {
        Self::Violation(why)
    }
}

pub(super) struct Group {
    nodes: [Node; 3],
    roles: [Role; 3],
    database: Arc<Mutex<Database>>,
    clients: Clients,
    /// Each with the database's epoch when it was made.
    requests: BTreeMap<RequestId, (Purpose, Epoch)>,
    random: fastrand::Rng,
    now: Time,
    has_faults: bool,
}

fn settings() -> Settings {
    let mut settings = Settings::new(node_name(0));
    settings.least_key_step = 12;
    settings
}

impl Group {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            nodes: [(); 3].map(|()| Node::new(settings())),
            roles: [(); 3].map(|()| Role::Down),
            database: Arc::new(Database::new(!seed).into()),
            clients: Clients::default(),
            requests: BTreeMap::new(),
            random: fastrand::Rng::with_seed(seed),
            now: 0,
            has_faults: false,
        }
    }

    fn database(&self) -> MutexGuard<'_, Database> {
        self.database.lock().unwrap()
    }

    pub(super) fn run(mut self) -> Result<Counts, String> {
        self.seed().map_err(|error| error.to_string())?;
        (self.has_faults, self.database.lock().unwrap().has_faults) = (true, true);
        (0..ACTIONS).try_for_each(|_| self.act())?;

        (self.has_faults, self.database.lock().unwrap().has_faults) = (false, false);
        for _ in 0..20 * ACTIONS {
            if self.clients.taken >= self.clients.sent && self.clients.held.is_empty() {
                return Ok(std::mem::take(&mut self.database().counts));
            }
            self.act()?;
        }
        Err(format!("only {} of {} messages have come", self.clients.taken, self.clients.sent))
    }

    fn seed(&mut self) -> Result<(), StoreError> {
        let (epoch, commit) = self.database().claim();
        let mut store = self.nodes[0].disk.open(self.random.u64(..))?;
        store.replicate(self.connection(epoch), GROUP, epoch, Position { epoch, commit })?;
        self.roles[0] = self.activate(0, store, epoch)?;
        self.write_image(0, epoch)
    }

    fn connection(&self, epoch: Epoch) -> Box<Connection> {
        Box::new(Connection { database: self.database.clone(), epoch })
    }

    fn act(&mut self) -> Result<(), String> {
        self.now += self.random.u64(..300);
        if self.random.u8(..8) == 0 {
            self.database().run_a_late_statement();
        }
        let nth = self.random.usize(..3);
        let role = std::mem::replace(&mut self.roles[nth], Role::Down);
        if self.has_faults && self.random.u8(..70) == 0 {
            return self.crash(nth, role);
        }
        let next = match role {
            Role::Down => self.open(nth).map(Role::Standby),
            Role::Standby(follower) => self.stand_by(nth, follower),
            Role::Claimant(follower, epoch, after) => self.take_over(nth, follower, epoch, after),
            Role::Active(epoch, mut syncs) => {
                self.work(nth, epoch, &mut syncs).map(|()| Role::Active(epoch, syncs))
            }
        };
        match next {
            Ok(role) => self.roles[nth] = role,
            Err(Stop::Store(StoreError::Replica(_))) => self.nodes[nth].engine = None,
            Err(Stop::Store(error)) => return Err(error.to_string()),
            Err(Stop::Violation(why)) => return Err(why),
        }
        Ok(())
    }

    fn crash(&mut self, nth: usize, role: Role) -> Result<(), String> {
        let (node, is_active) = (&mut self.nodes[nth], matches!(role, Role::Active(..)));
        node.kill();
        drop(role);
        if self.random.bool() {
            node.disk.cut_power(self.random.u64(..));
        }
        self.database().count(if is_active {
            "crashes of the active process"
        } else {
            "crashes of a standby"
        });
        self.check_alone(nth)?;
        if self.random.u8(..4) == 0 {
            self.nodes[nth].disk = Disk::formatted();
            self.database().count("wipes");
        }
        Ok(())
    }

    /// Whenever a process dies, its store must be whole enough to run with failover off.
    fn check_alone(&mut self, nth: usize) -> Result<(), String> {
        let mut copy = Node::new(settings());
        copy.disk = Disk::from_image(self.nodes[nth].disk.image());
        let later = self.now + 13 * crate::node::HOUR;
        copy.start(later, 0).map_err(|error| format!("a store does not open alone: {error}"))?;
        let mut ask = |request| {
            let outputs = copy.step(later, questions(vec![request]));
            outputs
                .map(|mut outputs| take_answers(&mut outputs, 1).remove(0))
                .map_err(|error| error.to_string())
        };
        while let Some(Answer::Received(got)) = ask(receive(100, None))?
            && !got.is_empty()
        {
            got.chunks(1).try_for_each(|one| check_run(number_of(&one[0]), one))?;
        }
        match ask(Request::Queue("q".parse().unwrap()))? {
            Some(Answer::Queue(queue)) if queue.dead > 0 => {
                Err("a store that runs alone has corrupt messages".into())
            }
            _ => Ok(()),
        }
    }

    fn open(&mut self, nth: usize) -> Result<Follower, Stop> {
        let Some(membership) = self.nodes[nth].disk.inspect()?.background()?.membership else {
            return self.load_image(nth);
        };
        if self.database().history.standing(membership.confirmed) != Standing::Within {
            return Err(
                format!("the database lacks {:?}, which it had confirmed", membership.confirmed).into()
            );
        }
        Ok(self.nodes[nth].disk.open_follower(self.random.u64(..))?)
    }

    fn load_image(&mut self, nth: usize) -> Result<Follower, Stop> {
        let (disk, (position, parts)) = (Disk::formatted(), self.database().image.clone());
        let mut follower = Follower::for_image(disk.open(self.random.u64(..))?, GROUP, position);
        for part in parts {
            assert!(follower.apply(&part)?);
        }
        follower.close()?;
        self.nodes[nth].disk = disk;
        Ok(self.nodes[nth].disk.open_follower(self.random.u64(..))?)
    }

    /// Takes up to `most` batches, and says whether the database had them.
    fn take_commits(&self, follower: &mut Follower, head: u64, most: usize) -> Result<bool, Stop> {
        for _ in 0..most {
            let position = follower.position();
            match self.database().batches.get(&position.commit) {
                _ if position.commit >= head => break,
                None => return Ok(false),
                Some(batch) if follower.apply(batch)? => {}
                Some(_) => return Err(format!("the commit after {position:?} follows another").into()),
            }
        }
        Ok(true)
    }

    fn stand_by(&mut self, nth: usize, mut follower: Follower) -> Result<Role, Stop> {
        let (head, epoch) = {
            let database = self.database();
            (database.history.head, database.history.epoch())
        };
        let most = self.random.usize(..4);
        if !self.take_commits(&mut follower, head, most)? {
            self.database().count("images loaded by a standby that fell behind");
            return self.load_image(nth).map(Role::Standby);
        }
        if self.random.u8(..30) == 0 {
            follower.tidy()?;
        }
        let is_held = self
            .roles
            .iter()
            .any(|role| matches!(role, Role::Active(own, _) | Role::Claimant(_, own, _) if *own == epoch));
        if is_held && !(self.has_faults && self.random.u8(..60) == 0) {
            return Ok(Role::Standby(follower));
        }
        let (epoch, after) = self.database().claim();
        Ok(Role::Claimant(follower, epoch, after))
    }

    fn take_over(
        &mut self,
        nth: usize,
        mut follower: Follower,
        epoch: Epoch,
        after: u64,
    ) -> Result<Role, Stop> {
        if !self.take_commits(&mut follower, after, usize::MAX)? {
            return Ok(Role::Standby(follower));
        }
        self.database().count("takeovers");
        Ok(self.activate(nth, follower.promote(self.connection(epoch), epoch)?, epoch)?)
    }

    fn activate(&mut self, nth: usize, store: Store, epoch: Epoch) -> Result<Role, StoreError> {
        let node = &mut self.nodes[nth];
        node.inbox.clear();
        node.engine = Some(Engine::open(store, settings(), node.moment(self.now), self.random.u64(..))?);
        Ok(Role::Active(epoch, VecDeque::new()))
    }

    fn write_image(&mut self, nth: usize, epoch: Epoch) -> Result<(), StoreError> {
        let (snapshot, mut parts) = (self.nodes[nth].engine().snapshot()?, Vec::new());
        let position = snapshot.position()?;
        snapshot.write_image(20_000, |part| {
            parts.push(part);
            Ok(())
        })?;
        self.database().replace_image(epoch, position, parts);
        Ok(())
    }

    fn work(&mut self, nth: usize, epoch: Epoch, syncs: &mut VecDeque<SyncJob>) -> Result<(), Stop> {
        let current = self.database().history.epoch();
        if epoch != current {
            self.database().count("steps of a process that was replaced");
        }
        if self.random.u8(..60) == 0 {
            self.write_image(nth, epoch)?;
        }
        let produced = (self.has_faults && self.random.u8(..3) > 0).then(|| self.clients.produce());
        let consumed = self.random.bool().then(|| self.clients.consume());
        let mut inputs = std::mem::take(&mut self.nodes[nth].inbox);
        for (purpose, request) in produced.into_iter().chain(consumed) {
            let id = RequestId(self.requests.len() as u64);
            self.requests.insert(id, (purpose, current));
            inputs.push(Input::Request(id, request));
        }
        let node = &mut self.nodes[nth];
        node.make_room(self.now)?;
        node.begin_step(self.now, inputs)?;
        let engine = node.engine();
        if engine.needs_sync(std::time::Duration::from_millis(self.now)) {
            syncs.push_back(engine.begin_sync()?);
        }
        while let Some(job) = syncs.pop_front_if(|_| self.random.u8(..4) > 0) {
            engine.note_synced(job.run()?);
        }
        let outputs: Vec<_> = std::iter::from_fn(|| engine.release()).flat_map(|step| step.outputs).collect();
        for output in outputs {
            let Output::Answer(id, Ok(answer)) = output else { continue };
            let (purpose, asked_in) = self.requests[&id];
            if asked_in != epoch {
                return Err(
                    format!("{purpose:?} was asked in {asked_in:?}, and succeeded in {epoch:?}").into()
                );
            }
            self.clients.take(purpose, answer)?;
        }
        Ok(())
    }
}
