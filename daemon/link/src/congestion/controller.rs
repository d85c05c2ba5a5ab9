//! The window as quinn sees it: held to `max_rate`, and opened a little when it is full and nothing comes.

use std::{
    any::Any,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use quinn::congestion::{self, ControllerFactory};
use quinn_proto::RttEstimator;

use super::{
    Congestion, LONG_QUEUE, PACKET,
    window::{FIRST_WINDOW, Window},
};

/// How far past a full window sending goes on at the path's rate while no acks come.
const OVERDRAFT: u64 = 100 * PACKET as u64;
/// It starts after the time of so many packets without one.
const SILENT_PACKETS: u32 = 2;
const LEAST_SILENCE: Duration = Duration::from_millis(5);
/// A very slow path is given the time to carry each such packet, up to this.
const LONGEST_GAP: Duration = Duration::from_secs(2);

impl ControllerFactory for Congestion {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn congestion::Controller> {
        Box::new(Controller {
            shared: self,
            window: Window::new(now),
            mtu: mtu.into(),
            rtt: Duration::ZERO,
            in_flight: 0,
            last_sent: now,
            last_ack: now,
        })
    }
}

#[derive(Clone)]
struct Controller {
    shared: Arc<Congestion>,
    window: Window,
    mtu: u64,
    /// It is zero until it is known.
    rtt: Duration,
    /// Bytes, or a few more: packets that only acknowledge count until the next acknowledgement comes.
    in_flight: u64,
    last_sent: Instant,
    last_ack: Instant,
}

impl Controller {
    /// When one more packet may pass a full window.
    ///
    /// One may every half round trip, because quinn holds acknowledgements back with the data: two ends
    /// with full windows would wait for each other. More may while no acks come, because after a burst
    /// of loss only new packets bring new acks, and quinn's own probes back off too fast.
    fn opens_at(&self, window: u64) -> Instant {
        let silence = self.last_sent.saturating_duration_since(self.last_ack);
        let gap = Duration::try_from_secs_f64(self.mtu as f64 / self.window.blind_rate()).ok();
        let pause = (self.rtt / 2).max(silence / 16).max(gap.unwrap_or_default().min(LONGEST_GAP));
        let trickle = self.last_sent + pause;
        match gap {
            Some(gap) if gap < self.rtt && self.in_flight < window + OVERDRAFT => {
                let from = self.last_ack + (SILENT_PACKETS * gap).max(LEAST_SILENCE);
                trickle.min(from.max(self.last_sent + gap))
            }
            _ => trickle,
        }
    }
}

impl congestion::Controller for Controller {
    fn window(&self) -> u64 {
        let allowed = match self.shared.max_rate.load(Relaxed) {
            0 => f64::MAX,
            rate => (1.25 * rate as f64 * self.rtt.as_secs_f64()).max(4.0 * PACKET),
        };
        let window = (self.window.bytes().min(allowed) as u64).max(2 * self.mtu + 1);
        let one_more = self.in_flight + self.mtu + 1;
        if one_more <= window || self.rtt.is_zero() {
            return window;
        }
        let opens_at = self.opens_at(window);
        if (self.shared.clock)() >= opens_at {
            return one_more;
        }
        self.shared.wake_by(opens_at);
        window
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, _last_packet_number: u64) {
        (self.last_sent, self.in_flight) = (now, self.in_flight + bytes);
        self.window.on_sent(bytes);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        (self.last_ack, self.rtt) = (now, rtt.get());
        self.shared.largest_acked.fetch_max(bytes, Relaxed);
        self.shared.is_backed_up.store(now > sent + rtt.min() + LONG_QUEUE, Relaxed);
        self.window.on_ack(now, sent, bytes, app_limited);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _app_limited: bool, _largest_acked: Option<u64>) {
        self.in_flight = in_flight;
        self.window.on_end_acks(now, in_flight);
    }

    /// Loss shows in the rounds, as packets that are sent and not acked.
    fn on_congestion_event(&mut self, _now: Instant, _sent: Instant, _is_persistent: bool, lost_bytes: u64) {
        self.in_flight = self.in_flight.saturating_sub(lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu.into();
    }

    fn clone_box(&self) -> Box<dyn congestion::Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        FIRST_WINDOW as u64
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
