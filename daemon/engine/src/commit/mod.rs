//! What every subject of the engine works with: the commit that a turn is building, and the state of the
//! node as a whole.

mod budget;
mod clock;
mod free_space;
mod node;
mod timers;
mod waits;

use std::time::Duration;

use budget::Budget;
pub(crate) use node::Node;
use onceq_api::{Code, Problem, units::format_size};
use onceq_protocol::{CommitTag, ContextId, Frame, Stamp};
use onceq_store::{
    Txn,
    records::{ContextRecord, Expiry, Now, Uptime},
    tables::{EXPIRIES, NODE},
};
pub(crate) use timers::{Patience, Timer};
pub(crate) use waits::Wait;

use crate::{
    Answer, Disk, Halt, LinkId, Moment, Output, Refusable, RequestId, Result, Step,
    clients::{ConnectionId, ToClient},
};

/// How many bytes of messages one turn reads for consumers, and again for peers. With more waiting,
/// the next turn follows at once.
pub(crate) const TURN_READ_BYTES: u64 = 8 << 20;

/// An answer this small is given even when slow readers hold all the memory for answers.
pub(crate) const SMALL_ANSWER: u64 = 16 << 10;

/// A transaction, what it may spend, and the outputs that leave once it is on disk.
pub(crate) struct Commit<'a, 't> {
    pub(crate) txn: &'a mut Txn<'t>,
    pub(crate) node: &'a mut Node,
    pub(crate) now: Now,
    pub(crate) disk: Disk,
    /// How many more bytes of messages may be stored.
    pub(crate) free_space: u64,
    /// How many more may be put into answers.
    pub(crate) answer_memory: u64,
    pub(crate) budget: Budget,
    /// Goes with the numbers and the leases that this commit gives.
    pub(crate) tag: CommitTag,
    pub(crate) step: Step,
    /// The finished context that was read last, since a batch asks about one many times.
    pub(crate) finished_context: Option<ContextRecord>,
}

impl<'a, 't> Commit<'a, 't> {
    pub(crate) fn new(txn: &'a mut Txn<'t>, node: &'a mut Node, moment: Moment) -> Self {
        (txn.last_serial, txn.live_bytes) = (node.record.last_serial, node.record.live_bytes);
        txn.is_disk_tight = node.is_disk_tight(moment.disk);
        let free_space = node.free_space(moment.disk);
        if !onceq_common::is_planted!(RandomBitsReused) {
            node.random = fastrand::Rng::with_seed(node.random.u64(..) ^ moment.random);
        }
        Self {
            now: node.clock.read(moment),
            budget: Budget::new(&node.settings.limits, moment.disk),
            tag: CommitTag::new(node.random.u32(..)),
            txn,
            node,
            disk: moment.disk,
            free_space,
            answer_memory: moment.answer_memory,
            step: Step { began: moment.elapsed, ..Step::default() },
            finished_context: None,
        }
    }

    pub(crate) fn begin_phase(&mut self) {
        self.budget.begin_phase(self.txn);
    }

    /// Whether this phase has changed as many rows as it may.
    pub(crate) fn is_spent(&self) -> bool {
        self.budget.is_spent(self.txn)
    }

    /// A refusal is an answer like any other, but a failure of the store ends the turn.
    pub(crate) fn answer(&mut self, id: RequestId, answer: Refusable<Answer>) -> Result {
        let answer = match answer {
            Ok(answer) => Ok(answer),
            Err(Halt::Refused(problem)) => Err(problem),
            Err(Halt::Failed(error)) => return Err(error),
        };
        self.step.outputs.push(Output::Answer(id, answer));
        Ok(())
    }

    pub(crate) fn send_frame(&mut self, link: LinkId, frame: Frame) {
        self.step.outputs.push(Output::Frame(link, frame));
    }

    pub(crate) fn tell_client(&mut self, connection: ConnectionId, packet: ToClient) {
        self.step.outputs.push(Output::Client(connection, packet));
    }

    pub(crate) fn start_wait(&mut self, id: RequestId, wait: Wait, limit: Duration) {
        self.node.waits.start(id, wait, self.now.time, limit);
    }

    /// Answers a request that has been waiting. Its subject must forget it too.
    pub(crate) fn end_wait(&mut self, id: RequestId, answer: Answer) -> Result {
        self.node.waits.remove(id);
        self.answer(id, Ok(answer))
    }

    pub(crate) fn new_stamp(&mut self) -> Stamp {
        let record = &mut self.node.record;
        record.last_stamp = record.last_stamp.next(self.now.wall);
        record.last_stamp
    }

    pub(crate) fn new_context(&mut self) -> ContextId {
        ContextId { stamp: self.new_stamp(), random: self.node.random.u64(..) }
    }

    /// Arranges for `expiry` to be looked at.
    pub(crate) fn schedule(&mut self, when: Uptime, expiry: &Expiry) -> Result {
        self.schedule_cancellable(when, expiry).map(drop)
    }

    /// The same, and returns the key of its row.
    pub(crate) fn schedule_cancellable(&mut self, when: Uptime, expiry: &Expiry) -> Result<(Uptime, u64)> {
        let key = (when, self.txn.serial());
        self.txn.put(EXPIRIES, &key, expiry)?;
        Ok(key)
    }

    /// Arranges for `expiry` to be looked at when the node has run for this much longer.
    pub(crate) fn schedule_in(&mut self, delay: Duration, expiry: &Expiry) -> Result {
        self.schedule(self.now.uptime.plus(delay), expiry)
    }

    /// Whether an answer with a first message of this size can be afforded.
    pub(crate) fn can_answer(&self, bytes: u64) -> bool {
        self.answer_memory > 0 || bytes <= SMALL_ANSWER
    }

    pub(crate) fn spend_answer_memory(&mut self, bytes: u64) {
        self.answer_memory = self.answer_memory.saturating_sub(bytes);
        self.step.answer_bytes += bytes;
    }

    /// The refusal of messages of this size, for which the disk has no space.
    pub(crate) fn refuse_for_space(&mut self, bytes: u64) -> Problem {
        self.node.note_lack_of_space(bytes, self.now.time);
        let cause = match self.disk.under_quota {
            Some(_) => "it has reached a quota, or some other limit that its volume does not show".into(),
            None => format!("limits.min_free_disk is {}", format_size(self.node.settings.min_free_disk)),
        };
        let detail = format!(
            "the node's disk is nearly full ({cause}); consume messages or free some disk, then try again"
        );
        Problem::new(Code::DiskFull, detail)
    }

    pub(crate) fn save_node(&mut self) -> Result {
        let record = &mut self.node.record;
        (record.clock, record.last_serial, record.live_bytes) =
            (self.now, self.txn.last_serial, self.txn.live_bytes);
        record.commits += 1;
        self.txn.put(NODE, &(), record)
    }
}

pub(crate) fn no_memory() -> Problem {
    Problem::new(Code::Busy, "the node is holding too many large answers that their clients have not read")
}
