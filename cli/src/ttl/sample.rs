//! Many short runs, weighted so that together they stand for all of the link's time.
//!
//! One long run would spend nearly all its packets between outages, and meet too few to say what they
//! cost. So runs are sorted into kinds by their first outage, each kind gets as many runs, and it then
//! counts by its chance (stratified sampling). Runs are independent, though the messages within one are
//! not, so the error is taken from how runs differ.

use fastrand::Rng;
use serde::Serialize;

use super::{
    link::{Link, Outage, SECOND, wait, wait_under},
    model::Network,
    run::{Counts, Work, run},
    scheme::Scheme,
};

/// Two runs of each of five kinds: fewer have no spread to take an error from.
pub(super) const FEWEST_RUNS: u64 = 10;

/// What one scheme does to a message sent at any moment.
#[derive(Debug, Default, Clone, PartialEq, Serialize)]
pub(super) struct Estimate {
    pub(super) scheme: &'static str,
    pub(super) loss_probability: f64,
    pub(super) loss_standard_error: f64,
    pub(super) waiting_probability: f64,
    pub(super) duplicates_per_message: f64,
    pub(super) packets_per_message: f64,
    pub(super) peak_barrier: u64,
    pub(super) final_barrier: u64,
}

/// Where an exponential time falls, in seconds.
#[derive(Clone, Copy)]
enum Part {
    Zero,
    Under(f64),
    Over(f64),
}

impl Part {
    fn chance(self, rate: f64) -> f64 {
        match self {
            Self::Zero => 1.0,
            Self::Under(limit) => -(-rate * limit).exp_m1(),
            Self::Over(limit) => (-rate * limit).exp(),
        }
    }

    fn draw(self, rate: f64, rng: &mut Rng) -> f64 {
        match self {
            Self::Zero => 0.0,
            Self::Under(limit) => wait_under(limit, rate, rng),
            // Having lasted so far says nothing of how much longer it lasts.
            Self::Over(limit) => limit + wait(rate, rng),
        }
    }
}

/// Runs whose first outage starts and lasts alike.
struct Kind {
    start: Part,
    length: Part,
    chance: f64,
}

/// The outage is under way, begins while messages are sent, or comes later. In the first two cases it
/// may be long enough to swallow all of a message's attempts, which is how most are lost.
fn kinds(network: Network, work: Work) -> Vec<Kind> {
    let sending = work.last_send() as f64 / SECOND;
    let trying = work.ttl.map_or(0, |ttl| (ttl / work.retry - 1) * work.retry) as f64 / SECOND;
    let (down, up) = network.shares();
    [
        (down, Part::Zero, Part::Under(trying)),
        (down, Part::Zero, Part::Over(trying)),
        (up, Part::Under(sending), Part::Under(trying)),
        (up, Part::Under(sending), Part::Over(trying)),
        (up, Part::Over(sending), Part::Over(0.0)),
    ]
    .into_iter()
    .map(|(share, start, length)| {
        let chance = share * start.chance(network.failure_rate) * length.chance(network.repair_rate);
        Kind { start, length, chance }
    })
    .filter(|kind| kind.chance > 0.0)
    .collect()
}

/// The same seed gives every scheme the same outages. There must be [`FEWEST_RUNS`].
pub(super) fn estimate(scheme: Scheme, network: Network, work: Work, runs: u64, seed: u64) -> Estimate {
    let mut rng = Rng::with_seed(seed);
    let mut estimate = Estimate { scheme: scheme.name(), ..Estimate::default() };
    let kinds = kinds(network, work);
    for (at, kind) in kinds.iter().enumerate() {
        let mut one_run = || {
            let start = kind.start.draw(network.failure_rate, &mut rng);
            let length = kind.length.draw(network.repair_rate, &mut rng);
            run(scheme, work, Link::new(network, Outage { start, length }, &mut rng))
        };
        let counts: Vec<_> = (at as u64..runs).step_by(kinds.len()).map(|_| one_run()).collect();
        estimate.add(kind, &counts, work);
    }
    estimate
}

impl Estimate {
    fn add(&mut self, kind: &Kind, runs: &[Counts], work: Work) {
        let (chance, count, messages) = (kind.chance, runs.len() as f64, work.messages as f64);
        let mean = |of: fn(&Counts) -> u64| runs.iter().map(of).sum::<u64>() as f64 / (count * messages);
        let loss = mean(|run| run.lost);
        let squares: f64 = runs.iter().map(|run| (run.lost as f64 / messages - loss).powi(2)).sum();
        // Runs that are short beside an outage may all lose alike, and so claim to be exact. One more is
        // imagined, in which the repair came in time.
        let is_long_outage =
            matches!((kind.start, kind.length), (Part::Zero | Part::Under(_), Part::Over(_)));
        let imagined = if is_long_outage { loss.powi(2) } else { 0.0 };
        let error = ((squares + imagined) / (count - 1.0) / count).sqrt();
        self.loss_probability = (self.loss_probability + chance * loss).min(1.0);
        self.loss_standard_error = self.loss_standard_error.hypot(chance * error);
        self.waiting_probability += chance * mean(|run| run.waiting);
        self.duplicates_per_message += chance * mean(|run| run.duplicates);
        self.packets_per_message +=
            chance * (mean(|run| run.packets) + work.busy_share() * mean(|run| run.heartbeats));
        for run in runs {
            self.peak_barrier = self.peak_barrier.max(run.peak_barrier);
            self.final_barrier = self.final_barrier.max(run.barrier);
        }
    }
}

#[cfg(test)]
mod tests;
