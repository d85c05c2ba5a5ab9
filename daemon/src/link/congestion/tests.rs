//! The governor on a model of a link, packet by packet and in virtual time.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::governor::Governor;

const MTU: u16 = 1500;
const TICK: f64 = 1e-4;

#[derive(Debug, Clone, Copy)]
struct Path {
    mbits: f64,
    rtt: f64,
    loss: f64,
    /// The longest wait in the bottleneck's queue, in round trips.
    buffer: f64,
}

const FAST: Path = Path { mbits: 100.0, rtt: 0.05, loss: 0.0, buffer: 1.0 };

struct Packet {
    sent: f64,
    /// When its fate is known to the sender.
    known: f64,
    arrives: bool,
}

#[derive(Default)]
struct Flow {
    flight: VecDeque<Packet>,
    tokens: f64,
    rtt: f64,
    sent: f64,
    delivered: f64,
    longest_rtt: f64,
}

impl Flow {
    /// Paced as quinn paces.
    fn send(&mut self, window: f64, now: f64, path: Path, busy_until: &mut f64, random: &mut fastrand::Rng) {
        self.tokens = (self.tokens + 1.25 * window * TICK / self.rtt.max(path.rtt)).min(10.0);
        while self.tokens >= 1.0 && self.flight.len() as f64 + 1.0 <= window {
            let fits = *busy_until - now <= path.buffer * path.rtt;
            *busy_until = busy_until.max(now) + if fits { 1.0 / path.packets_per_second() } else { 0.0 };
            self.flight.push_back(Packet {
                sent: now,
                known: *busy_until + path.rtt,
                arrives: fits && random.f64() >= path.loss,
            });
            (self.tokens, self.sent) = (self.tokens - 1.0, self.sent + 1.0);
        }
    }

    fn hear(&mut self, now: f64) -> Option<Packet> {
        let packet = self.flight.pop_front_if(|packet| packet.known <= now)?;
        if packet.arrives {
            (self.delivered, self.rtt) = (self.delivered + 1.0, now - packet.sent);
            self.longest_rtt = self.longest_rtt.max(self.rtt);
        }
        Some(packet)
    }
}

impl Path {
    fn packets_per_second(self) -> f64 {
        self.mbits * 1e6 / 8.0 / f64::from(MTU)
    }
}

/// TCP's window in packets, and when it was last cut.
struct Reno(f64, f64);

struct World {
    origin: Instant,
    now: f64,
    busy_until: f64,
    random: fastrand::Rng,
    governor: Governor,
    flows: [Flow; 2],
    rival: Option<Reno>,
}

#[derive(Debug)]
struct Outcome {
    /// The shares of what the path can carry after its loss.
    fill: f64,
    rival_fill: f64,
    /// Packets sent against those that loss forces.
    waste: f64,
    longest_rtt: f64,
}

impl World {
    fn new(seed: u64) -> Self {
        let origin = Instant::now();
        let (random, governor) = (fastrand::Rng::with_seed(seed), Governor::new(origin, MTU));
        Self { origin, now: 0.0, busy_until: 0.0, random, governor, flows: Default::default(), rival: None }
    }

    fn run(&mut self, path: Path, seconds: f64) -> Outcome {
        self.flows
            .iter_mut()
            .for_each(|flow| (flow.sent, flow.delivered, flow.longest_rtt) = (0.0, 0.0, 0.0));
        (0..(seconds / TICK) as u64).for_each(|_| self.tick(path));
        let ([ours, rival], capacity) =
            (&self.flows, path.packets_per_second() * seconds * (1.0 - path.loss));
        Outcome {
            fill: ours.delivered / capacity,
            rival_fill: rival.delivered / capacity,
            waste: ours.sent * (1.0 - path.loss) / ours.delivered,
            longest_rtt: ours.longest_rtt,
        }
    }

    fn tick(&mut self, path: Path) {
        self.now += TICK;
        let Self { origin, now, busy_until, random, governor, flows: [ours, theirs], rival } = self;
        let at = |time: f64| *origin + Duration::from_secs_f64(time);
        while let Some(packet) = ours.hear(*now) {
            match packet.arrives {
                true => governor.on_ack(at(*now), at(packet.sent), MTU.into(), false),
                false => governor.on_loss(MTU.into()),
            }
            governor.on_end_acks(at(*now));
        }
        // Whichever always came first would take every place that the queue frees.
        let (window, goes_first) = (governor.window() as f64 / f64::from(MTU), random.bool());
        if goes_first {
            ours.send(window, *now, path, busy_until, random);
        }
        if let Some(Reno(window, last_cut)) = rival {
            while let Some(packet) = theirs.hear(*now) {
                if packet.arrives {
                    *window += if *last_cut == 0.0 { 1.0 } else { 1.0 / *window };
                } else if packet.sent > *last_cut {
                    (*window, *last_cut) = ((*window / 2.0).max(2.0), *now);
                }
            }
            theirs.send(*window, *now, path, busy_until, random);
        }
        if !goes_first {
            ours.send(window, *now, path, busy_until, random);
        }
    }
}

fn for_each_seed(story: impl Fn(World) -> Outcome, holds: impl Fn(&Outcome) -> bool) {
    let outcomes: Vec<_> = (0..5).map(|seed| story(World::new(seed))).collect();
    assert!(outcomes.iter().all(holds), "{outcomes:#.2?}");
}

#[test]
fn random_loss_does_not_keep_it_from_filling_a_link() {
    for loss in [0.0, 0.001, 0.01, 0.05, 0.1, 0.2, 0.3] {
        for_each_seed(
            |mut world| world.run(Path { loss, ..FAST }, 10.0),
            |run| run.fill > 0.8 && run.waste < 1.1,
        );
    }
}

#[test]
fn it_fills_slow_and_long_links_without_flooding_them() {
    for path in [
        Path { mbits: 2.0, rtt: 0.6, loss: 0.02, buffer: 1.0 },
        Path { mbits: 0.05, rtt: 0.3, loss: 0.0, buffer: 5.0 },
    ] {
        for_each_seed(|mut world| world.run(path, 60.0), |run| run.fill > 0.8 && run.waste < 1.1);
    }
}

#[test]
fn a_link_with_almost_no_buffer_is_not_flooded() {
    for path in [Path { buffer: 0.02, ..FAST }, Path { rtt: 0.001, buffer: 2.0, ..FAST }] {
        for_each_seed(|mut world| world.run(path, 10.0), |run| run.fill > 0.7 && run.waste < 1.12);
    }
}

#[test]
fn a_deep_buffer_is_not_filled() {
    let path = Path { mbits: 10.0, buffer: 50.0, ..FAST };
    let story = |mut world: World| {
        world.run(path, 2.0);
        world.run(path, 60.0)
    };
    for_each_seed(story, |run| run.fill > 0.95 && run.longest_rtt < 3.0 * path.rtt);
}

#[test]
fn it_follows_a_change_of_rate_of_loss_or_of_route() {
    let (slow, lossy) = (Path { mbits: 10.0, ..FAST }, Path { loss: 0.2, ..FAST });
    let far = Path { rtt: 0.3, ..slow };
    for (before, after) in [
        (FAST, slow),
        (slow, FAST),
        (FAST, lossy),
        (lossy, slow),
        (Path { rtt: 0.02, ..slow }, far),
        (slow, Path { rtt: 0.065, ..slow }),
    ] {
        let story = |mut world: World| {
            world.run(before, 5.0);
            world.run(after, 5.0 + 60.0 * after.rtt);
            world.run(after, 10.0)
        };
        for_each_seed(story, |run| run.fill > 0.8 && run.waste < 1.1);
    }
}

#[test]
fn it_shares_a_link_with_tcp() {
    for buffer in [0.5, 1.0, 4.0] {
        let path = Path { mbits: 20.0, buffer, ..FAST };
        let story = |mut world: World| {
            world.run(path, 5.0);
            world.rival = Some(Reno(10.0, 0.0));
            world.run(path, 60.0)
        };
        for_each_seed(story, |run| run.rival_fill > 0.25 && run.fill > 0.1);
    }
}
