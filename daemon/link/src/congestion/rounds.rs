//! Measuring a connection in rounds. A round is the packets that are sent until the first of them is acked.

use std::{collections::VecDeque, time::Instant};

/// A packet up to this size may only acknowledge, and then it is never acked itself.
const SMALL_PACKET: u64 = 300;

/// What became of some packets, in bytes and seconds.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sample {
    pub(super) sent: f64,
    pub(super) acked: f64,
    /// The sum of the round trips of the bytes that were acked.
    delay: f64,
    /// The time that their acks took to come in.
    pub(super) seconds: f64,
}

impl Sample {
    pub(super) fn rtt(self) -> f64 {
        self.delay / self.acked.max(1.0)
    }

    /// Bytes delivered in a second.
    pub(super) fn rate(self) -> f64 {
        self.acked / self.seconds.max(1e-5)
    }

    /// The share that arrived.
    pub(super) fn arrived(self) -> f64 {
        if self.sent > self.acked { (self.acked / self.sent).max(0.01) } else { 1.0 }
    }

    /// This one, counted `weight` times, and `other`.
    pub(super) fn merge(self, weight: f64, other: Self) -> Self {
        Self {
            sent: weight * self.sent + other.sent,
            acked: weight * self.acked + other.acked,
            delay: weight * self.delay + other.delay,
            seconds: weight * self.seconds + other.seconds,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Round<Tag> {
    pub(super) tag: Tag,
    pub(super) sample: Sample,
    /// Whether there was ever less to send than the window allowed.
    pub(super) was_idle: bool,
    started: Instant,
}

impl<Tag> Round<Tag> {
    fn new(tag: Tag, started: Instant) -> Self {
        Self { tag, sample: Sample::default(), was_idle: false, started }
    }
}

#[derive(Clone)]
pub(super) struct Rounds<Tag> {
    sending: Round<Tag>,
    /// The earlier ones that may still get acks, oldest first. There are at most three.
    in_flight: VecDeque<Round<Tag>>,
    last_ack: Instant,
    /// When the acks of the oldest round began to be due.
    last_end: Instant,
}

impl<Tag> Rounds<Tag> {
    pub(super) fn new(tag: Tag, now: Instant) -> Self {
        Self { sending: Round::new(tag, now), in_flight: VecDeque::new(), last_ack: now, last_end: now }
    }

    pub(super) fn on_sent(&mut self, bytes: u64) {
        if bytes > SMALL_PACKET {
            self.sending.sample.sent += bytes as f64;
        }
    }

    /// Packets from now on belong to a new round.
    pub(super) fn begin(&mut self, tag: Tag, now: Instant) {
        self.in_flight.push_back(std::mem::replace(&mut self.sending, Round::new(tag, now)));
    }

    /// The oldest round, if the ack of a packet that was sent at this time ends it.
    pub(super) fn take_ended(&mut self, sent: Instant) -> Option<Round<Tag>> {
        let next_start = self.in_flight.get(1).unwrap_or(&self.sending).started;
        let mut round = self.in_flight.pop_front_if(|_| sent >= next_start)?;
        let seconds = self.last_ack.saturating_duration_since(self.last_end);
        // Acks that come in a bunch say nothing of the rate.
        round.sample.seconds = seconds.as_secs_f64().max(round.sample.rtt() / 2.0);
        self.last_end = self.last_ack;
        Some(round)
    }

    /// After [`Self::take_ended`]: whether the ack is the first for the round that is being sent.
    pub(super) fn is_time_to_begin(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// Gives what the ack's round has so far.
    pub(super) fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_idle: bool) -> Sample {
        if sent > self.last_ack {
            // Nothing was in flight for a while, and that says nothing of the rate.
            self.last_end = now;
        }
        self.last_ack = now;
        self.sending.was_idle |= is_idle;
        let sample = &mut self.in_flight.front_mut().unwrap_or(&mut self.sending).sample;
        sample.acked += bytes as f64;
        sample.delay += bytes as f64 * now.saturating_duration_since(sent).as_secs_f64();
        sample.sent += if bytes <= SMALL_PACKET { bytes as f64 } else { 0.0 };
        Sample { seconds: now.saturating_duration_since(self.last_end).as_secs_f64(), ..*sample }
    }
}
