//! Decides how many bytes may be in flight.
//!
//! The window is a quarter more than the path holds: the measured delivery rate times the round trip with
//! no queue of ours. That round trip is a mean, measured every few rounds with the window too small to
//! make a queue, so jitter and random loss are part of it and are never taken for congestion.
//!
//! A rival's queue is part of it too. The larger our share, the more of the delay goes when we drain,
//! and the smaller the next window. That settles where each has about half of the link.

use std::{ops::RangeInclusive, time::Instant};

use tracing::trace;

use super::{
    PACKET,
    estimate::Estimate,
    rounds::{Round, Rounds, Sample},
};

pub(super) const FIRST_WINDOW: f64 = 15_000.0;
/// On a long path each round of growth takes long, so the first window is what this rate needs, within
/// a limit.
const FIRST_RATE: f64 = 60_000.0;
const LEAST_WINDOW: f64 = 4.0 * PACKET;
/// Jitter adds no more than this many seconds to a round trip, however few its packets.
const MOST_JITTER: f64 = 0.4;
/// Windows, against what the path holds.
const GROWING: f64 = 2.2;
const PUSHING: f64 = 1.5;
const CRUISING: f64 = 1.25;
const YIELDING: f64 = 1.15;
const DRAINING: f64 = 0.85;
/// Where the excess is dropped and not queued, the window shrinks until it costs only this share.
const TOLERATED_LOSS: f64 = 0.05;
/// Giving way to a rival that overfills the buffer, as TCP's BBR does, would not end the loss. So below
/// this share of the link, the window is pushed up whatever is lost.
const LEAST_SHARE: f64 = 0.3;
/// From one period to the next. What looks like a rival may be a longer and slower route.
const TOP_RATE_KEPT: f64 = 0.9995;
/// The rounds between drains. They lengthen while the drains find nothing new.
const DRAIN_EVERY: RangeInclusive<u32> = 7..=16;
/// The periods with room that start a growth. They double when one gains nothing, as behind a policer.
const GROW_AFTER: RangeInclusive<u32> = 2..=16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// More than doubling in each round, until the rate stops following.
    Growing,
    Cruising,
    /// The window has been cut, and more than that is still in flight.
    Draining,
    /// This round shows the path with no queue.
    Measuring,
}

#[derive(Clone)]
pub(super) struct Window {
    bytes: f64,
    phase: Phase,
    rounds: Rounds<Phase>,
    last_round: Sample,
    path: Estimate,
    /// The delivery rates of the last periods, newest first.
    rates: [f64; 3],
    /// The best rate that has lasted for all three, which is taken for the whole link's.
    top_rate: f64,
    /// The rounds since the last of those. A period is long enough to even out jitter and loss.
    period: Sample,
    /// The window while cruising, against what the path holds.
    gain: f64,
    /// While growing, the rounds in a row in which the rate has not.
    flat_rounds: u8,
    /// The periods in a row that have had room for their whole window, and how many start a growth.
    roomy_periods: u32,
    grow_after: u32,
    /// The best rate before the last growth.
    rate_before: f64,
    rounds_to_drain: u32,
    drain_every: u32,
}

impl Window {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            bytes: FIRST_WINDOW,
            phase: Phase::Growing,
            rounds: Rounds::new(Phase::Growing, now),
            last_round: Sample::default(),
            path: Estimate::default(),
            rates: [0.0; 3],
            top_rate: 0.0,
            period: Sample::default(),
            gain: CRUISING,
            flat_rounds: 0,
            roomy_periods: 0,
            grow_after: *GROW_AFTER.start(),
            rate_before: 0.0,
            rounds_to_drain: 0,
            drain_every: 0,
        }
    }

    pub(super) fn bytes(&self) -> f64 {
        self.bytes.max(LEAST_WINDOW)
    }

    /// The bytes a second that may be sent while no acks come. It is 0 at first.
    pub(super) fn blind_rate(&self) -> f64 {
        match self.phase {
            Phase::Growing | Phase::Cruising => self.rates[0] / self.path.arrives(),
            Phase::Draining | Phase::Measuring => DRAINING * self.rates[0],
        }
    }

    pub(super) fn on_sent(&mut self, bytes: u64) {
        self.rounds.on_sent(bytes);
    }

    pub(super) fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_idle: bool) {
        while let Some(round) = self.rounds.take_ended(sent) {
            if round.sample.acked > 0.0 {
                self.end_round(round);
                trace!(ended = ?round.tag, sample = ?round.sample, self.bytes, self.gain, self.path.rtt, arrives = self.path.arrives());
            }
            // Where acks come in bunches, what is sent between them can keep the flight above the window.
            if round.tag == Phase::Draining && self.phase == Phase::Draining {
                self.measure(now);
            }
        }
        if self.rounds.is_time_to_begin() {
            if self.phase == Phase::Measuring {
                self.cruise();
            }
            self.rounds.begin(self.phase, now);
        }
        let so_far = self.rounds.on_ack(now, sent, bytes, is_idle);
        if self.phase == Phase::Growing && !is_idle {
            let rate = self.rates[0].max(so_far.acked / so_far.seconds.max(self.path.rtt / 2.0).max(1e-4));
            // The first rounds are too small to show how much the round trip varies.
            let unsure = if self.is_queued(so_far) { 0.0 } else { so_far.acked.min(15.0 * PACKET) };
            let holds = (self.path.holds(rate) + 2.0 * rate * self.path.spread).max(unsure);
            self.bytes = self.bytes.max((self.bytes + 1.5 * bytes as f64).min(GROWING * holds));
        }
    }

    pub(super) fn on_end_acks(&mut self, now: Instant, in_flight: u64) {
        if self.phase == Phase::Draining && in_flight as f64 <= self.bytes() + 2.0 * PACKET {
            self.measure(now);
        }
    }

    fn measure(&mut self, now: Instant) {
        self.phase = Phase::Measuring;
        self.rounds.begin(self.phase, now);
    }

    fn is_queued(&self, sample: Sample) -> bool {
        self.path.rtt > 0.0 && sample.rtt() > self.path.rtt + MOST_JITTER
    }

    fn end_round(&mut self, Round { tag, sample, was_idle, .. }: Round<Phase>) {
        let last = std::mem::replace(&mut self.last_round, sample);
        if self.path.rtt == 0.0 {
            self.bytes = self.bytes.max((FIRST_RATE * sample.rtt()).min(2.5 * FIRST_WINDOW));
        }
        let is_first = tag == Phase::Growing && self.rate_before == 0.0 && sample.sent < 1.5 * FIRST_WINDOW;
        if is_first && !self.is_queued(sample) || was_idle && sample.sent < self.bytes / 2.0 {
            self.path.learn_unloaded(sample);
        }
        // The fewer the packets, the more one lost or late can mislead.
        let doubt = if self.is_queued(sample) {
            0.25
        } else {
            45.0 * PACKET / (sample.sent - 15.0 * PACKET).max(1.0)
        };
        let is_strained = self.path.strain(sample) > CRUISING + doubt;
        match tag {
            // It can show that the path is faster than was thought, but not that it is slower.
            _ if was_idle && !(is_strained && sample.sent > 40.0 * PACKET) => {
                self.rates[0] = self.rates[0].max(sample.rate());
            }
            Phase::Growing => self.end_growing_round(sample, last, is_strained),
            Phase::Cruising => self.end_cruising_round(sample, last, is_strained),
            Phase::Draining => {}
            Phase::Measuring => self.end_measuring_round(sample),
        }
    }

    fn end_growing_round(&mut self, sample: Sample, last: Sample, is_strained: bool) {
        if self.phase == Phase::Growing {
            // If the path has carried much more than in the last round, it was not full then.
            if sample.rate() > 1.5 * last.rate() && sample.acked > 1.5 * last.acked && last.acked > 0.0 {
                self.path.learn_spread(last.rtt(), self.path.rtt);
                self.path.learn_unloaded(last);
            }
            self.flat_rounds =
                if sample.rate() > CRUISING * self.rates[0] { 0 } else { self.flat_rounds + 1 };
            self.rates[0] = self.rates[0].max(sample.rate());
            if self.flat_rounds < if is_strained { 1 } else { 3 } {
                return;
            }
        } else if !is_strained || CRUISING * sample.rate() > self.rates[0] {
            return;
        }
        // A policer lets a burst through first, so the best rate need not be the real one.
        let most = if is_strained { CRUISING * sample.rate() } else { f64::MAX };
        (self.rates, self.period) = ([self.rates[0].min(most); 3], Sample::default());
        self.drain_every = *DRAIN_EVERY.start();
        self.drain();
    }

    fn end_cruising_round(&mut self, sample: Sample, last: Sample, is_strained: bool) {
        if last.acked > 0.0 {
            self.path.learn_spread(sample.rtt(), last.rtt());
        }
        self.path.learn_loaded(sample);
        let has_fallen = is_strained && sample.rate() < self.rates[0] / 3.0;
        self.period = self.period.merge(if has_fallen { 0.0 } else { 1.0 }, sample);
        let is_long = self.period.sent >= (25.0 * PACKET).min(2.0 * self.bytes)
            && self.period.seconds >= 16.0 * self.path.spread;
        if has_fallen || is_long {
            self.end_period();
        }
        self.rounds_to_drain = self.rounds_to_drain.saturating_sub(1);
        match self.phase {
            Phase::Cruising if self.rounds_to_drain == 0 => self.drain(),
            Phase::Cruising => self.cruise(),
            _ => {}
        }
    }

    fn end_period(&mut self) {
        let period = std::mem::take(&mut self.period);
        self.rates = [period.rate(), self.rates[0], self.rates[1]];
        self.top_rate = (TOP_RATE_KEPT * self.top_rate).max(self.rates.into_iter().fold(f64::MAX, f64::min));
        if !(self.rate_before / 1.5..1.5 * self.rate_before).contains(&period.rate()) {
            self.grow_after = *GROW_AFTER.start();
        }
        self.gain = self.next_gain(period);
        // A full path is strained by all of the window's excess, and one with room by none of it.
        let excess = (self.bytes() / self.path.holds(period.rate()).max(1.0) - 1.0).min(1.0);
        let has_room = self.gain == CRUISING && self.path.strain(period) < 1.0 + 0.3 * excess;
        self.roomy_periods = if has_room { self.roomy_periods + 1 } else { 0 };
        if self.roomy_periods >= self.grow_after && self.phase == Phase::Cruising {
            (self.phase, self.flat_rounds, self.roomy_periods) = (Phase::Growing, 1, 0);
            self.rate_before = self.best_rate();
            self.grow_after = (2 * self.grow_after).min(*GROW_AFTER.end());
        }
    }

    fn next_gain(&self, period: Sample) -> f64 {
        let share = if self.path.has_rival() { Some(period.rate() / self.top_rate) } else { None };
        let most = match share {
            Some(share) if share < LEAST_SHARE => return PUSHING,
            // Where there is random loss, Cubic could not use what is left to it.
            Some(share) if share > 0.5 && self.path.arrives() > 0.99 => YIELDING,
            _ => CRUISING,
        };
        // One burst of random loss must cost little, and be made up for as soon as a period has none.
        let dropped = (1.0 - period.arrived() / self.path.arrives()).min(0.3);
        let step = if dropped <= 0.0 { 0.03 } else { (TOLERATED_LOSS - dropped) / 4.0 };
        (self.gain + step).clamp(1.0, most)
    }

    fn best_rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    fn end_measuring_round(&mut self, sample: Sample) {
        let old_rtt = self.path.rtt;
        self.path.learn_unloaded(sample);
        let change = self.path.rtt / old_rtt - 1.0;
        if change > 0.2 {
            // The earlier rates belong with the earlier round trip.
            self.rates = [self.rates[0]; 3];
        }
        let longer = (self.drain_every + 3).min(*DRAIN_EVERY.end());
        self.drain_every = if change.abs() < 0.05 { longer } else { *DRAIN_EVERY.start() };
        (self.rounds_to_drain, self.last_round) = (self.drain_every, Sample::default());
        if self.phase == Phase::Cruising {
            self.cruise();
        }
    }

    fn cruise(&mut self) {
        let rate = self.best_rate().min(2.0 * self.rates[0]);
        // A small window needs some packets more, since acks come in pairs, and any needs room for jitter.
        let slack = 8.0 * PACKET + 3.0 * rate * self.path.spread;
        self.bytes = self.gain * self.path.holds(rate) + (self.gain - 1.0) * slack;
        self.phase = Phase::Cruising;
    }

    fn drain(&mut self) {
        // What is taken for the path's own loss may be ours, so the window must go below that too.
        self.bytes = DRAINING * self.path.holds(self.rates[0]) * self.path.arrives();
        self.phase = Phase::Draining;
        self.rounds_to_drain = self.drain_every;
    }
}
