//! What a sender knows only while its link is up: the credit, what is in flight, and what to send next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::Sender;
use crate::{
    Ack, Cause, CommitTag, Context, ContextId, Credit, Entry, FRAME_MESSAGES, Holdup, Lineage, MessageId,
    Messages, Round,
};

/// The most frames in flight. On a long link, later messages wait and then share a frame.
const FLIGHT_FRAMES: usize = 512;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Link {
    credit: Credit,
    /// What the last Ack said was in the way, at the receiver or beyond it.
    holdup: Option<Holdup>,
    /// The last refusal, until the backlog that it made has been sent.
    pushback: Option<Holdup>,
    round: Round,
    /// The last number and the size of each unacked frame. All are of the [`Front`].
    flight: VecDeque<(u64, u64)>,
    /// Contexts whose floor the receiver has not yet been seen to know. It may have lost its store.
    unconfirmed: BTreeSet<ContextId>,
    /// Contexts of which the receiver has lost kept messages, each with how far it has them now.
    resending: BTreeMap<ContextId, u64>,
}

/// What may go into the next frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub first: MessageId,
    pub messages: u64,
    /// The frame may exceed this by one message.
    pub bytes: u64,
}

/// The numbers that are next to cross the link: kept ones that the receiver has lost, or else unacked ones.
#[derive(Clone, Copy)]
struct Front<'a> {
    context: &'a Context,
    /// The receiver has all up to here.
    acked: u64,
    sent: u64,
    last: u64,
}

/// A front's context, and whether it is of kept numbers.
pub(super) type FrontName = (ContextId, bool);

impl Sender {
    /// Starts again from the floor, on a new link. Follow it with [`Self::probes`].
    pub fn link_up(&mut self, credit: Credit) {
        self.link = Some(Link { credit, ..Link::default() });
        self.doubt_floors();
    }

    /// Has [`Self::probes`] ask whether the receiver still knows all that it has acked.
    pub fn doubt_floors(&mut self) {
        let Some(Link { unconfirmed, .. }) = &mut self.link else { return };
        unconfirmed
            .extend(self.contexts.values().filter(|context| context.floor > 0).map(|context| context.id));
        if unconfirmed.is_empty() && self.tally.total > 0 {
            unconfirmed.insert(ContextId::NONE);
        }
    }

    /// A snapshot that is taken before the next message may then have no number to give twice.
    pub fn link_down(&mut self) {
        self.link = None;
        self.close_if_idle();
    }

    /// What the receiver has said is in the way of its messages.
    pub fn holdup(&self) -> Option<Holdup> {
        let holdup = self.link.as_ref()?.holdup;
        holdup.filter(|holdup| if holdup.hops == 0 { self.front().is_some() } else { self.has_undelivered() })
    }

    /// A refusal that still has effect. A middle node that took more whenever the next had a little room would
    /// fill its disk.
    pub fn pushback(&self) -> Option<Holdup> {
        self.link.as_ref()?.pushback.filter(|_| self.front().is_some())
    }

    pub fn bytes_in_flight(&self) -> u64 {
        self.link.iter().flat_map(|link| &link.flight).map(|(_, bytes)| bytes).sum()
    }

    /// Whether half of the credit is left, and the context goes on. If not, it will soon need an Ack.
    pub fn has_slack(&self) -> bool {
        self.link.as_ref().zip(self.front()).is_some_and(|(link, front)| {
            front.sent - front.acked < link.credit.messages / 2
                && self.bytes_in_flight() < link.credit.bytes / 2
                && (self.open == Some(front.context.id) || front.sent < front.last)
        })
    }

    /// Whether every unacked message is in flight.
    pub fn has_sent_all(&self) -> bool {
        let mut unacked = self.contexts.values().filter(|context| !context.is_acked());
        !self.is_resending()
            && unacked.next().is_none_or(|head| self.in_flight(head) == head.used)
            && unacked.next().is_none()
    }

    /// What may be sent now, if anything.
    pub fn window(&self) -> Option<Window> {
        let (link, front) = (self.link.as_ref()?, self.front_in_order()?);
        let messages =
            link.credit.messages.saturating_sub(front.sent - front.acked).min(front.last - front.sent);
        let bytes = link.credit.bytes.saturating_sub(self.bytes_in_flight());
        (messages > 0 && bytes > 0 && link.flight.len() < FLIGHT_FRAMES).then_some(Window {
            first: MessageId { context: front.context.id, number: front.sent + 1 },
            messages: messages.min(FRAME_MESSAGES as u64),
            bytes,
        })
    }

    /// For an outbox that has no credit: the marks at its front, which need none.
    pub fn marks(&self) -> Option<(Window, Vec<Entry>)> {
        let Front { context, acked, last, .. } =
            self.front_in_order().filter(|front| front.sent == front.acked)?;
        let marks = (acked + 1..=last).take(FRAME_MESSAGES).map_while(|number| context.mark(number));
        let marks: Vec<_> = marks.map(Entry::Mark).collect();
        let first = MessageId { context: context.id, number: acked + 1 };
        (!marks.is_empty()).then_some((Window { first, messages: marks.len() as u64, bytes: 0 }, marks))
    }

    /// The frame for the first entries of `window`, which must be the current one.
    pub fn transmit(&mut self, window: Window, entries: Vec<Entry>) -> Messages {
        let MessageId { context, number } = window.first;
        let last = number + entries.len() as u64 - 1;
        if let Some(head) = self.contexts.get_mut(&context).filter(|head| head.sent < Some(last)) {
            head.sent = Some(last);
            self.changed.entry(context).or_default();
        }
        if let Some(link) = &mut self.link {
            link.flight.push_back((last, entries.iter().map(Entry::size).sum()));
        }
        let keeps = self.contexts.get(&context).is_some_and(|context| self.keeps_until_consumed(context));
        Messages { entries, keeps: keeps.then_some(true), ..self.probe(context, number) }
    }

    /// Gives a frame its tags. `own` has those that were given to [`Messages::tagged`].
    pub fn tag(&self, frame: &mut Messages, own: &Lineage) {
        // An acked number vouches for nothing, since the receiver may have it as lost, with no tag.
        let (first, mut tags) = (frame.tagged().start, Lineage::default());
        if first < frame.first && first <= self.floor(frame.context) {
            tags.push(first..frame.first, CommitTag::NONE);
            let rest = own.within(frame.first..u64::MAX);
            if rest.numbers().start == frame.first {
                tags.extend(&rest);
            }
            return frame.set_lineage(&tags);
        }
        frame.set_lineage(own);
    }

    /// Whether it wants to hear from the receiver. If a spell passes without that, send [`Self::probes`].
    pub fn is_waiting(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.unconfirmed.is_empty() || self.stuck_front().is_some())
    }

    /// Empty frames that ask where the receiver stands. Only its answer makes the sender repeat
    /// messages, so one that is merely slow to cross the link is not sent twice.
    pub fn probes(&self) -> Vec<Messages> {
        let Some(link) = &self.link else { return Vec::new() };
        let mut firsts: BTreeMap<_, _> =
            link.unconfirmed.iter().map(|id| (*id, self.floor(*id) + 1)).collect();
        firsts.extend(self.stuck_front().map(|front| (front.context.id, front.sent + 1)));
        firsts.into_iter().map(|(id, first)| self.probe(id, first)).collect()
    }

    /// The part of an Ack that is not stable: the window, the credit and the probes. `before` was the front.
    pub(super) fn steer(&mut self, ack: &Ack, before: Option<FrontName>) {
        let (context, total) = (self.contexts.get(&ack.context), self.stated_total());
        let Some(link) = &mut self.link else { return };
        let floor = context.map_or(0, |context| context.floor);
        let is_short = ack.refused.is_none() && ack.through < floor;
        if ack.refused.is_some() || (!is_short && ack.tally.total >= total) {
            link.unconfirmed.remove(&ack.context);
        }
        link.note_losses(ack, context.filter(|_| is_short));
        // It has left out stopped numbers that this sender may not know of, and a probe says so.
        let arrived = context.and_then(|context| context.arrived).filter(|arrived| *arrived < floor);
        if arrived.zip(ack.onward.as_ref()).is_some_and(|(arrived, onward)| onward.above > arrived) {
            link.unconfirmed.insert(ack.context);
        }
        if before.is_some_and(|(id, _)| id == ack.context) {
            let acked = link.resending.get(&ack.context).copied().unwrap_or(floor);
            link.flight.retain(|(last, _)| context.is_some() && *last > acked);
            if ack.missed == Some(link.round) {
                link.go_back();
            }
        }
        let has_moved = self.front_name() != before;
        let has_sent_all = self.has_sent_all();
        let Some(link) = &mut self.link else { return };
        if has_moved && !link.flight.is_empty() {
            link.go_back();
        }
        link.note_credit(ack, has_sent_all);
    }

    pub(super) fn is_resending(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.resending.is_empty())
    }

    pub(super) fn front_name(&self) -> Option<FrontName> {
        self.front().map(|front| (front.context.id, front.last == front.context.floor))
    }

    /// The last of the head's numbers that is on its way, or else its floor.
    pub(super) fn in_flight(&self, head: &Context) -> u64 {
        let is_of_head = |front: &Front| front.context.id == head.id && front.last > head.floor;
        self.front().filter(is_of_head).map_or(head.floor, |front| front.sent)
    }

    pub(super) fn floor(&self, id: ContextId) -> u64 {
        self.contexts.get(&id).map_or(0, |context| context.floor)
    }

    pub(super) fn probe(&self, context: ContextId, first: u64) -> Messages {
        Messages {
            queue: self.queue.clone(),
            context,
            first,
            floor: self.contexts.get(&context).map_or(0, Context::stated_floor),
            total: self.stated_total(),
            round: self.link.as_ref().map(|link| link.round).unwrap_or_default(),
            timings: None,
            can_wait: false,
            tags: None,
            wants_history: None,
            provenances: None,
            keeps: None,
            entries: Vec::new(),
        }
    }

    fn front(&self) -> Option<Front<'_>> {
        let link = self.link.as_ref()?;
        self.contexts.values().find_map(|context| {
            let (acked, last) = match link.resending.get(&context.id) {
                Some(through) => (context.stated_floor().max(*through), context.floor),
                None if context.is_acked() => return None,
                None => (context.floor, context.used),
            };
            let sent = link.flight.back().map_or(acked, |(sent, _)| acked.max(*sent));
            Some(Front { context, acked, sent, last })
        })
    }

    /// Nothing may overtake a kept message, which the receiver may turn out to have lost.
    fn front_in_order(&self) -> Option<Front<'_>> {
        let (link, front) = (self.link.as_ref()?, self.front()?);
        let mut earlier = link.unconfirmed.range(..front.context.id).filter_map(|id| self.contexts.get(id));
        earlier.all(|context| context.kept.is_empty()).then_some(front)
    }

    /// The front, if only an Ack can move it on.
    fn stuck_front(&self) -> Option<Front<'_>> {
        let link = self.link.as_ref()?;
        self.front_in_order().filter(|_| !link.flight.is_empty() || self.window().is_none())
    }
}

impl Link {
    pub(super) fn go_back(&mut self) {
        self.flight.clear();
        self.round = Round(!self.round.0);
    }

    pub(super) fn stop_resending(&mut self, id: ContextId) {
        if self.resending.remove(&id).is_some() && !self.flight.is_empty() {
            self.go_back();
        }
    }

    /// `short` is the Ack's context, if the Ack falls short of its floor. It may be merely old, so it counts only
    /// if it has missed a frame. Believing an old one costs a repeat, and nothing else.
    fn note_losses(&mut self, ack: &Ack, short: Option<&Context>) {
        let Some(context) = short else {
            self.resending.remove(&ack.context);
            return;
        };
        let is_asked = self.unconfirmed.contains(&context.id);
        let has_missed = ack.missed.is_some_and(|round| round == self.round || is_asked);
        match self.resending.get_mut(&context.id) {
            Some(through) if has_missed => *through = ack.through,
            Some(through) => *through = ack.through.max(*through),
            None if has_missed && context.stated_floor() < context.floor => {
                self.resending.insert(context.id, ack.through);
            }
            None => return,
        }
        self.unconfirmed.remove(&context.id);
    }

    fn note_credit(&mut self, ack: &Ack, has_sent_all: bool) {
        let refusal = ack.blocked.map(|blocked| Holdup::here(Cause::Refused(blocked, ack.limit)));
        let beyond = ack.holdup.map(|holdup| Holdup { hops: holdup.hops.saturating_add(1), ..holdup });
        (self.credit, self.holdup) = (ack.credit, beyond.or(refusal));
        self.pushback = refusal.and(self.holdup).or(self.pushback.filter(|_| !has_sent_all));
    }
}
