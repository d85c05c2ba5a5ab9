//! The engine: all of a node's decisions, and nothing else.
//!
//! [`Engine::step`] applies a batch of inputs in one transaction and returns the outputs only once
//! that transaction is on disk. So no answer, Ack or AckAck can overtake its commit, and a busy node
//! shares one sync among many requests.
//!
//! It is synchronous and deterministic. The time, the state of the disk and its random bits are
//! given to it, and it keeps its maps in order, so the same inputs always give the same outputs.

mod acks;
mod admit;
mod boundary;
mod budget;
mod calls;
mod clock;
mod contexts;
mod expiry;
mod flight;
mod grants;
mod inbound;
mod inflows;
mod invites;
mod jobs;
mod keys;
mod lease;
mod linger;
mod links;
mod outbound;
mod peek;
mod peer;
mod produce;
mod producer;
mod queue;
mod receipts;
mod receive;
mod recover;
mod removal;
mod room;
mod roster;
mod rules;
mod settings;
mod settle;
mod state;
mod status;
mod sweep;
mod tempo;
mod timers;
#[cfg(feature = "planted-faults")]
pub mod trace;
mod turn;
mod waits;

use std::{collections::BTreeMap, time::Duration};

pub use boundary::*;
pub use calls::Handle;
pub use lease::Lease;
pub use linger::LINGER;
use onceq_api::{Name, Problem};
use onceq_protocol::{BootId, Hello, VERSION};
pub use onceq_store::{Disk, QueueRules, Trust, webhook::Webhook};
use onceq_store::{Snapshot, Store, StoreError};
pub use settings::{Limits, Settings};
use state::State;
use tempo::Tempo;
use turn::Turn;

/// Tells the simulator of an event. In the product it is nothing.
macro_rules! traced {
    ($($event:tt)*) => {
        #[cfg(feature = "planted-faults")]
        $crate::trace::note(|| $crate::trace::Event::$($event)*);
    };
}
use traced;

type Result<T = ()> = std::result::Result<T, StoreError>;

type Refusable<T = ()> = std::result::Result<T, Halt>;

/// Why a request goes no further. A refusal always comes before the request has written anything.
enum Halt {
    Refused(Problem),
    Failed(StoreError),
}

impl From<Problem> for Halt {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem)
    }
}

impl From<StoreError> for Halt {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}

pub struct Engine {
    store: Store,
    state: State,
    tempo: Tempo,
}

impl Engine {
    /// Starts on what the store holds. `seed` must be different at every start.
    pub fn open(mut store: Store, settings: Settings, moment: Moment, seed: u64) -> Result<Self> {
        let (state, _) = store.transact(|txn| recover::recover(txn, settings, moment, seed))?;
        Ok(Self { store, state, tempo: Tempo::default() })
    }

    pub fn name(&self) -> &Name {
        &self.state.node.name
    }

    pub fn boot(&self) -> BootId {
        self.state.boot
    }

    pub fn settings(&self) -> &Settings {
        &self.state.settings
    }

    pub fn roster(&self) -> Roster {
        let peers = self.state.peers.iter().filter_map(|peer| Some((peer.name.clone(), peer.trust.clone()?)));
        Roster { peers: peers.collect(), has_invites: self.state.has_invites }
    }

    /// By the name of their queue. The engine only keeps them: a webhook is a consumer like any other.
    pub fn webhooks(&self) -> BTreeMap<Name, Webhook> {
        let here = self.state.queues.iter().filter(|queue| !queue.is_outbox());
        here.filter_map(|queue| Some((queue.record.name.clone(), queue.rules.webhook()?))).collect()
    }

    /// The store as it is after the last step. After an error the engine must be dropped.
    pub fn snapshot(&mut self) -> Result<Snapshot> {
        self.store.snapshot()
    }

    /// How many commits the store has had. Opening it is one.
    pub fn commits(&self) -> u64 {
        self.state.node.commits
    }

    /// An estimate of the disk that the store's rows need.
    pub fn live_bytes(&self) -> u64 {
        self.state.node.live_bytes
    }

    /// What this node says on a new link, but for what only the links know. `elapsed` is as in [`Moment`].
    pub fn hello(&self, elapsed: Duration) -> Hello {
        Hello {
            version: VERSION,
            oldest_version: 1,
            store: self.state.node.store,
            boot: self.state.boot,
            clock: 0,
            max_message_size: self.state.settings.max_message_size,
            credit: self.state.first_credit(),
            takes_compressed: false,
            calls: Some((self.state.clock.time(elapsed).0, self.state.calls.reserve.upper())),
        }
    }

    /// Applies `inputs`, or as many as fit into one commit, and whatever has come due, and commits.
    ///
    /// After an error the engine must be dropped, since its memory may be ahead of its store. Whether
    /// the commit happened is then unknown.
    pub fn step(&mut self, moment: Moment, inputs: impl IntoIterator<Item = Input>) -> Result<Step> {
        let pace =
            self.tempo.pace(moment.elapsed, self.state.settings.journal_after, self.state.room(moment.disk));
        let (step, committed) =
            self.store.transact_at(pace, |txn| Turn::new(txn, &mut self.state, moment).run(inputs))?;
        if committed {
            self.tempo.note_commit(moment.elapsed);
        }
        Ok(Step { committed, ..step })
    }

    /// Whether this input may be kept for [`LINGER`], to share its commit with others.
    pub fn can_wait(&self, input: &Input, now: Duration) -> bool {
        self.state.can_wait(input, self.tempo.is_busy(now, self.state.settings.journal_after))
    }

    /// The [`Moment::elapsed`] at which to step even if there are no inputs.
    pub fn deadline(&self) -> Option<Duration> {
        let own = self.state.deadline().map(|time| self.state.clock.elapsed_at(time));
        own.into_iter().chain(self.store.is_journalling().then(|| self.tempo.quiet_at())).min()
    }

    /// Whether messages are being refused for lack of disk.
    pub fn is_disk_full(&self, moment: Moment) -> bool {
        self.state
            .is_disk_full(self.state.room_in_one_commit(moment.disk), self.state.clock.time(moment.elapsed))
    }

    /// Gives the store's freed pages back to a volume that needs them, and says whether it did.
    pub fn shrink_if_needed(&mut self, moment: Moment) -> Result<bool> {
        let needed = self.state.should_shrink(moment.disk, self.state.clock.time(moment.elapsed));
        if needed {
            self.store.compact_in_place()?;
        }
        Ok(needed)
    }

    /// Notes the time, and closes the store.
    pub fn close(mut self, moment: Moment) -> Result {
        self.store.transact(|txn| Turn::new(txn, &mut self.state, moment).save_node())?;
        self.store.close()
    }
}

/// All that an engine has in memory, as a snapshot of its machine would have it.
#[cfg(feature = "planted-faults")]
#[derive(Clone)]
pub struct Memory(State);

#[cfg(feature = "planted-faults")]
impl Engine {
    pub fn memory(&self) -> Memory {
        Memory(self.state.clone())
    }

    /// `store` must be as it was when the memory was saved.
    pub fn revert(store: Store, memory: Memory) -> Self {
        Self { store, state: memory.0, tempo: Tempo::default() }
    }

    /// How many rows each table has, and how many of its peers' outboxes it keeps in memory.
    pub fn sizes(&mut self) -> Result<BTreeMap<&'static str, u64>> {
        let (mut sizes, _) = self.store.transact(|txn| txn.row_counts())?;
        sizes.insert("inflows", self.state.peers.iter().map(|peer| peer.inflows.len() as u64).sum());
        Ok(sizes)
    }
}
