//! The controller under real QUIC, on models of links, in virtual time.

mod links;
mod network;
mod path;

use links::{Crossing, KINDS, Kind, cross, random_link};
use network::{Flow, Network};
use path::Path;

/// The targets.
const FILL: f64 = 0.75;
const WASTE: f64 = 1.3;

fn radio(mbits: f64, round_trip: f64, jitter: f64, loss: f64, burst: f64) -> Path {
    Path { jitter, loss, burst, ..Path::clean(mbits, round_trip) }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// `ONCEQ_LINKS=0..3000` chooses the seeds. Each link is used for 200 round trips, from a quiet start.
#[test]
fn random_links_are_filled_and_little_is_wasted() {
    let seeds = std::env::var("ONCEQ_LINKS").unwrap_or_else(|_| "0..280".into());
    let (from, to) = seeds.split_once("..").expect("ONCEQ_LINKS is a range");
    let (seeds, threads): (std::ops::Range<u64>, _) = (from.parse().unwrap()..to.parse().unwrap(), 2);
    let run = |seed| {
        let (kind, paths) = random_link(seed);
        let round_trip = 2.0 * paths[0].delay + paths[0].jitter;
        let crossing @ Crossing { fill, waste, queue } = cross(paths, 0.0, 200.0 * round_trip, seed);
        // quinn's pacer sends ten packets at a time, and some policers' buckets hold only three.
        let most_waste = if kind == Kind::Policer { 3.0 } else { 2.2 };
        assert!(
            fill > 0.45 && waste < most_waste && queue < 3.0 * round_trip,
            "ONCEQ_LINKS={seed}..{}: {crossing:.2?} on {paths:?}",
            seed + 1
        );
        (kind, crossing)
    };
    let all: Vec<_> = std::thread::scope(|scope| {
        let parts = (0..threads).map(|nth| seeds.clone().skip(nth).step_by(threads));
        let parts: Vec<_> = parts.map(|seeds| scope.spawn(|| seeds.map(run).collect::<Vec<_>>())).collect();
        parts.into_iter().flat_map(|part| part.join().unwrap()).collect()
    });
    for kind in KINDS.into_iter().filter(|_| all.len() >= 100) {
        let runs: Vec<_> = all.iter().filter(|(other, _)| *other == kind).map(|(_, run)| run).collect();
        let (fill, waste) =
            (median(runs.iter().map(|run| run.fill)), median(runs.iter().map(|run| run.waste)));
        let misses = runs.iter().filter(|run| run.fill < FILL || run.waste > WASTE).count();
        println!("{kind:?}: fill {fill:.2}, bytes sent {waste:.2}, {misses} of {} miss a target", runs.len());
        // docs/testing.md says which links these are.
        let allowed = match kind {
            Kind::Policer => 0.3,
            Kind::SwingingRate => 0.2,
            _ => 0.02,
        };
        assert!(
            fill > 0.83 && waste < 1.25 && misses as f64 <= (allowed * runs.len() as f64).ceil(),
            "{kind:?}"
        );
    }
}

#[test]
fn mobile_and_satellite_links_are_filled_within_15_seconds() {
    for (path, least) in [
        (radio(20.0, 0.05, 0.03, 0.02, 1.0), 0.86),
        (radio(20.0, 0.05, 0.03, 0.02, 10.0), 0.86),
        (radio(5.0, 0.05, 0.06, 0.05, 5.0), 0.84),
        (radio(2.0, 0.6, 0.1, 0.02, 3.0), 0.7),
        (radio(100.0, 0.05, 0.0, 0.2, 1.0), 0.8),
    ] {
        let fill = median((0..3).map(|seed| cross([path; 2], 0.0, 15.0, seed).fill));
        assert!(fill > least, "{fill:.2} on {path:?}");
    }
}

#[test]
fn a_very_slow_link_with_a_deep_buffer_is_not_queued_for_long() {
    for (mbits, round_trip) in [(0.05, 0.2), (0.05, 1.2), (0.128, 0.7), (0.25, 0.1)] {
        let path = Path { buffer: 60.0, ..radio(mbits, round_trip, 0.1, 0.01, 1.0) };
        for (from, to, longest) in [(0.0, 15.0, 4.0), (15.0, 120.0, 1.5)] {
            let run = cross([path; 2], from, to, 1);
            assert!(run.fill > 0.75 && run.queue < longest, "{run:.2?} until {to} s on {path:?}");
        }
    }
}

#[test]
fn a_rate_that_falls_or_rises_tenfold_is_followed() {
    for (mbits, factor) in [(100.0, 0.1), (5.0, 10.0)] {
        let path = Path { swing: (factor, network::START + 5.0), ..Path::clean(mbits, 0.05) };
        let run = cross([path; 2], 5.0, 15.0, 1);
        assert!(run.fill > 0.85 && run.waste < 1.15 && run.queue < 0.1, "{factor}: {run:?}");
    }
}

#[test]
fn both_directions_move_at_once_with_30_percent_loss() {
    for (mbits, seed) in [2.0, 20.0].into_iter().flat_map(|mbits| (0..3).map(move |seed| (mbits, seed))) {
        let path = radio(mbits, 0.05, 0.0, 0.3, 1.0);
        let mut network = Network::new([path; 2], &[Flow { is_two_way: true, ..Flow::default() }], seed);
        let fills = network.run_until(15.0).0.into_iter().map(|end| end.read / path.capacity(0.0, 15.0));
        assert!(fills.clone().all(|fill| fill > 0.55), "{mbits}, {seed}: {:.2?}", fills.collect::<Vec<_>>());
    }
}

#[test]
fn beside_cubic_or_its_like_each_gets_a_quarter_whichever_starts() {
    for (mbits, round_trip, buffer) in [(30.0, 0.05, 0.05), (10.0, 0.05, 0.2), (2.0, 0.6, 0.6)] {
        let (path, seconds) =
            (Path { buffer, ..Path::clean(mbits, round_trip) }, (100.0 * round_trip).max(20.0));
        let late = seconds / 6.0;
        for (ours, theirs, is_cubic) in [(0.0, late, true), (late, 0.0, true), (0.0, late, false)] {
            let flows = [
                Flow { begins: ours, ..Flow::default() },
                Flow { begins: theirs, is_cubic, is_two_way: false },
            ];
            let mut network = Network::new([path; 2], &flows, 1);
            network.run_until(late);
            let totals = network.run_until(late + seconds).0;
            let shares = [1, 3].map(|end| totals[end].read / path.capacity(0.0, seconds));
            assert!(shares.iter().all(|share| *share > 0.25), "{shares:.2?} for {flows:?} on {path:?}");
        }
    }
}
