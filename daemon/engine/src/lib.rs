//! The engine: all of a node's decisions, and nothing else.
//!
//! [`Engine::step`] applies a batch of inputs in one transaction and returns the outputs only once
//! that transaction is on disk. So no answer, Ack or AckAck can overtake its commit, and a busy node
//! shares one sync among many requests.
//!
//! It is synchronous and deterministic. The time, the state of the disk and its random bits are
//! given to it, and it keeps its maps in order, so the same inputs always give the same outputs.
//!
//! Each subject is a type that owns its state, and imports only those that stand before it here: `commit`,
//! `peers`, `queues`, `intake`, then `consumers`, `outbound`, `inbound` and `calls`, then `jobs` and `status`.
//! What else an operation may touch is in its signature. `turn` holds them all, and calls them in order.

mod boundary;
mod calls;
mod commit;
mod consumers;
mod flight;
mod inbound;
mod intake;
mod jobs;
mod journal_policy;
mod linger;
mod outbound;
mod peers;
mod queues;
mod settings;
mod state;
mod status;
#[cfg(feature = "planted-faults")]
pub mod trace;
mod turn;

use std::{collections::BTreeMap, time::Duration};

pub use boundary::*;
use journal_policy::JournalPolicy;
pub use linger::LINGER;
use onceq_api::{Name, Problem};
use onceq_protocol::{BootId, Hello, VERSION};
pub use onceq_store::{Disk, QueueRules, Trust, webhook::Webhook};
use onceq_store::{Snapshot, Store, StoreError};
pub use settings::{Limits, Settings};
use state::State;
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
    journal: JournalPolicy,
}

impl Engine {
    /// Starts on what the store holds. `seed` must be different at every start.
    pub fn open(mut store: Store, settings: Settings, moment: Moment, seed: u64) -> Result<Self> {
        let (state, _) = store.transact(|txn| turn::recover(txn, settings, moment, seed))?;
        Ok(Self { store, state, journal: JournalPolicy::default() })
    }

    pub fn name(&self) -> &Name {
        &self.state.node.record.name
    }

    pub fn boot(&self) -> BootId {
        self.state.node.boot
    }

    pub fn settings(&self) -> &Settings {
        &self.state.node.settings
    }

    pub fn roster(&self) -> Roster {
        self.state.peers.roster()
    }

    /// By the name of their queue. The engine only keeps them: a webhook is a consumer like any other.
    pub fn webhooks(&self) -> BTreeMap<Name, Webhook> {
        let here = self.state.queues.iter().filter(|queue| !queue.is_outbox());
        here.filter_map(|queue| Some((queue.name().clone(), queue.rules().webhook()?))).collect()
    }

    /// The store as it is after the last step. After an error the engine must be dropped.
    pub fn snapshot(&mut self) -> Result<Snapshot> {
        self.store.snapshot()
    }

    /// How many commits the store has had. Opening it is one.
    pub fn commits(&self) -> u64 {
        self.state.node.record.commits
    }

    /// An estimate of the disk that the store's rows need.
    pub fn live_bytes(&self) -> u64 {
        self.state.node.record.live_bytes
    }

    /// What this node says on a new link, but for what only the links know. `elapsed` is as in [`Moment`].
    pub fn hello(&self, elapsed: Duration) -> Hello {
        Hello {
            version: VERSION,
            oldest_version: 1,
            store: self.state.node.record.store,
            boot: self.state.node.boot,
            clock: 0,
            max_message_size: self.settings().max_message_size,
            credit: inbound::first_credit(self.settings(), &self.state.peers),
            takes_compressed: false,
            calls: Some((self.state.node.clock.time(elapsed).0, self.state.calls.upper())),
        }
    }

    /// Applies `inputs`, or as many as fit into one commit, and whatever has come due, and commits.
    ///
    /// After an error the engine must be dropped, since its memory may be ahead of its store. Whether
    /// the commit happened is then unknown.
    pub fn step(&mut self, moment: Moment, inputs: impl IntoIterator<Item = Input>) -> Result<Step> {
        let pace = self.journal.pace(
            moment.elapsed,
            self.settings().journal_after,
            self.state.node.free_space(moment.disk),
        );
        let (step, committed) =
            self.store.transact_at(pace, |txn| Turn::new(txn, &mut self.state, moment).run(inputs))?;
        if committed {
            self.journal.note_commit(moment.elapsed);
        }
        Ok(Step { committed, ..step })
    }

    /// Whether this input may be kept for [`LINGER`], to share its commit with others.
    pub fn can_wait(&self, input: &Input, now: Duration) -> bool {
        self.state.can_wait(input, self.journal.is_busy(now, self.settings().journal_after))
    }

    /// The [`Moment::elapsed`] at which to step even if there are no inputs.
    pub fn deadline(&self) -> Option<Duration> {
        let own = self.state.deadline().map(|time| self.state.node.clock.elapsed_at(time));
        own.into_iter().chain(self.store.is_journalling().then(|| self.journal.quiet_at())).min()
    }

    /// Whether messages are being refused for lack of disk.
    pub fn is_disk_full(&self, moment: Moment) -> bool {
        let node = &self.state.node;
        node.is_disk_full(node.free_space_in_one_commit(moment.disk), node.clock.time(moment.elapsed))
    }

    /// Gives the store's freed pages back to a volume that needs them, and says whether it did.
    pub fn shrink_if_needed(&mut self, moment: Moment) -> Result<bool> {
        let needed = self.state.node.should_shrink(moment.disk, self.state.node.clock.time(moment.elapsed));
        if needed {
            self.store.compact_in_place()?;
        }
        Ok(needed)
    }

    /// Notes the time, and closes the store.
    pub fn close(mut self, moment: Moment) -> Result {
        self.store.transact(|txn| Turn::new(txn, &mut self.state, moment).close())?;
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
        Self { store, state: memory.0, journal: JournalPolicy::default() }
    }

    /// How many rows each table has, and how many of its peers' outboxes it keeps in memory.
    pub fn sizes(&mut self) -> Result<BTreeMap<&'static str, u64>> {
        let (mut sizes, _) = self.store.transact(|txn| txn.row_counts())?;
        sizes.insert("inflows", self.state.inbound.receivers().count() as u64);
        Ok(sizes)
    }
}
