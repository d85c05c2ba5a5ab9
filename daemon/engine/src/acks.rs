//! Acting on a peer's Acks, as far as they are about this node's own messages.

use onceq_protocol::{Ack, Acked, Agreement, ContextId, Frame, NoOutbox, Stamp};
use onceq_store::{
    log::Limit,
    records::{PeerId, QueueId},
};

use super::{LinkId, Output, Result, contexts::sent_tags, state::Timer, timers::Patience, turn::Turn};

impl Turn<'_, '_> {
    pub(super) fn on_ack(&mut self, peer: PeerId, link: LinkId, ack: &Ack) -> Result {
        if let Some(bound) = ack.refused.filter(|bound| *bound > self.state.node.last_stamp) {
            self.state.node.last_stamp = bound;
            self.save_node()?;
        }
        if ack.limit == Some(onceq_protocol::Limit::Outboxes) {
            self.close_idle_contexts(peer)?;
        }
        let acked = match self.state.queues.find(peer, &ack.queue) {
            Some(outbox) => self.weigh_ack(peer, outbox, ack)?,
            None => self.answer_for_no_outbox(peer, ack)?,
        };
        if let Some(reply) = acked.reply {
            self.told_finished.extend(reply.finished.then_some(reply.context));
            self.step.outputs.push(Output::Frame(link, Frame::AckAck(reply)));
        }
        Ok(())
    }

    fn answer_for_no_outbox(&self, peer: PeerId, ack: &Ack) -> Result<Acked> {
        let mut acked = Acked::stateless(ack);
        if let Some(reply) = acked.reply.as_mut().filter(|_| ack.context == ContextId::NONE) {
            let mut oldest = Stamp(self.state.node.last_stamp.0.saturating_add(1));
            for outbox in &self.state.peers.get(peer)?.outboxes {
                let unheard =
                    self.state.queues.get(*outbox)?.sender.contexts().find(|context| context.floor == 0);
                oldest = unheard.map_or(oldest, |context| oldest.min(context.id.stamp));
            }
            reply.no_outbox = Some(NoOutbox { total: ack.tally.total, oldest });
        }
        Ok(acked)
    }

    /// Applies the part of an Ack that names this node's messages and fits into this turn, and asks for the rest.
    fn weigh_ack(&mut self, peer: PeerId, outbox: QueueId, ack: &Ack) -> Result<Acked> {
        let queue = self.state.queues.get(outbox)?;
        let Some(context) = queue.sender.advanced_by(ack) else { return self.apply_ack(peer, outbox, ack) };
        let (floor, reach) = (context.floor, ack.through.min(context.used));
        let own = queue.tags(self.txn, context.id, Agreement::needs(ack, context))?;
        let agreement = match onceq_common::is_planted!(AckTakenOnTrust) && ack.skipped_above <= Some(floor) {
            true => Agreement::Through(reach),
            false => Agreement::new(ack, context, &own),
        };
        let last = floor + self.removable(outbox, agreement.last() - floor)?;
        let believed = self.state.queues.touch(outbox)?.sender.believe(ack, agreement, &own, last);
        if believed.has_forked {
            self.step.counts.forks += 1;
            self.state.peers.get_mut(peer)?.traffic.refund(outbox, 0);
        }
        let acked = self.apply_ack(peer, outbox, &believed.ack)?;
        if believed.must_inquire {
            let inquiry = self.state.queues.get(outbox)?.sender.inquiry(ack.context);
            self.ask(peer, Frame::Messages(inquiry))?;
        }
        Ok(acked)
    }

    /// How many of an outbox's first `count` messages this turn can remove.
    fn removable(&mut self, outbox: QueueId, count: u64) -> Result<u64> {
        let record = &self.state.queues.get(outbox)?.record;
        let (start, end) = (record.cursor, record.cursor + count);
        let bite =
            record.log.spans(self.txn, start..end, Limit { messages: u64::MAX, ..self.budget.bite() })?;
        let rest = bite.last().map_or(end, |last| last.positions.end)..end;
        Ok(record
            .log
            .spans(self.txn, rest, Limit::ONE)?
            .first()
            .map_or(count, |next| next.positions.start - start))
    }

    fn apply_ack(&mut self, peer: PeerId, outbox: QueueId, ack: &Ack) -> Result<Acked> {
        let queue = self.state.queues.touch(outbox)?;
        let (acked, cursor) = (queue.sender.on_ack(ack), queue.record.cursor);
        let position = |number| cursor + (number - acked.numbers.start);
        for (outcome, numbers) in acked.undelivered.iter() {
            for range in numbers.ranges() {
                self.discard(outbox, position(range.start)..position(range.end), outcome)?;
            }
        }
        let queue = self.state.queues.touch(outbox)?;
        if !acked.numbers.is_empty() {
            if let Some(last) =
                queue.sender.context(ack.context).map(|context| context.given_id(context.floor))
            {
                sent_tags(last.context).remove_through(self.txn, last.number, usize::MAX)?;
            }
            queue.has_sent_marks = false;
            let record = queue.edit();
            record.cursor = position(acked.numbers.end);
            record.log.remove(self.txn, cursor..record.cursor)?;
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
            self.step.counts.forwarded += record.cursor - cursor - acked.undelivered.count();
            queue.patience = Patience::default();
            self.state.timers.clear(&Timer::Probe(outbox));
        }
        self.state.peers.get_mut(peer)?.traffic.refund(outbox, queue.sender.bytes_in_flight());
        self.wake_outbox(peer, outbox)?;
        Ok(acked)
    }
}
