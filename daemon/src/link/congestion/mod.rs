//! Congestion control. quinn's Cubic takes random loss for congestion and moves almost nothing at 5%,
//! and its BBR floods slow links and never notices a rate that falls. So links use a [`Governor`].

mod governor;
mod loss;
#[cfg(test)]
mod tests;
mod trickle;

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use governor::{FIRST_WINDOW, Governor};
use quinn::{
    Connection,
    congestion::{Controller, ControllerFactory},
};
use quinn_proto::RttEstimator;
use trickle::Trickle;

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Adapter {
            governor: Governor::new(now, mtu),
            trickle: Trickle::new(now, mtu),
            max_rate: Arc::default(),
            rtt: Duration::ZERO,
        })
    }
}

/// Keeps a connection from sending much faster than this, even what has piled up during a stall.
/// It lasts until the connection's path changes. 0 is no limit.
pub(super) fn limit_rate(connection: &Connection, bytes_per_second: u64) {
    if let Ok(copy) = connection.congestion_state().into_any().downcast::<Adapter>() {
        copy.max_rate.store(bytes_per_second, Relaxed);
    }
}

#[derive(Clone)]
struct Adapter {
    governor: Governor,
    trickle: Trickle,
    /// Shared with its copies, since a copy is all that quinn hands out.
    max_rate: Arc<AtomicU64>,
    rtt: Duration,
}

impl Controller for Adapter {
    fn window(&self) -> u64 {
        let allowed = match self.max_rate.load(Relaxed) {
            0 => u64::MAX,
            rate => (1.25 * rate as f64 * self.rtt.as_secs_f64()) as u64,
        };
        let window = self.governor.window().min(allowed.max(self.governor.least_window()));
        self.trickle.widen(window, self.rtt, Instant::now)
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, _last_packet_number: u64) {
        self.trickle.on_sent(now, bytes);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.rtt = rtt.get();
        self.governor.on_ack(now, sent, bytes, app_limited);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _app_limited: bool, _largest_acked: Option<u64>) {
        self.governor.on_end_acks(now);
        self.trickle.in_flight = in_flight;
    }

    fn on_congestion_event(&mut self, now: Instant, _sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.trickle.in_flight = self.trickle.in_flight.saturating_sub(lost_bytes);
        match is_persistent {
            true => self.governor.on_outage(now),
            false => self.governor.on_loss(lost_bytes),
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.governor.set_mtu(mtu);
        self.trickle.mtu = mtu.into();
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        FIRST_WINDOW
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
