//! One direction of a link: a policer, a bottleneck and its queue, and then a wire.

/// Times are in seconds, and rates in bytes a second.
#[derive(Debug, Clone, Copy)]
pub(super) struct Path {
    pub(super) rate: f64,
    pub(super) delay: f64,
    /// The longest wait in the bottleneck's queue, at `rate`.
    pub(super) buffer: f64,
    /// Up to this much more delay, drawn afresh every 100 ms. Packets keep their order.
    pub(super) jitter: f64,
    pub(super) loss: f64,
    /// How many packets are lost in a row, on average.
    pub(super) burst: f64,
    /// The share of packets that are held back, and for how long at the most.
    pub(super) reorder: (f64, f64),
    /// Packets arrive together, this often.
    pub(super) bunch: f64,
    /// The depth in seconds of a token bucket that enforces `rate`, ahead of a wire ten times as fast.
    pub(super) policer: Option<f64>,
    /// The rate is multiplied by the first for every second spell of this length.
    pub(super) swing: (f64, f64),
}

impl Path {
    /// The bottleneck queues one round trip.
    pub(super) fn clean(mbits: f64, round_trip: f64) -> Self {
        Self {
            rate: mbits * 125_000.0,
            delay: round_trip / 2.0,
            buffer: round_trip.max(0.02),
            jitter: 0.0,
            loss: 0.0,
            burst: 1.0,
            reorder: (0.0, 0.0),
            bunch: 0.0,
            policer: None,
            swing: (1.0, f64::MAX),
        }
    }

    fn rate_at(&self, now: f64) -> f64 {
        let (factor, spell) = self.swing;
        if (now / spell) as u64 % 2 == 1 { factor * self.rate } else { self.rate }
    }

    /// The bytes that can arrive between two times.
    pub(super) fn capacity(&self, from: f64, to: f64) -> f64 {
        let step = (to - from) / 1000.0;
        let sent: f64 = (0..1000).map(|nth| step * self.rate_at(from + step * (f64::from(nth) + 0.5))).sum();
        sent * (1.0 - self.loss)
    }
}

pub(super) struct Carrier {
    path: Path,
    random: fastrand::Rng,
    busy_until: f64,
    /// The policer's tokens, and when they were counted.
    bucket: (f64, f64),
    /// The jitter in force, and until when.
    extra: (f64, f64),
    last_arrival: f64,
    is_losing: bool,
}

impl Carrier {
    pub(super) fn new(path: Path, random: fastrand::Rng) -> Self {
        Self {
            path,
            random,
            busy_until: 0.0,
            bucket: (f64::MAX, 0.0),
            extra: (0.0, 0.0),
            last_arrival: 0.0,
            is_losing: false,
        }
    }

    /// How long a packet would wait at the bottleneck.
    pub(super) fn queue(&self, now: f64) -> f64 {
        (self.busy_until - now).max(0.0)
    }

    /// When a packet arrives, if it does.
    pub(super) fn carry(&mut self, now: f64, size: f64) -> Option<f64> {
        let path = self.path;
        let mut rate = path.rate_at(now);
        if let Some(depth) = path.policer {
            let tokens = (self.bucket.0 + (now - self.bucket.1) * rate).min((depth * rate).max(6000.0));
            self.bucket = (if tokens >= size { tokens - size } else { tokens }, now);
            if tokens < size {
                return None;
            }
            rate *= 10.0;
        }
        if self.queue(now) * rate.min(path.rate) > path.buffer * path.rate {
            return None;
        }
        self.busy_until = self.busy_until.max(now) + size / rate;
        if now >= self.extra.1 {
            self.extra = (path.jitter * self.random.f64(), now + 0.1);
        }
        if self.loses() {
            return None;
        }
        let mut arrival = self.last_arrival.max(self.busy_until + path.delay + self.extra.0);
        self.last_arrival = arrival;
        if self.random.f64() < path.reorder.0 {
            arrival += path.reorder.1 * self.random.f64();
        }
        Some(if path.bunch > 0.0 { (arrival / path.bunch).ceil() * path.bunch } else { arrival })
    }

    /// Gilbert's model of two states.
    fn loses(&mut self) -> bool {
        let Path { loss, burst, .. } = self.path;
        let chance = match self.is_losing {
            _ if burst <= 1.0 => loss,
            true => 1.0 - 1.0 / burst,
            false => loss / (burst * (1.0 - loss)),
        };
        self.is_losing = self.random.f64() < chance;
        self.is_losing
    }
}
