//! How tasks reach the engine.
//!
//! The channel has no bound of its own, because a request must be able to withdraw itself from a
//! destructor. Permits bound it instead: each request and each new link holds a slot, and each
//! frame and request body a share of a memory budget, until the engine has taken it.

use std::{
    collections::BTreeMap,
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    time::Duration,
};

use onceq_api::{Code, Name, Problem};
use onceq_common::millis;
use onceq_engine::{
    Answer, LinkId, Receive, Request, RequestId, Roster,
    clients::{Connect, ConnectionId, FromClient},
};
use onceq_protocol::{BootId, Frame, Hello, call::GRACE};
use onceq_store::{Snapshot, Store, StoreError, webhook::Webhook};
use tokio::sync::{OwnedSemaphorePermit as Permit, Semaphore, oneshot, watch};

use super::{
    ClientSink, FailoverStatus, FrameSink, Lender, ResponseMemory, clock::Stopwatch, health::Health,
};

/// Well above the limit on connections, so that it is reached only when the engine is stuck.
const SLOTS: usize = 32_768;
/// How long a request waits for the engine, beyond any wait that it asked for.
const PATIENCE: Duration = Duration::from_secs(30);
/// The same for a call, which needs its answer now.
const CALL_PATIENCE: Duration = Duration::from_millis(2 * GRACE);

pub(super) enum Envelope {
    Request {
        id: RequestId,
        request: Request,
        reply: Reply,
        memory: Option<Permit>,
    },
    Cancel(RequestId, Option<Permit>),
    /// A request has at most one, so its slot bounds these too.
    EndWait(RequestId),
    LinkUp {
        link: LinkId,
        key: String,
        hello: Hello,
        outlet: Box<dyn FrameSink>,
        own_boot: BootId,
        slot: Option<Permit>,
    },
    LinkDown(LinkId),
    Frame(LinkId, Frame, Option<Permit>),
    /// With the permit for its memory, and how many bytes it counts for in a step.
    Client(ConnectionId, FromClient, Option<Permit>, u64),
    /// It comes before the client's first packet, whose slot bounds both.
    NewClient(ConnectionId, Box<dyn ClientSink>),
    Snapshot(oneshot::Sender<Snapshot>),
    /// It is dropped when the engine's thread comes to it.
    Probe(oneshot::Sender<()>),
    /// A sync has ended. There is one for each, and the gate bounds those.
    Synced,
    /// These two take turns.
    TakeOver(Box<Store>, Lender),
    StepDown(String),
    Drain,
    Stop,
}

impl Envelope {
    pub(super) fn bytes(&self) -> u64 {
        match self {
            Self::Request { memory, .. } | Self::Frame(_, _, memory) => {
                memory.as_ref().map_or(0, |permit| permit.num_permits() as u64)
            }
            Self::Client(.., bytes) => *bytes,
            _ => 0,
        }
    }

    pub(super) fn take_permit(&mut self) -> Option<Permit> {
        match self {
            Self::Request { memory: permit, .. }
            | Self::Cancel(_, permit)
            | Self::LinkUp { slot: permit, .. }
            | Self::Client(_, _, permit, _)
            | Self::Frame(_, _, permit) => permit.take(),
            Self::EndWait(_)
            | Self::LinkDown(_)
            | Self::NewClient(..)
            | Self::Snapshot(_)
            | Self::Probe(_)
            | Self::Synced
            | Self::TakeOver(..)
            | Self::StepDown(_)
            | Self::Drain
            | Self::Stop => None,
        }
    }
}

pub(super) struct Reply {
    pub(super) answer: oneshot::Sender<Result<(Answer, ResponseMemory), Problem>>,
    pub(super) is_send: bool,
    /// For a receive that nobody can repeat, its queue.
    pub(super) undo_in: Option<Name>,
    /// Since when a call's timeout has been running.
    pub(super) posted: Stopwatch,
}

/// Who this node is, according to its store.
#[derive(Clone)]
pub struct Introduction {
    pub name: Name,
    pub(super) hello: Hello,
    pub(super) made: Stopwatch,
}

impl Introduction {
    /// With both clocks as they are now.
    pub fn hello(&self) -> Hello {
        let calls = self
            .hello
            .calls
            .map(|(steady, upper)| (steady.saturating_add(millis(self.made.elapsed())), upper));
        Hello { clock: onceq_common::wall_millis(), calls, ..self.hello }
    }
}

#[derive(Clone)]
pub struct EngineHandle(Arc<Shared>);

struct Shared {
    inbox: mpsc::Sender<Envelope>,
    slots: Arc<Semaphore>,
    last_id: AtomicU64,
    health: Arc<Health>,
    introduction: watch::Receiver<Option<Introduction>>,
    roster: watch::Receiver<Roster>,
    webhooks: watch::Receiver<BTreeMap<Name, Webhook>>,
}

/// Withdraws a request whose caller has gone, or has given up.
struct Withdrawal<'a> {
    engine: &'a EngineHandle,
    id: RequestId,
    slot: Option<Permit>,
}

impl Drop for Withdrawal<'_> {
    fn drop(&mut self) {
        if self.slot.is_some() {
            self.engine.post(Envelope::Cancel(self.id, self.slot.take()));
        }
    }
}

impl EngineHandle {
    pub(super) fn new(
        inbox: mpsc::Sender<Envelope>,
        health: Arc<Health>,
        introduction: watch::Receiver<Option<Introduction>>,
        roster: watch::Receiver<Roster>,
        webhooks: watch::Receiver<BTreeMap<Name, Webhook>>,
    ) -> Self {
        Self(Arc::new(Shared {
            inbox,
            slots: Arc::new(Semaphore::new(SLOTS)),
            last_id: 0.into(),
            health,
            introduction,
            roster,
            webhooks,
        }))
    }

    /// None until the store has been opened.
    pub fn introduction(&self) -> Option<Introduction> {
        self.0.introduction.borrow().clone()
    }

    /// A standby knows it from its settings.
    pub fn name(&self) -> Option<Name> {
        self.introduction().map(|own| own.name).or_else(|| Some(self.failover()?.name))
    }

    pub fn roster(&self) -> watch::Receiver<Roster> {
        self.0.roster.clone()
    }

    /// A change shows here before any answer of the step that made it.
    pub fn webhooks(&self) -> watch::Receiver<BTreeMap<Name, Webhook>> {
        self.0.webhooks.clone()
    }

    /// The caller asks for one at a time.
    pub async fn snapshot(&self) -> Result<Snapshot, Problem> {
        let (reply, taken) = oneshot::channel();
        self.post(Envelope::Snapshot(reply));
        taken.await.map_err(|_| Problem::new(Code::Unavailable, "the store cannot be read: it is not open"))
    }

    /// Returns once the engine has finished the step that it is in. The caller asks for one at a time.
    pub async fn progress(&self) {
        let (probe, dropped) = oneshot::channel();
        self.post(Envelope::Probe(probe));
        let _ = dropped.await;
    }

    /// Why the store cannot commit, if it cannot.
    pub fn trouble(&self) -> Option<&'static str> {
        self.0.health.trouble()
    }

    /// Whether that is for lack of disk.
    pub fn is_disk_full(&self) -> bool {
        self.0.health.is_disk_full()
    }

    /// Whether a step or a sync has been under way for too long.
    pub fn is_hung(&self) -> bool {
        self.0.health.is_hung()
    }

    /// None without failover.
    pub fn failover(&self) -> Option<FailoverStatus> {
        self.0.health.failover()
    }

    pub fn update_failover(&self, update: impl FnOnce(&mut FailoverStatus)) {
        self.0.health.update_failover(update);
    }

    pub fn is_standby(&self) -> bool {
        self.0.health.is_standby()
    }

    /// Lends a standby its store. The receiver tells why the engine has ended again, unless the node has stopped.
    pub fn take_over(&self, store: Store) -> oneshot::Receiver<StoreError> {
        let (lender, ended) = oneshot::channel();
        self.post(Envelope::TakeOver(store.into(), lender));
        ended
    }

    /// Has the engine end with no further commit.
    pub fn step_down(&self, why: String) {
        self.post(Envelope::StepDown(why));
    }

    /// `memory` is what the request holds of a budget. It is released when the engine has done with it.
    pub async fn ask(
        &self,
        request: Request,
        memory: Option<Permit>,
    ) -> Result<(Answer, ResponseMemory), Problem> {
        self.ask_until(request, memory, pending()).await
    }

    /// The same, but once `end_wait` completes, a request that is waiting is answered at once.
    pub async fn ask_until(
        &self,
        request: Request,
        memory: Option<Permit>,
        end_wait: impl Future<Output = ()>,
    ) -> Result<(Answer, ResponseMemory), Problem> {
        let undo_in = match &request {
            Request::Receive(receive) if receive.key.is_none() => Some(receive.queue.clone()),
            _ => None,
        };
        self.ask_undoing(request, memory, undo_in, end_wait).await
    }

    /// For a caller that will not repeat a receive which it drops, though the receive has a key.
    pub async fn receive_or_undo(&self, receive: Receive) -> Result<(Answer, ResponseMemory), Problem> {
        let queue = receive.queue.clone();
        self.ask_undoing(Request::Receive(receive), None, Some(queue), pending()).await
    }

    async fn ask_undoing(
        &self,
        request: Request,
        memory: Option<Permit>,
        undo_in: Option<Name>,
        end_wait: impl Future<Output = ()>,
    ) -> Result<(Answer, ResponseMemory), Problem> {
        let slot =
            self.slot().ok_or_else(|| Problem::new(Code::Busy, "the node has too many requests waiting"))?;
        let patience = match &request {
            Request::Receive(Receive { wait, .. }) | Request::NextCall { wait, .. } => *wait + PATIENCE,
            Request::Receipt(query) => query.wait + PATIENCE,
            Request::Job(..) | Request::JobOn(..) => onceq_api::limits::WAIT + PATIENCE,
            Request::Call(place) => place.timeout + CALL_PATIENCE,
            _ => PATIENCE,
        };
        let (answer, mut answered) = oneshot::channel();
        let reply = Reply {
            answer,
            is_send: matches!(request, Request::Send(_) | Request::AckAndSend { .. }),
            undo_in,
            posted: Stopwatch::start(),
        };
        let id = RequestId(self.next_id());
        let mut withdrawal = Withdrawal { engine: self, id, slot: Some(slot) };
        self.post(Envelope::Request { id, request, reply, memory });
        let answered = async {
            tokio::select! {
                biased;
                answer = &mut answered => return answer,
                () = end_wait => self.post(Envelope::EndWait(id)),
            }
            answered.await
        };
        let why = match tokio::time::timeout(patience, answered).await {
            Ok(Ok(answer)) => {
                withdrawal.slot = None;
                return answer;
            }
            Ok(Err(_)) => "the node is stopping",
            Err(_) => "the node's disk does not answer",
        };
        Err(Problem::new(Code::Unavailable, format!("{why}; the request may or may not have taken effect")))
    }

    /// Hands a new link to the engine, unless the engine is too far behind to take it.
    pub fn link_up(
        &self,
        key: String,
        hello: Hello,
        own_boot: BootId,
        outlet: Box<dyn FrameSink>,
    ) -> Option<LinkId> {
        let (link, slot) = (LinkId(self.next_id()), Some(self.slot()?));
        self.post(Envelope::LinkUp { link, key, hello, outlet, own_boot, slot });
        Some(link)
    }

    pub fn link_down(&self, link: LinkId) {
        self.post(Envelope::LinkDown(link));
    }

    pub fn frame(&self, link: LinkId, frame: Frame, memory: Permit) {
        self.post(Envelope::Frame(link, frame, Some(memory)));
    }

    /// Hands a new MQTT client to the engine, unless the engine is too far behind. Follow it with one [`FromClient::Gone`].
    pub fn connect_client(&self, connect: Connect, sink: Box<dyn ClientSink>) -> Option<ConnectionId> {
        let (connection, slot) = (ConnectionId(self.next_id()), self.slot()?);
        self.post(Envelope::NewClient(connection, sink));
        self.tell_of_client(connection, FromClient::Connect(connect.into()), Some(slot), 0);
        Some(connection)
    }

    /// The caller bounds these, with `permit` or by waiting for answers.
    pub fn tell_of_client(
        &self,
        connection: ConnectionId,
        packet: FromClient,
        permit: Option<Permit>,
        bytes: u64,
    ) {
        self.post(Envelope::Client(connection, packet, permit, bytes));
    }

    /// Ends all waits, now and from now on.
    pub fn drain(&self) {
        self.post(Envelope::Drain);
    }

    pub fn stop(&self) {
        self.post(Envelope::Stop);
    }

    fn slot(&self) -> Option<Permit> {
        self.0.slots.clone().try_acquire_owned().ok()
    }

    fn next_id(&self) -> u64 {
        self.0.last_id.fetch_add(1, Ordering::Relaxed)
    }

    /// If the engine has ended, the envelope is dropped, which tells whoever waits on it.
    fn post(&self, envelope: Envelope) {
        drop(self.0.inbox.send(envelope));
    }
}
