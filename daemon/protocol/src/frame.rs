//! What nodes say to each other.
//!
//! A frame is a CBOR value and then any entries or body. Structs are CBOR arrays in
//! the order of their `#[n]`; a later version may append fields, which this one skips.

use std::{iter, ops::Range};

use bytes::Bytes;
use minicbor::{Decode, Decoder, Encode};
use onceq_api::Address;

use crate::{
    BootId, CONTEXT_MESSAGES, CommitTag, ContextId, Holdup, Lineage, Message, Onward, Outcome, Outcomes,
    Provenance, RangeSet, Revisions, Stamp, StoreId, Summary,
    call::{CallFrame, CallStamp, Clocks, Reading},
    cbor,
};

/// The version of the protocol. Two nodes speak the lower of their versions.
pub const VERSION: u32 = 1;
/// The most entries in one Messages frame.
pub const FRAME_MESSAGES: usize = 4096;
/// The most provenances in one.
pub const FRAME_PROVENANCES: usize = 64;
/// The most tags in the history of one Ack.
pub const HISTORY_TAGS: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Frame {
    #[n(0)]
    Hello(#[n(0)] Hello),
    #[n(1)]
    Messages(#[n(0)] Messages),
    #[n(2)]
    Ack(#[n(0)] Ack),
    #[n(3)]
    AckAck(#[n(0)] AckAck),
    /// Asks the peer's engine, not just its QUIC stack, for a sign of life.
    #[n(4)]
    Ping,
    #[n(5)]
    Pong,
    /// Only a node whose Hello has `calls` knows this kind.
    #[n(6)]
    Call(#[n(0)] CallFrame),
    /// Only a node whose Hello has `takes_summaries` knows this kind.
    #[n(7)]
    Summary(#[n(0)] Summary),
    /// Only a node whose Hello has `takes_revisions` knows these two.
    #[n(8)]
    Revisions(#[n(0)] Revisions),
    #[n(9)]
    RevisionsTaken(#[n(0)] u64),
}

/// The first frame on a link, in each direction. The peer's name comes from its key, not from here.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Hello {
    /// The newest version that the node speaks.
    #[n(0)]
    pub version: u32,
    /// The oldest.
    #[n(1)]
    pub oldest_version: u32,
    #[n(2)]
    pub store: StoreId,
    #[n(3)]
    pub boot: BootId,
    /// Milliseconds since 1970, as the node believes.
    #[n(4)]
    pub clock: u64,
    /// The largest body that it accepts.
    #[n(5)]
    pub max_message_size: u64,
    /// What each outbox may send before its first Ack.
    #[n(6)]
    pub credit: Credit,
    /// Whether frames may be sent to it compressed.
    #[cbor(n(7), default)]
    pub takes_compressed: bool,
    /// If it takes calls: its steady clock, and the `upper` with which this boot began.
    #[n(8)]
    pub calls: Option<(u64, CallStamp)>,
    /// Whether it knows routes, topics and provenances.
    #[cbor(n(9), default)]
    pub has_routes: bool,
    #[cbor(n(10), default)]
    pub takes_summaries: bool,
    #[cbor(n(11), default)]
    pub takes_revisions: bool,
}

impl Hello {
    /// Whether a frame may name this address. Any other would end the link.
    pub fn takes(&self, address: &Address) -> bool {
        self.has_routes || address.is_plain()
    }

    pub fn reading(&self) -> Option<Reading> {
        self.calls.map(|(steady, upper)| Reading { clocks: Clocks { steady, wall: self.clock }, upper })
    }
}

/// Flips each time a sender goes back to its floor, so that one loss causes one resend.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Round(#[n(0)] pub bool);

/// Consecutive messages of one context. With no entries it is a probe, which only asks for an Ack.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Messages {
    /// What the receiver calls their destination.
    #[cbor(n(0), with = "cbor::address")]
    pub queue: Address,
    #[n(1)]
    pub context: ContextId,
    /// The number of the first entry.
    #[n(2)]
    pub first: u64,
    /// All numbers up to here have been acked, and cannot be sent again.
    #[n(3)]
    pub floor: u64,
    /// The receiver's [`Tally::total`], as it last reported it, less the messages that the sender keeps.
    #[n(4)]
    pub total: u64,
    #[n(5)]
    pub round: Round,
    /// If any entry has a ttl or a delay: those of all of them, each with how many in a row have it.
    #[n(6)]
    pub timings: Option<Vec<(u32, Timing)>>,
    /// Whether the sender is in no hurry for the Ack, so that the receiver may gather more for its commit.
    #[cbor(n(7), default)]
    pub can_wait: bool,
    /// The tags of [`Self::tagged`], each after how many numbers in a row have it.
    #[n(8)]
    pub tags: Option<Vec<(u32, CommitTag)>>,
    /// Set in a probe whose Ack is to have a history.
    #[n(9)]
    pub wants_history: Option<bool>,
    /// If any entry has a provenance: those of all of them, each with how many in a row share it.
    #[n(10)]
    pub provenances: Option<Vec<(u32, Option<Provenance>)>>,
    /// Set if the sender keeps them until they are consumed. A middle node then does so too.
    #[n(11)]
    pub keeps: Option<bool>,
    #[cbor(skip)]
    pub entries: Vec<Entry>,
}

impl Messages {
    /// The numbers of its entries, and the one before them unless that is acked.
    pub fn tagged(&self) -> Range<u64> {
        (self.first - 1).max(self.floor + 1)..self.first + self.entries.len() as u64
    }

    pub fn lineage(&self) -> Lineage {
        Lineage::new(self.tagged().start, self.tags.clone().unwrap_or_default())
    }

    /// `own` has the tags that the sender gave, if it gave any.
    pub fn set_lineage(&mut self, own: &Lineage) {
        let own = own.within(self.tagged());
        self.tags = (own.numbers() == self.tagged()).then(|| own.into_tags());
    }

    /// Cuts the entries at these indices into stretches that each have one provenance, or none.
    pub fn stretches(
        &self,
        indices: Range<usize>,
    ) -> impl Iterator<Item = (Range<usize>, Option<Provenance>)> {
        let given =
            self.provenances.iter().flatten().map(|(count, provenance)| (*count, provenance.as_ref()));
        let mut end = 0usize;
        given.chain([(u32::MAX, None)]).filter_map(move |(count, provenance)| {
            let start = end;
            end = end.saturating_add(count as usize);
            let part = start.max(indices.start)..end.min(indices.end);
            let provenance = || provenance.map(|first| first.plus((part.start - start) as u64));
            (!part.is_empty()).then(|| (part.clone(), provenance()))
        })
    }

    /// One for each entry, and then more.
    pub fn each_timing(&self) -> impl Iterator<Item = Timing> {
        let given = self
            .timings
            .iter()
            .flatten()
            .flat_map(|(count, timing)| iter::repeat_n(*timing, *count as usize));
        given.chain(iter::repeat(Timing::default()))
    }

    /// Takes one for each entry.
    pub fn set_timings(&mut self, timings: &[Timing]) {
        let is_timed = timings.iter().any(|timing| *timing != Timing::default());
        self.timings = is_timed
            .then(|| timings.chunk_by(PartialEq::eq).map(|same| (same.len() as u32, same[0])).collect());
    }
}

/// What is left of a message's ttl and delay, in milliseconds. No two clocks need agree on that.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Timing {
    #[n(0)]
    pub ttl: Option<u64>,
    #[n(1)]
    pub delay: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Entry {
    Message(Message),
    /// Stands for a message that the sender withdraws. It counts only if the message has not arrived.
    Mark(Outcome),
}

impl Entry {
    /// What it costs in credit.
    pub fn size(&self) -> u64 {
        match self {
            Self::Message(message) => message.as_bytes().len() as u64,
            Self::Mark(_) => 1,
        }
    }
}

/// How far past its floor an outbox may send. One message is allowed even if it exceeds `bytes`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Credit {
    #[n(0)]
    pub messages: u64,
    #[n(1)]
    pub bytes: u64,
}

/// Why a receiver takes no more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(index_only)]
pub enum Blocked {
    #[n(0)]
    Forbidden,
    #[n(1)]
    DiskFull,
    #[n(2)]
    QueueFull,
    #[n(3)]
    Paused,
    /// A subscription leads to a node that is no peer. It is said only of topics, which no earlier release sends.
    #[n(4)]
    UnknownSubscriber,
}

/// A limit of the receiver's node that is reached, where [`Blocked::QueueFull`] is not about the queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Limit {
    /// On its queues.
    #[n(0)]
    Queues,
    /// On the outboxes of one peer that have unfinished contexts.
    #[n(1)]
    Outboxes,
    /// On the unfinished contexts of one outbox.
    #[n(2)]
    Contexts,
}

/// A receiver's running count for one peer and queue. The sender keeps a copy, so that a receiver
/// whose store went back in time can be told exactly how much it has lost.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Tally {
    /// Messages that have ever entered the queue.
    #[n(0)]
    pub total: u64,
    /// Those of them that the store no longer knows of.
    #[n(1)]
    pub missing: u64,
}

/// What the receiver has committed about one context.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Ack {
    #[cbor(n(0), with = "cbor::address")]
    pub queue: Address,
    #[n(1)]
    pub context: ContextId,
    /// The barrier: all numbers up to here are accepted.
    #[n(2)]
    pub through: u64,
    /// Those of them above `skipped_above` that did not enter the queue. The rest are delivered.
    #[n(3)]
    pub skipped: RangeSet,
    /// The outcomes that no AckAck has released yet.
    #[n(4)]
    pub outcomes: Outcomes,
    /// Whether no outcome is to come for any accepted number, beyond those in this Ack.
    #[n(5)]
    pub is_final: bool,
    #[n(6)]
    pub tally: Tally,
    #[n(7)]
    pub credit: Credit,
    #[n(8)]
    pub blocked: Option<Blocked>,
    /// Set when a frame of this round could not be taken whole: send again from the floor.
    #[n(9)]
    pub missed: Option<Round>,
    /// Set when the context is unknown but may have been forgotten: the bound that it lies under. The
    /// sender's next context must lie above it.
    #[n(10)]
    pub refused: Option<Stamp>,
    /// Set when it only reports new arrivals. The Ack that brings their outcomes will get the AckAck.
    #[cbor(n(11), default)]
    pub needs_no_answer: bool,
    /// The tag of `through`, if the receiver has any for this context.
    #[n(12)]
    pub tag: Option<CommitTag>,
    /// Skipped numbers up to here are left out, since the sender has had them.
    #[n(13)]
    pub skipped_above: Option<u64>,
    /// If a probe wants them: the first tags above its floor that the receiver still has.
    #[n(14)]
    pub history: Option<Lineage>,
    #[n(15)]
    pub limit: Option<Limit>,
    /// Set by a middle node, for a context that it knows.
    #[n(16)]
    pub onward: Option<Onward>,
    /// Set by a middle node that cannot pass messages on.
    #[n(17)]
    pub holdup: Option<Holdup>,
}

/// What the sender has committed in answer to an Ack.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct AckAck {
    #[cbor(n(0), with = "cbor::address")]
    pub queue: Address,
    #[n(1)]
    pub context: ContextId,
    /// The numbers whose outcomes the receiver may drop.
    #[n(2)]
    pub release: RangeSet,
    /// Whether the sender is done with the context.
    #[n(3)]
    pub finished: bool,
    /// Set in the answer to an Ack of no context, if the sender has no such outbox.
    #[n(4)]
    pub no_outbox: Option<NoOutbox>,
}

/// Lets a receiver forget the last that it knows of an outbox.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub struct NoOutbox {
    /// The [`Tally::total`] of the Ack that is answered.
    #[n(0)]
    pub total: u64,
    /// No context for this receiver that has yet to be acked has a lower stamp.
    #[n(1)]
    pub oldest: Stamp,
}

/// Why bytes are not a frame.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("malformed frame: {0}")]
    Cbor(#[from] minicbor::decode::Error),
    #[error("malformed frame: {0}")]
    Invalid(&'static str),
    #[error(transparent)]
    Corrupt(#[from] crate::Corrupt),
}

impl Frame {
    /// The most bytes in a frame for a node with this limit. An Ack for a whole context in which
    /// no two neighbours share an outcome takes under 2 MiB.
    pub fn max_size(max_message_size: u64) -> u64 {
        max_message_size.saturating_add(2 << 20)
    }

    /// Its name in metrics.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Hello(_) => "hello",
            Self::Messages(_) => "messages",
            Self::Ack(_) => "ack",
            Self::AckAck(_) => "ack_ack",
            Self::Ping => "ping",
            Self::Pong => "pong",
            Self::Summary(_) => "summary",
            Self::Revisions(_) => "revisions",
            Self::RevisionsTaken(_) => "revisions_taken",
            Self::Call(frame) => frame.kind(),
        }
    }

    /// Roughly the memory that it holds.
    pub fn weight(&self) -> u64 {
        let ranges = |set: &RangeSet| 16 * set.ranges().len() as u64;
        256 + match self {
            Self::Messages(frame) => {
                let trails = frame.provenances.iter().flatten().filter_map(|(_, first)| first.as_ref());
                trails
                    .map(Provenance::weight)
                    .chain(frame.entries.iter().map(|entry| 48 + entry.size()))
                    .sum()
            }
            Self::Ack(ack) => {
                let tags = ack.history.as_ref().map_or(0, |history| 8 * history.commits() as u64);
                let stopped = ack.onward.as_ref().map_or(0, |onward| ranges(&onward.stopped));
                tags + stopped
                    + ranges(&ack.skipped)
                    + ack.outcomes.iter().map(|(_, set)| ranges(set)).sum::<u64>()
            }
            Self::AckAck(frame) => ranges(&frame.release),
            Self::Call(frame) => frame.body().len() as u64,
            Self::Summary(summary) => summary.text_bytes() as u64,
            Self::Revisions(frame) => 512 * frame.revisions.len() as u64,
            Self::Hello(_) | Self::Ping | Self::Pong | Self::RevisionsTaken(_) => 0,
        }
    }

    /// Appends the frame to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.encode_head(out);
        if let Self::Call(frame) = self {
            out.extend_from_slice(frame.body());
        }
        if let Self::Messages(Messages { entries, .. }) = self {
            out.reserve_exact(entries.iter().map(Entry::size).sum::<u64>() as usize);
            for entry in entries {
                match entry {
                    Entry::Message(message) => out.extend_from_slice(message.as_bytes()),
                    Entry::Mark(outcome) => append(outcome, out),
                }
            }
        }
    }

    /// Appends all of it that comes before its entries, or before a call's body.
    pub fn encode_head(&self, out: &mut Vec<u8>) {
        append(self, out);
        if let Self::Messages(Messages { entries, .. }) = self {
            let sizes: Vec<u32> = entries.iter().map(|entry| entry.size() as u32).collect();
            cbor::sizes::append(&sizes, out);
        }
    }

    /// Reads one whole frame, and checks each message's checksum and every number's range.
    pub fn decode(bytes: Bytes) -> Result<Self, FrameError> {
        // A decoded list takes many times the memory of its bytes, so the head has a limit of its own.
        let mut decoder = Decoder::new(&bytes[..bytes.len().min(Self::max_size(0) as usize)]);
        let mut frame: Self = decoder.decode()?;
        let mut rest = bytes.slice(decoder.position()..);
        if let Self::Messages(messages) = &mut frame {
            messages.entries = decode_entries(&mut rest)?;
        }
        if let Self::Call(frame) = &mut frame
            && let Some(body) = frame.body_mut()
        {
            *body = std::mem::take(&mut rest);
        }
        require(rest.is_empty(), "bytes after its end")?;
        frame.check()?;
        Ok(frame)
    }

    fn check(&self) -> Result<(), FrameError> {
        let up_to = |set: &RangeSet, last| set.first() != Some(0) && set.last().is_none_or(|n| n <= last);
        match self {
            Self::Messages(frame) => {
                require(frame.floor < frame.first, "a floor above its first number")?;
                require(
                    frame.timings.as_ref().is_none_or(|timings| timings.len() <= frame.entries.len()),
                    "too many timings",
                )?;
                let tags = frame.tags.as_ref().map_or(0, Vec::len);
                require(tags <= frame.entries.len() + 1, "too many tags")?;
                let provenances = frame.provenances.as_deref().unwrap_or_default();
                require(provenances.len() <= FRAME_PROVENANCES, "too many provenances")?;
                let is_sound = |(count, first): &(u32, Option<Provenance>)| {
                    first.as_ref().is_none_or(|first| first.can_span((*count).into()))
                };
                require(provenances.iter().all(is_sound), "a first id beyond its context")?;
                let last = (frame.first - 1).saturating_add(frame.entries.len() as u64);
                let limit = if frame.context == ContextId::NONE { 0 } else { CONTEXT_MESSAGES };
                require(last <= limit, "a number beyond its context")
            }
            Self::Ack(ack) => {
                require(ack.through <= CONTEXT_MESSAGES, "a number beyond its context")?;
                let tags = ack.history.as_ref().map_or(0, Lineage::commits);
                require(tags <= HISTORY_TAGS, "too many tags")?;
                require(ack.skipped_above <= Some(CONTEXT_MESSAGES), "a number beyond its context")?;
                let mut sets = ack
                    .outcomes
                    .iter()
                    .map(|(_, numbers)| numbers)
                    .chain([&ack.skipped])
                    .chain(ack.onward.iter().map(|onward| &onward.stopped));
                require(sets.all(|set| up_to(set, ack.through)), "an outcome beyond its barrier")
            }
            Self::AckAck(frame) => {
                require(up_to(&frame.release, CONTEXT_MESSAGES), "a number beyond its context")
            }
            Self::Call(CallFrame::Call(call)) => {
                require(!call.service.is_for_topics(), "a call to no service")
            }
            Self::Revisions(frame) => {
                require(frame.is_sound(), "too many revisions, or one beyond its context")
            }
            Self::Summary(summary) => {
                require(summary.text_bytes() <= Summary::TEXT_BYTES, "a summary is too long")
            }
            Self::Hello(_) | Self::Ping | Self::Pong | Self::RevisionsTaken(_) | Self::Call(_) => Ok(()),
        }
    }
}

fn append(value: &impl Encode<()>, out: &mut Vec<u8>) {
    minicbor::encode(value, out).expect("writing to a vector cannot fail");
}

fn require(holds: bool, fault: &'static str) -> Result<(), FrameError> {
    if holds { Ok(()) } else { Err(FrameError::Invalid(fault)) }
}

fn decode_entries(rest: &mut Bytes) -> Result<Vec<Entry>, FrameError> {
    let mut decoder = Decoder::new(rest);
    require(
        decoder.probe().array()?.is_some_and(|count| count <= FRAME_MESSAGES as u64),
        "too many entries",
    )?;
    let sizes = cbor::sizes::decode(&mut decoder, &mut ())?;
    *rest = rest.slice(decoder.position()..);
    let mut entries = Vec::with_capacity(sizes.len());
    for size in sizes {
        require(size as usize <= rest.len(), "an entry that runs past its end")?;
        let bytes = rest.split_to(size as usize);
        entries.push(match size {
            1 => {
                let outcome: Outcome = minicbor::decode(&bytes)?;
                require(outcome.state().is_failure(), "a mark of success")?;
                Entry::Mark(outcome)
            }
            _ => Entry::Message(Message::verify(bytes)?),
        });
    }
    Ok(entries)
}
