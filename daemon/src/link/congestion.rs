//! Congestion control: quinn's BBR, within a bound.
//!
//! Cubic, the default, takes random loss for congestion and moves almost nothing at 5%. BBR does not,
//! but quinn's lets its window grow without limit while a link is quiet, and never lowers its estimate
//! of the rate. On a slow link it then queues many seconds of packets, and pings are stuck behind
//! them. So the window is also held to a multiple of what the link has lately been seen to deliver.

use std::{
    any::Any,
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{BbrConfig, Controller, ControllerFactory};
use quinn_proto::RttEstimator;

const PACKET: u64 = 1500;
const FIRST_WINDOW: u64 = 10 * PACKET;
const LEAST_WINDOW: u64 = 4 * PACKET;
/// Enough for the window to grow in each round even if half of all packets are lost.
const GAIN: f64 = 3.0;
/// A rate is believed for this many rounds.
const ROUNDS: usize = 8;
/// On a LAN, the time that a busy machine takes to answer matters more than the wire.
const LEAST_RTT: Duration = Duration::from_millis(10);

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut bbr = BbrConfig::default();
        bbr.initial_window(FIRST_WINDOW);
        Box::new(Bounded { bbr: Arc::new(bbr).build(now, mtu), bound: Bound::new(now) })
    }
}

#[derive(Clone)]
struct Bound {
    round_started: Instant,
    round_bytes: u64,
    /// Whether there was ever less to send than the window allowed.
    round_was_idle: bool,
    /// Bytes a second, for the last rounds that tested the link.
    rates: VecDeque<f64>,
    window: u64,
}

impl Bound {
    fn new(now: Instant) -> Self {
        Self {
            round_started: now,
            round_bytes: 0,
            round_was_idle: false,
            rates: VecDeque::new(),
            window: FIRST_WINDOW,
        }
    }

    /// A round ends with the ack of a packet that was sent after it began.
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_idle: bool, min_rtt: Duration) {
        self.round_bytes += bytes;
        self.round_was_idle |= is_idle;
        if sent < self.round_started || now <= self.round_started {
            return;
        }
        let window_for =
            |rate: f64| ((GAIN * rate * min_rtt.max(LEAST_RTT).as_secs_f64()) as u64).max(LEAST_WINDOW);
        let rate = self.round_bytes as f64 / (now - self.round_started).max(min_rtt).as_secs_f64();
        // An idle round can show that the link is faster than was thought, but not that it is slower.
        if !self.round_was_idle || window_for(rate) > self.window {
            self.rates.push_front(rate);
            self.rates.truncate(ROUNDS);
            self.window = window_for(self.rates.iter().copied().fold(0.0, f64::max));
        }
        (self.round_started, self.round_bytes, self.round_was_idle) = (now, 0, false);
    }
}

struct Bounded {
    bbr: Box<dyn Controller>,
    bound: Bound,
}

impl Controller for Bounded {
    fn window(&self) -> u64 {
        self.bbr.window().min(self.bound.window)
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.bound.on_ack(now, sent, bytes, app_limited, rtt.min());
        self.bbr.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet_number: u64) {
        self.bbr.on_sent(now, bytes, last_packet_number);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, largest_acked: Option<u64>) {
        self.bbr.on_end_acks(now, in_flight, app_limited, largest_acked);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.bbr.on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.bbr.on_mtu_update(mtu);
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { bbr: self.bbr.clone_box(), bound: self.bound.clone() })
    }

    fn initial_window(&self) -> u64 {
        FIRST_WINDOW
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(100);

    fn rounds(bound: &mut Bound, count: usize, bytes: u64, is_idle: bool) -> u64 {
        for _ in 0..count {
            bound.on_ack(bound.round_started + RTT, bound.round_started, bytes, is_idle, RTT);
        }
        bound.window.next_multiple_of(1000)
    }

    #[test]
    fn the_bound_follows_a_rate_up_and_down_but_ignores_a_quiet_spell() {
        let mut bound = Bound::new(Instant::now());
        assert_eq!(rounds(&mut bound, 50, 100, true), FIRST_WINDOW);
        assert_eq!(rounds(&mut bound, 1, 99_900, false), 300_000);
        assert_eq!(rounds(&mut bound, 50, 100, true), 300_000);
        assert_eq!(rounds(&mut bound, ROUNDS, 9900, false), 30_000);
        assert_eq!(rounds(&mut bound, ROUNDS, 100, false), LEAST_WINDOW);
    }
}
