//! Random links, and how a flow fares on one.

use super::{
    network::{Flow, Network, START},
    path::Path,
};

/// What is wrong with a link, besides any jitter and loss.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Radio,
    Reordering,
    BunchedAcks,
    ThinReturn,
    Policer,
    DeepBuffer,
    SwingingRate,
}

pub(super) const KINDS: [Kind; 7] = [
    Kind::Radio,
    Kind::Reordering,
    Kind::BunchedAcks,
    Kind::ThinReturn,
    Kind::Policer,
    Kind::DeepBuffer,
    Kind::SwingingRate,
];

/// The way there, and the way back.
pub(super) fn random_link(seed: u64) -> (Kind, [Path; 2]) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut between = |least: f64, most: f64| least * (most / least).powf(random.f64());
    let round_trip = between(0.02, 0.7);
    // The path holds from 8 to 400 packets.
    let mbits = between(8.0, 400.0) * 0.012 / round_trip;
    let mut path = Path::clean(mbits, round_trip);
    if between(1.0, 8.0) > 2.0 {
        path.jitter = between(0.004, (1.2 * round_trip).min(0.15));
    }
    if between(1.0, 16.0) > 2.0 {
        path.loss = between(0.005, 0.2);
        path.burst = between(0.3, (0.5 / path.loss).min(10.0)).max(1.0);
    }
    let (kind, mut back) = (KINDS[seed as usize % KINDS.len()], path);
    match kind {
        Kind::Radio => {}
        Kind::Reordering => path.reorder = (between(0.01, 0.3), between(0.05, 0.4) * round_trip),
        Kind::BunchedAcks => back.bunch = between(0.1, 1.0) * round_trip.min(0.1),
        Kind::ThinReturn => {
            back.rate /= between(5.0, 40.0);
            back.buffer = back.buffer.max(6000.0 / back.rate);
        }
        Kind::Policer => path.policer = Some(between(0.02, 1.0)),
        Kind::DeepBuffer => path.buffer *= between(4.0, 40.0),
        Kind::SwingingRate => path.swing = (1.0 / between(1.5, 5.0), between(20.0, 80.0) * round_trip),
    }
    (kind, [path, back])
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Crossing {
    /// The stream's share of what the link carries after loss. Headers leave 0.96.
    pub(super) fill: f64,
    /// Bytes sent, against the stream and the repeats that loss forces.
    pub(super) waste: f64,
    /// The mean wait at the bottleneck, in seconds.
    pub(super) queue: f64,
}

/// Sends for `to` seconds on a link that has been quiet, and measures from `from`.
pub(super) fn cross(paths: [Path; 2], from: f64, to: f64, seed: u64) -> Crossing {
    let mut network = Network::new(paths, &[Flow::default()], seed);
    network.run_until(from);
    let (totals, queue) = network.run_until(to);
    let (sent, read) = (totals[0].sent, totals[1].read);
    let fill = read / paths[0].capacity(START + from, START + to);
    Crossing { fill, waste: sent * (1.0 - paths[0].loss) / read, queue }
}
