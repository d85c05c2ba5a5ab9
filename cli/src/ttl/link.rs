//! A simulated link: up and down by turns, for exponential times, and dropping some packets while up.

use fastrand::Rng;

use super::model::Network;

/// Microseconds since a run began. Whole numbers, so that a retry never drifts across an expiry.
pub(super) type Time = u64;
pub(super) const SECOND: f64 = 1e6;

/// In seconds since the run began.
#[derive(Debug, Clone, Copy)]
pub(super) struct Outage {
    pub(super) start: f64,
    pub(super) length: f64,
}

#[derive(Clone)]
pub(super) struct Link {
    network: Network,
    /// The outage that is under way, or else the next.
    fails_at: f64,
    repaired_at: f64,
    /// Apart from `drops`, so that every scheme meets the same outages however many packets it sends.
    outages: Rng,
    drops: Rng,
    pub(super) packets: u64,
}

impl Link {
    pub(super) fn new(network: Network, first: Outage, rng: &mut Rng) -> Self {
        let (fails_at, repaired_at) = (first.start * SECOND, (first.start + first.length) * SECOND);
        Self { network, fails_at, repaired_at, outages: rng.fork(), drops: rng.fork(), packets: 0 }
    }

    /// Sends one packet, in either direction, and says whether it got there. Time must not go back.
    pub(super) fn carries(&mut self, now: Time) -> bool {
        self.packets += 1;
        let now = now as f64;
        while now >= self.repaired_at {
            self.fails_at = self.repaired_at + wait(self.network.failure_rate, &mut self.outages) * SECOND;
            self.repaired_at = self.fails_at + wait(self.network.repair_rate, &mut self.outages) * SECOND;
        }
        now < self.fails_at && self.drops.f64() >= self.network.loss
    }
}

/// Seconds until something that happens `rate` times a second.
pub(super) fn wait(rate: f64, rng: &mut Rng) -> f64 {
    wait_under(f64::INFINITY, rate, rng)
}

/// The same, given that it happens within `limit` seconds.
pub(super) fn wait_under(limit: f64, rate: f64, rng: &mut Rng) -> f64 {
    if rate == 0.0 { f64::INFINITY } else { -(rng.f64() * (-rate * limit).exp_m1()).ln_1p() / rate }
}

#[test]
fn packets_get_through_for_the_share_of_time_up_less_those_dropped() {
    let network = Network { loss: 0.2, failure_rate: 1.0 / 30.0, repair_rate: 1.0 / 10.0 };
    let mut link = Link::new(network, Outage { start: 0.0, length: 10.0 }, &mut Rng::with_seed(1));
    let carried = (0..400_000).filter(|second| link.carries(second * SECOND as Time)).count();
    assert!((carried as f64 / 400_000.0 - 0.75 * 0.8).abs() < 0.01, "{carried}");
}
