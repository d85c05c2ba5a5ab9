//! The engine: all of a node's decisions, and nothing else.
//!
//! [`Engine::step`] applies a batch of inputs in one commit, and puts the outputs behind a gate.
//! [`Engine::release`] gives them out once that commit is on disk. So no answer, Ack or AckAck can overtake its
//! commit, one sync serves many requests, and the next step need not wait for it.
//!
//! It is synchronous and deterministic. The time, the state of the disk and its random bits are
//! given to it, and it keeps its maps in order, so the same inputs always give the same outputs.
//!
//! Each subject is a type that owns its state, and imports only those that stand before it here: `commit`,
//! `peers`, `subscriptions`, `queues`, `intake`, then `consumers`, `outbound`, `inbound`, `calls` and `sessions`, then `jobs`,
//! `upkeep`, `revisions`, `summaries` and `status`.
//! What else an operation may touch is in its signature. `turn` holds them all, and calls them in order.

mod boundary;
mod calls;
mod checkpoints;
mod commit;
mod consumers;
mod flight;
mod gate;
mod inbound;
mod intake;
mod jobs;
mod linger;
mod outbound;
mod peers;
mod queues;
mod revisions;
mod sessions;
mod settings;
mod state;
mod status;
mod subscriptions;
mod summaries;
#[cfg(feature = "planted-faults")]
pub mod trace;
mod turn;
mod upkeep;

use std::{collections::BTreeMap, time::Duration};

pub use boundary::*;
use checkpoints::Checkpoints;
use gate::Gate;
use linger::Burst;
pub use linger::LINGER;
use onceq_api::{Name, Problem};
use onceq_protocol::{BootId, Hello, VERSION};
pub use onceq_store::{Disk, QueueRules, Trust, subscription::Subscription, webhook::Webhook};
use onceq_store::{LogUsage, Route, Snapshot, Store, StoreError, SyncJob, Synced};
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
    gate: Gate,
    checkpoints: Checkpoints,
    burst: Burst,
}

impl Engine {
    /// Starts on what the store holds. `seed` must be different at every start.
    pub fn open(mut store: Store, settings: Settings, moment: Moment, seed: u64) -> Result<Self> {
        let state = store.transact(|txn| turn::recover(txn, settings, moment, seed))?;
        Ok(Self {
            store,
            state,
            gate: Gate::default(),
            checkpoints: Checkpoints::new(moment.elapsed),
            burst: Burst::default(),
        })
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
        here.filter_map(|queue| Some((queue.name().queue.clone(), queue.rules().webhook()?))).collect()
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
            has_routes: true,
            takes_summaries: true,
            takes_revisions: true,
        }
    }

    /// Applies `inputs`, and whatever has come due, in one commit. Returns those that did not fit, which go first
    /// in the next step.
    ///
    /// After any error the engine must be dropped, since its memory may be ahead of its store. Whether
    /// the commits behind the gate have happened is then unknown.
    pub fn step(&mut self, moment: Moment, inputs: Vec<Input>) -> Result<Vec<Input>> {
        let moment =
            Moment { answer_memory: moment.answer_memory.saturating_sub(self.gate.answer_bytes()), ..moment };
        let route = if self.state.node.is_disk_tight(moment.disk) { Route::Checkpoint } else { Route::Log };
        let mut inputs = inputs.into_iter();
        let (step, committed) =
            self.store.commit(route, |txn| Turn::new(txn, &mut self.state, moment).run(&mut inputs))?;
        if committed {
            self.checkpoints.note_commit(moment.elapsed);
            self.burst.note_commit(moment.elapsed);
        } else if !step.outputs.is_empty() {
            self.store.require_epoch();
        }
        self.gate.hold(self.store.last(), Step { committed, commits: self.commits(), ..step });
        Ok(inputs.collect())
    }

    /// The oldest step that has not been given out, if its commit is on disk.
    pub fn release(&mut self) -> Option<Step> {
        self.gate.release(self.store.durable())
    }

    /// Whether [`Self::begin_sync`] is to be called now.
    pub fn needs_sync(&self, now: Duration) -> bool {
        self.gate.sync_due(self.store.durable()).is_some_and(|due| due <= now)
    }

    /// The job that makes all steps so far durable. It may run on any thread, while later steps are taken.
    pub fn begin_sync(&mut self) -> Result<SyncJob> {
        self.gate.note_sync_begun(self.store.last());
        self.store.begin_sync()
    }

    pub fn note_synced(&mut self, synced: Synced) {
        self.store.note_synced(synced);
    }

    /// Whether a request has been answered, by a step that is still behind the gate.
    pub fn has_answered(&self, request: RequestId) -> bool {
        self.gate.has_answer_for(request)
    }

    /// Whether a step behind the gate has changed [`Self::roster`] or [`Self::webhooks`].
    pub fn has_news_behind_gate(&self) -> bool {
        self.gate.has_news()
    }

    pub fn log_usage(&self) -> LogUsage {
        self.store.log_usage()
    }

    /// Whether this input may be kept for [`LINGER`], to share its commit with others.
    pub fn can_wait(&self, input: &Input, now: Duration) -> bool {
        self.state.can_wait(input, self.burst.is_busy(now))
    }

    /// The [`Moment::elapsed`] at which to step even if there are no inputs.
    pub fn deadline(&self) -> Option<Duration> {
        let own = self.state.deadline().map(|time| self.state.node.clock.elapsed_at(time));
        [own, self.gate.sync_due(self.store.durable()), self.checkpoints.deadline(self.log_usage())]
            .into_iter()
            .flatten()
            .min()
    }

    /// Whether messages are being refused for lack of disk.
    pub fn is_disk_full(&self, moment: Moment) -> bool {
        let node = &self.state.node;
        node.is_disk_full(node.free_space(moment.disk), node.clock.time(moment.elapsed))
    }

    /// Comes before each step, and says whether it took one. The disk may then have more space.
    pub fn checkpoint_if_due(&mut self, moment: Moment) -> Result<bool> {
        let (now, log, free_space) =
            (moment.elapsed, self.log_usage(), self.state.node.free_space(moment.disk));
        self.store.set_spare_limit(self.checkpoints.spare_limit(now, log, free_space));
        let is_due = self.checkpoints.is_due(now, log, free_space);
        if is_due {
            self.store.checkpoint()?;
            self.checkpoints.note_checkpoint(now);
        }
        self.state.node.unreturned = self.log_usage().unreturned;
        Ok(is_due)
    }

    /// Gives redb's freed pages back to a volume that needs them, and says whether it did.
    pub fn shrink_if_needed(&mut self, moment: Moment) -> Result<bool> {
        let needed = self.state.node.should_shrink(moment.disk, self.state.node.clock.time(moment.elapsed));
        if needed {
            self.store.compact_in_place()?;
        }
        Ok(needed)
    }

    /// Notes the time, and closes the store.
    pub fn close(mut self, moment: Moment) -> Result {
        self.store.set_spare_limit(0);
        self.store.commit(Route::Log, |txn| Turn::new(txn, &mut self.state, moment).close())?;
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
        Self {
            store,
            state: memory.0,
            gate: Gate::default(),
            checkpoints: Checkpoints::default(),
            burst: Burst::default(),
        }
    }

    /// How many rows each table has, and how many of its peers' outboxes it keeps in memory.
    pub fn sizes(&mut self) -> Result<BTreeMap<&'static str, u64>> {
        let mut sizes = self.store.transact(|txn| txn.row_counts())?;
        sizes.insert("inflows", self.state.inbound.receivers().count() as u64);
        Ok(sizes)
    }
}
