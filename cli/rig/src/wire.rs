//! What a bad link does to the packets that are on it.

use std::{
    collections::BTreeMap,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, poll};

/// How often an idle relay looks at its orders.
const TICK: Duration = Duration::from_millis(20);
/// The most packets under way. More are dropped.
const HELD_PACKETS: usize = 1 << 16;

/// What the link does to packets, in each direction.
#[derive(Debug, Clone, Copy, Default)]
pub struct Faults {
    /// The shares that are dropped, sent twice, and held back so that others overtake them.
    pub loss: f64,
    pub repeat: f64,
    pub reorder: f64,
    /// How many packets are lost in a row, on average. Up to 1, each is lost by itself.
    pub burst: f64,
    pub delay: Duration,
    /// Up to this much more delay, drawn afresh every 100 ms, as on a radio. Packets keep their order.
    pub jitter: Duration,
    /// Bits a second. Packets wait for it in a queue of one round trip, or of 32 packets if that is more.
    pub rate: Option<u64>,
    /// Larger packets, counting their IP and UDP headers, vanish. By default it is Ethernet's 1,500.
    pub mtu: Option<usize>,
}

impl Faults {
    pub(crate) fn is_oversized(&self, size: usize) -> bool {
        size > self.mtu.unwrap_or(1500)
    }
}

/// Packets on their way to side 0 or side 1.
pub struct Wire {
    /// By when they arrive: the side that they arrive at, and their bytes.
    held: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    busy_until: [Instant; 2],
    radios: [Radio; 2],
    count: u64,
    random: fastrand::Rng,
}

/// The jitter and the run of loss in one direction.
#[derive(Default)]
struct Radio {
    extra: Duration,
    drawn: Option<Instant>,
    last_arrival: Option<Instant>,
    is_losing: bool,
}

impl Radio {
    fn loses(&mut self, Faults { loss, burst, .. }: Faults, random: &mut fastrand::Rng) -> bool {
        let chance = match self.is_losing {
            _ if burst <= 1.0 => loss,
            true => 1.0 - 1.0 / burst,
            false => loss / (burst * (1.0 - loss)),
        };
        self.is_losing = random.f64() < chance;
        self.is_losing
    }

    fn delay(&mut self, arrival: Instant, jitter: Duration, random: &mut fastrand::Rng) -> Instant {
        if jitter.is_zero() {
            return arrival;
        }
        if self.drawn.is_none_or(|drawn| drawn.elapsed() >= Duration::from_millis(100)) {
            (self.extra, self.drawn) = (jitter.mul_f64(random.f64()), Some(Instant::now()));
        }
        *self.last_arrival.insert(self.last_arrival.unwrap_or(arrival).max(arrival + self.extra))
    }
}

impl Default for Wire {
    fn default() -> Self {
        Self {
            held: BTreeMap::new(),
            busy_until: [Instant::now(); 2],
            radios: Default::default(),
            count: 0,
            random: fastrand::Rng::new(),
        }
    }
}

impl Wire {
    /// Waits until a packet arrives or one of the ends can be read, or for a moment at the most.
    pub fn wait(&self, ends: &[impl AsFd; 2]) {
        let next = self.held.keys().next().map(|(due, _)| due.saturating_duration_since(Instant::now()));
        let mut ends = ends.each_ref().map(|end| PollFd::new(end, PollFlags::IN));
        // A signal ends the wait early, which does no harm.
        let _ = poll(&mut ends, next.unwrap_or(TICK).min(TICK).try_into().ok().as_ref());
    }

    /// A packet that has arrived, and its side.
    pub fn take(&mut self) -> Option<(usize, Vec<u8>)> {
        self.held.first_entry().filter(|entry| entry.key().0 <= Instant::now()).map(|entry| entry.remove())
    }

    /// Decides when a packet arrives, and says whether it does. `size` counts its headers too.
    pub fn admit(&mut self, side: usize, packet: &[u8], size: usize, faults: Faults) -> bool {
        let now = Instant::now();
        if faults.is_oversized(size) || self.held.len() >= HELD_PACKETS {
            return false;
        }
        let mut leaves = now;
        if let Some(rate) = faults.rate {
            let time_for = |bytes: usize| Duration::from_secs_f64(8.0 * bytes as f64 / rate as f64);
            if self.busy_until[side] > now + time_for(32 * 1500).max(2 * faults.delay) {
                return false;
            }
            leaves = self.busy_until[side].max(now) + time_for(size);
            self.busy_until[side] = leaves;
        }
        // Lost on the wire, so it has used its share of the rate.
        if self.radios[side].loses(faults, &mut self.random) {
            return false;
        }
        let arrival = self.radios[side].delay(leaves + faults.delay, faults.jitter, &mut self.random);
        for _ in 0..=u8::from(self.random.f64() < faults.repeat) {
            let late = if self.random.f64() < faults.reorder { self.random.u64(1..5) } else { 0 };
            self.count += 1;
            self.held.insert((arrival + Duration::from_millis(late), self.count), (side, packet.to_vec()));
        }
        true
    }
}
