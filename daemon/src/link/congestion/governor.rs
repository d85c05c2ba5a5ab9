//! Decides, once in each round trip, how many bytes may be in flight.
//!
//! It backs off as TCP does, but only for loss beyond the path's own. Loss that goes on after it has
//! backed off was not its doing, and that is how it learns what the path's own is. While there is no
//! queue at the bottleneck the window grows quickly. Once there is one the link is full, and the window
//! grows by a packet a round at most, so a TCP connection beside it gets a like share.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::loss::{RandomLoss, Sample};

pub(super) const FIRST_WINDOW: u64 = 15_000;
const LEAST_WINDOW: u64 = 6000;
/// What is left of the window after congestion.
const BACK_OFF: f64 = 0.7;
/// Loss is congestion from this many standard deviations above the path's own.
const SURPRISING: f64 = 3.0;
/// With a queue, this share of loss is congestion whatever the path's own is thought to be.
const HEAVY_LOSS: f64 = 0.4;
/// Loss that is thought to be the path's own is put to the test after this many rounds of it.
const TEST_EVERY: u8 = 16;
/// With no queue, this share of loss is not congestion even on a path that is thought to have none.
const TOLERATED_LOSS: f64 = 0.01;
/// With a round trip this many times its least, the window shrinks gently: the link is full, and a
/// newcomer should find room in the buffer. A longer one is most likely a rival's doing.
const CONTENT_DELAY: Range<f64> = 1.25..1.5;
/// After a cut, this much of the loss before it shows that the cut was no cure.
const SAME_LOSS: f64 = 0.6;
/// The most in flight, against what the path holds with no queue. It bounds the delay in a deep buffer.
const HEADROOM: f64 = 2.5;
/// A rate is believed for this many rounds.
const RATE_ROUNDS: usize = 4;
/// On a LAN, the time that a busy machine takes to answer matters more than the wire.
const LEAST_RTT: Duration = Duration::from_millis(10);
const LEAST_QUEUE: Duration = Duration::from_millis(2);
/// A queue that has lasted for both of these is put to the test.
const QUEUE_ROUNDS: u32 = 24;
const QUEUE_TIME: Duration = Duration::from_secs(5);
/// After congestion with a queue, the room that others leave is theirs for this many rounds.
const POLITE_ROUNDS: u8 = 40;
/// So few packets, with no more to send, cannot have congested anything.
const FEW_PACKETS: f64 = 16.0;

/// What became of the packets that were sent in the round before. It ends with the ack of a packet
/// that was sent after it began.
#[derive(Clone)]
struct Round {
    started: Instant,
    acked: u64,
    lost: u64,
    is_marked: bool,
    least_rtt: Duration,
    /// Whether there was ever less to send than the window allowed.
    was_idle: bool,
    is_over: bool,
}

impl Round {
    fn new(started: Instant) -> Self {
        Self {
            started,
            acked: 0,
            lost: 0,
            is_marked: false,
            least_rtt: Duration::MAX,
            was_idle: false,
            is_over: false,
        }
    }
}

#[derive(Clone, Copy)]
enum Phase {
    /// Doubling, with the most that a round has delivered, and the rounds since that last grew well.
    Starting { best: u64, flat_rounds: u8 },
    /// The window has been cut. This round still shows the old one.
    Cut(Undo),
    /// This round shows the new one.
    Sampling(Undo),
    /// With the rounds that have had both a queue and loss.
    Cruising { rounds: u8 },
}

/// The window to go back to if a cut turns out to leave at least this share of loss.
#[derive(Clone, Copy, Default)]
struct Undo {
    window: f64,
    loss: f64,
}

/// A run of rounds that have all seemed to have a queue.
#[derive(Clone, Copy)]
struct Queue {
    since: Instant,
    rounds: u32,
    least_rtt: Duration,
    /// Whether the window has been cut to empty it.
    is_draining: bool,
}

const START: Phase = Phase::Starting { best: 0, flat_rounds: 0 };

#[derive(Clone)]
pub(super) struct Governor {
    window: f64,
    mtu: u64,
    phase: Phase,
    round: Round,
    /// The round trip with no queue.
    base_rtt: Duration,
    /// Bytes a second, for the last rounds that tested the link.
    rates: [f64; RATE_ROUNDS],
    random_loss: RandomLoss,
    /// What the path held when it was last congested.
    limit: f64,
    /// The rounds with no queue that must pass before the window grows quickly below that.
    polite_rounds: u8,
    was_growing_fast: bool,
    queue: Option<Queue>,
}

impl Governor {
    pub(super) fn new(now: Instant, mtu: u16) -> Self {
        Self {
            window: FIRST_WINDOW as f64,
            mtu: mtu.into(),
            phase: START,
            round: Round::new(now),
            base_rtt: Duration::MAX,
            rates: [0.0; RATE_ROUNDS],
            random_loss: RandomLoss::default(),
            limit: 0.0,
            polite_rounds: 0,
            was_growing_fast: false,
            queue: None,
        }
    }

    pub(super) fn window(&self) -> u64 {
        (self.window as u64).max(self.least_window())
    }

    pub(super) fn least_window(&self) -> u64 {
        LEAST_WINDOW.max(2 * self.mtu + 1)
    }

    pub(super) fn set_mtu(&mut self, mtu: u16) {
        self.mtu = mtu.into();
    }

    pub(super) fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_idle: bool) {
        let round = &mut self.round;
        round.acked += bytes;
        round.was_idle |= is_idle;
        round.least_rtt = round.least_rtt.min(now.saturating_duration_since(sent));
        round.is_over |= sent >= round.started;
    }

    /// A loss of no bytes is a router's mark of congestion.
    pub(super) fn on_loss(&mut self, bytes: u64) {
        self.round.lost += bytes;
        self.round.is_marked |= bytes == 0;
    }

    pub(super) fn on_outage(&mut self, now: Instant) {
        (self.window, self.phase, self.round) = (self.least_window() as f64, START, Round::new(now));
    }

    pub(super) fn on_end_acks(&mut self, now: Instant) {
        if self.round.is_over && now > self.round.started {
            let round = std::mem::replace(&mut self.round, Round::new(now));
            self.base_rtt = self.base_rtt.min(round.least_rtt);
            self.note_rate(&round, now - round.started);
            self.steer(&round);
            if !round.was_idle && !matches!(self.phase, Phase::Starting { .. }) {
                self.window = self.window.min(self.holds(HEADROOM));
            }
            self.question_queue(&round, now);
            self.window = self.window() as f64;
        }
    }

    fn steer(&mut self, round: &Round) {
        let bytes = (round.acked + round.lost) as f64;
        let sample = Sample { lost: round.lost as f64 / self.mtu as f64, all: bytes / self.mtu as f64 };
        let has_queue = self.has_queue(round);
        let was_used = !round.was_idle || bytes >= self.window / 2.0;
        let surprise = self.random_loss.surprise(sample, if has_queue { 0.0 } else { TOLERATED_LOSS });
        match self.phase {
            Phase::Cut(undo) => self.phase = Phase::Sampling(undo),
            // The rate has fallen by more than the cut allowed for.
            Phase::Sampling(_) if has_queue && sample.lost > HEAVY_LOSS * sample.all.max(FEW_PACKETS) => {
                self.back_off(round, has_queue)
            }
            Phase::Sampling(undo) => {
                if sample.lost >= undo.loss * sample.all {
                    self.window = self.window.max(undo.window);
                }
                self.random_loss.learn(sample);
                self.phase = Phase::Cruising { rounds: 0 };
            }
            _ if round.is_marked => self.back_off(round, has_queue),
            _ if !was_used && sample.all < FEW_PACKETS => self.random_loss.learn(sample),
            Phase::Starting { .. } if !was_used => {}
            Phase::Starting { best, flat_rounds } => {
                let has_grown = round.acked > best + best / 4;
                if has_grown && !has_queue {
                    self.random_loss.learn(sample);
                }
                if has_queue || (!has_grown && flat_rounds >= 1) {
                    self.window = self.window.min(self.holds(CONTENT_DELAY.start));
                    self.phase = Phase::Cut(Undo::default());
                } else {
                    self.window = self.window.max((2.0 * self.window).min(3.0 * bytes));
                    self.phase =
                        Phase::Starting { best: best.max(round.acked), flat_rounds: u8::from(!has_grown) };
                }
            }
            Phase::Cruising { .. } if surprise > SURPRISING => self.back_off(round, has_queue),
            Phase::Cruising { rounds: TEST_EVERY.. } => {
                (self.phase, self.window) = (
                    Phase::Cut(Undo { window: self.window, loss: SAME_LOSS * self.random_loss.share() }),
                    BACK_OFF * self.window,
                );
            }
            Phase::Cruising { rounds } => {
                self.phase = Phase::Cruising { rounds: rounds + u8::from(has_queue && round.lost > 0) };
                self.random_loss.observe(sample);
                self.polite_rounds = self.polite_rounds.saturating_sub((!has_queue).into());
                if was_used {
                    self.grow(round, has_queue);
                }
            }
        }
    }

    fn grow(&mut self, round: &Round, has_queue: bool) {
        let growth = match self.window / self.limit {
            _ if has_queue => 0.0,
            ..1.0 if self.polite_rounds > 0 => 0.0,
            0.85..1.15 => 0.03,
            _ => 0.25,
        };
        // Quick growth overshoots, since each round shows the one before.
        if std::mem::replace(&mut self.was_growing_fast, growth > 0.1) && has_queue {
            self.window = self.window.min(self.holds(CONTENT_DELAY.start));
            self.phase = Phase::Cut(Undo::default());
        } else if has_queue && CONTENT_DELAY.contains(&round.least_rtt.div_duration_f64(self.base_rtt)) {
            self.window -= self.mtu as f64 / 2.0;
        } else {
            self.window += (growth * self.window).max(self.mtu as f64);
        }
    }

    /// The window that would make the round trip this many times its least.
    fn holds(&self, delay: f64) -> f64 {
        delay * self.best_rate() * self.base_rtt.max(LEAST_RTT).as_secs_f64()
    }

    fn best_rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    /// What the path held in a round, with what it loses by itself.
    fn carried(&self, round: &Round) -> f64 {
        round.acked as f64 / (1.0 - self.random_loss.share())
    }

    fn back_off(&mut self, round: &Round, has_queue: bool) {
        self.was_growing_fast = false;
        self.polite_rounds = if has_queue { POLITE_ROUNDS } else { 0 };
        self.limit = self.window.min(self.carried(round));
        let loss = round.lost as f64 / (round.acked + round.lost) as f64;
        let undo = if round.is_marked {
            Undo::default()
        } else {
            Undo { window: self.limit, loss: SAME_LOSS * loss }
        };
        (self.window, self.phase) = (BACK_OFF * self.limit, Phase::Cut(undo));
    }

    fn note_rate(&mut self, round: &Round, length: Duration) {
        let rate = self.carried(round) / length.max(self.base_rtt).as_secs_f64();
        // An idle round can show that the link is faster than was thought, but not that it is slower.
        if !round.was_idle || rate > self.best_rate() {
            self.rates.rotate_right(1);
            self.rates[0] = rate;
        }
    }

    fn has_queue(&self, round: &Round) -> bool {
        round.least_rtt > self.base_rtt + (self.base_rtt / 8).max(LEAST_QUEUE)
    }

    /// A delay that stays when the window is too small to cause it is the route's, or a rival's.
    fn question_queue(&mut self, round: &Round, now: Instant) {
        let new = Queue { since: now, rounds: 0, least_rtt: Duration::MAX, is_draining: false };
        self.queue = self.has_queue(round).then(|| self.queue.unwrap_or(new));
        let too_small = self.holds(BACK_OFF);
        let Some(queue) = &mut self.queue else { return };
        (queue.rounds, queue.least_rtt) = (queue.rounds + 1, queue.least_rtt.min(round.least_rtt));
        let is_old = queue.rounds >= QUEUE_ROUNDS && now - queue.since >= QUEUE_TIME;
        match self.phase {
            Phase::Cruising { .. } if queue.is_draining => {
                (self.base_rtt, self.queue) = (queue.least_rtt, None)
            }
            Phase::Cruising { .. } if is_old => {
                queue.is_draining = true;
                self.phase = Phase::Cut(Undo { window: self.window, loss: 0.0 });
                self.window = self.window.min(too_small);
            }
            _ => {}
        }
    }
}
