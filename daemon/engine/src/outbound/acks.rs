//! Acting on a peer's Acks, as far as they are about this node's own messages.

use std::{borrow::Cow, time::Duration};

use onceq_protocol::{Ack, Acked, Agreement, ContextId, Frame, NoOutbox, Outcome, Stamp};
use onceq_store::records::{PeerId, QueueId};

use super::{Outbound, frames};
use crate::{
    Result,
    commit::{Commit, Patience, Timer},
    peers::{Link, Peers, Target},
    queues::{Queue, Queues},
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
        link: Link,
        ack: &Ack,
    ) -> Result {
        if let Some(bound) = ack.refused.filter(|bound| *bound > commit.node.record.last_stamp) {
            commit.node.record.last_stamp = bound;
            commit.save_node()?;
        }
        if ack.limit == Some(onceq_protocol::Limit::Outboxes) {
            self.close_idle_contexts(commit, queues, peer)?;
        }
        let acked = match queues.find(&Target { node: peer, name: ack.queue.clone() }) {
            Some(outbox) if link.hello.has_routes => self.weigh_ack(commit, peers, queues, outbox, ack)?,
            Some(outbox) => {
                let ack = doubt_duplicates(queues.get(outbox)?, ack);
                self.weigh_ack(commit, peers, queues, outbox, &ack)?
            }
            None => answer_for_no_outbox(commit, queues, peer, ack)?,
        };
        if let Some(reply) = acked.reply {
            self.told_finished.extend(reply.finished.then_some(reply.context));
            commit.send_frame(link.id, Frame::AckAck(reply));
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
        let cursor = queue.record().cursor;
        let last = floor + queues.removable(commit, outbox, cursor..cursor + (agreement.last() - floor))?;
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
        let acked = queues.touch(outbox)?.sender_mut().on_ack(ack);
        if !acked.numbers.is_empty() {
            queues.remove_acked(commit, outbox, ack.context, &acked)?;
            self.allow_marks(outbox);
            self.flow(outbox).patience = Patience::default();
            commit.node.timers.clear(&Timer::Probe(outbox));
        }
        let queue = queues.get(outbox)?;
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

/// A peer of an earlier release takes all that comes through this node for this node's own, so a key that it has had
/// may have been another sender's.
fn doubt_duplicates<'a>(outbox: &Queue, ack: &'a Ack) -> Cow<'a, Ack> {
    let (Some(context), Some((_, duplicates))) = (
        outbox.sender().context(ack.context),
        ack.outcomes.iter().find(|(outcome, _)| *outcome == Outcome::Duplicate),
    ) else {
        return Cow::Borrowed(ack);
    };
    let (doubtful, mut ack) = (duplicates.intersection(&context.relayed), ack.clone());
    ack.outcomes.remove(&doubtful);
    ack.outcomes.insert(Outcome::InDoubt, doubtful);
    Cow::Owned(ack)
}
