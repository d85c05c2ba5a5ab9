//! Acting on a peer's Acks, as far as they are about this node's own messages.

use std::time::Duration;

use onceq_protocol::{Ack, Acked, Agreement, ContextId, Frame, NoOutbox, Stamp};
use onceq_store::{
    log::Limit,
    records::{PeerId, QueueId},
};

use super::{Outbound, frames};
use crate::{
    LinkId, Result,
    commit::{Commit, Patience, Timer},
    peers::Peers,
    queues::{Queue, Queues, sent_tags},
};

/// It looks at every outbox, so not at each refusal.
const CLOSE_IDLE_EVERY: Duration = Duration::from_secs(1);

impl Outbound {
    pub(crate) fn on_ack(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        peer: PeerId,
        link: LinkId,
        ack: &Ack,
    ) -> Result {
        if let Some(bound) = ack.refused.filter(|bound| *bound > commit.node.record.last_stamp) {
            commit.node.record.last_stamp = bound;
            commit.save_node()?;
        }
        if ack.limit == Some(onceq_protocol::Limit::Outboxes) {
            self.close_idle_contexts(commit, queues, peer)?;
        }
        let acked = match queues.find(peer, &ack.queue) {
            Some(outbox) => self.weigh_ack(commit, peers, queues, outbox, ack)?,
            None => answer_for_no_outbox(commit, queues, peer, ack)?,
        };
        if let Some(reply) = acked.reply {
            self.told_finished.extend(reply.finished.then_some(reply.context));
            commit.send_frame(link, Frame::AckAck(reply));
        }
        Ok(())
    }

    /// Makes room at a peer that keeps track of too many of this node's outboxes.
    fn close_idle_contexts(&mut self, commit: &Commit, queues: &mut Queues, peer: PeerId) -> Result {
        let next = self.next_idle_close.entry(peer).or_default();
        if *next <= commit.now.time {
            *next = commit.now.time.plus(CLOSE_IDLE_EVERY);
            for outbox in queues.outboxes_to(peer) {
                queues.touch(outbox)?.sender_mut().close_if_idle();
            }
        }
        Ok(())
    }

    /// Applies the part of an Ack that names this node's messages and fits into this turn, and asks for the rest.
    fn weigh_ack(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        outbox: QueueId,
        ack: &Ack,
    ) -> Result<Acked> {
        let queue = queues.get(outbox)?;
        let Some(context) = queue.sender().advanced_by(ack) else {
            return self.apply_ack(commit, peers, queues, outbox, ack);
        };
        let (peer, floor, reach) = (queue.node(), context.floor, ack.through.min(context.used));
        let own = frames::tags(queue, commit.txn, context.id, Agreement::needs(ack, context))?;
        let agreement = match onceq_common::is_planted!(AckTakenOnTrust) && ack.skipped_above <= Some(floor) {
            true => Agreement::Through(reach),
            false => Agreement::new(ack, context, &own),
        };
        let last = floor + removable(commit, queue, agreement.last() - floor)?;
        let believed = queues.touch(outbox)?.sender_mut().believe(ack, agreement, &own, last);
        if believed.has_forked {
            commit.step.counts.forks += 1;
            self.traffic.entry(peer).or_default().refund(outbox, 0);
        }
        let acked = self.apply_ack(commit, peers, queues, outbox, &believed.ack)?;
        if believed.must_inquire {
            let inquiry = queues.get(outbox)?.sender().inquiry(ack.context);
            peers.ask(commit, peer, Frame::Messages(inquiry))?;
        }
        Ok(acked)
    }

    fn apply_ack(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        outbox: QueueId,
        ack: &Ack,
    ) -> Result<Acked> {
        let queue = queues.touch(outbox)?;
        let (acked, cursor) = (queue.sender_mut().on_ack(ack), queue.record().cursor);
        let position = |number| cursor + (number - acked.numbers.start);
        for (outcome, numbers) in acked.undelivered.iter() {
            for range in numbers.ranges() {
                queues.discard(commit, outbox, position(range.start)..position(range.end), outcome)?;
            }
        }
        let queue = queues.touch(outbox)?;
        if !acked.numbers.is_empty() {
            if let Some(last) =
                queue.sender().context(ack.context).map(|context| context.given_id(context.floor))
            {
                sent_tags(last.context).remove_through(commit.txn, last.number, usize::MAX)?;
            }
            self.allow_marks(outbox);
            let record = queue.edit();
            record.cursor = position(acked.numbers.end);
            record.log.remove(commit.txn, cursor..record.cursor)?;
            crate::traced!(Acked {
                queue: outbox.0,
                positions: cursor..record.cursor,
                undelivered: acked
                    .undelivered
                    .numbers()
                    .ranges()
                    .map(|range| position(range.start)..position(range.end))
                    .collect()
            });
            commit.step.counts.forwarded += record.cursor - cursor - acked.undelivered.count();
            self.flow(outbox).patience = Patience::default();
            commit.node.timers.clear(&Timer::Probe(outbox));
        }
        self.traffic.entry(queue.node()).or_default().refund(outbox, queue.sender().bytes_in_flight());
        self.wake(commit, peers, queue)?;
        Ok(acked)
    }
}

fn answer_for_no_outbox(commit: &Commit, queues: &Queues, peer: PeerId, ack: &Ack) -> Result<Acked> {
    let mut acked = Acked::stateless(ack);
    if let Some(reply) = acked.reply.as_mut().filter(|_| ack.context == ContextId::NONE) {
        let mut oldest = Stamp(commit.node.record.last_stamp.0.saturating_add(1));
        for outbox in queues.outboxes_to(peer) {
            let unheard = queues.get(outbox)?.sender().contexts().find(|context| context.floor == 0);
            oldest = unheard.map_or(oldest, |context| oldest.min(context.id.stamp));
        }
        reply.no_outbox = Some(NoOutbox { total: ack.tally.total, oldest });
    }
    Ok(acked)
}

/// How many of an outbox's first `count` messages this turn can remove.
fn removable(commit: &mut Commit, outbox: &Queue, count: u64) -> Result<u64> {
    let record = outbox.record();
    let (start, end) = (record.cursor, record.cursor + count);
    let bite =
        record.log.spans(commit.txn, start..end, Limit { messages: u64::MAX, ..commit.budget.bite() })?;
    let rest = bite.last().map_or(end, |last| last.positions.end)..end;
    Ok(record
        .log
        .spans(commit.txn, rest, Limit::ONE)?
        .first()
        .map_or(count, |next| next.positions.start - start))
}
