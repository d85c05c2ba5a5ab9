//! Lets a packet through a full window now and then, so that it can carry an acknowledgement.
//!
//! quinn holds acknowledgements back with the data that a full window holds back. With both ends full, one
//! lost packet has each wait for the other until a time-out. The late answer is then taken for a long round
//! trip, which lengthens the next time-out, until the link is given up for dead.

use std::time::{Duration, Instant};

#[derive(Clone)]
pub(super) struct Trickle {
    /// Bytes, or a few more: packets that only acknowledge count until the next acknowledgement comes.
    pub(super) in_flight: u64,
    pub(super) mtu: u64,
    last_sent: Instant,
}

impl Trickle {
    pub(super) fn new(now: Instant, mtu: u16) -> Self {
        Self { in_flight: 0, mtu: mtu.into(), last_sent: now }
    }

    pub(super) fn on_sent(&mut self, now: Instant, bytes: u64) {
        (self.last_sent, self.in_flight) = (now, self.in_flight + bytes);
    }

    /// Makes room for one packet if none has left for half a round trip. `rtt` is zero until it is known.
    pub(super) fn widen(&self, window: u64, rtt: Duration, now: impl FnOnce() -> Instant) -> u64 {
        let one_more = self.in_flight + self.mtu + 1;
        let is_due = || !rtt.is_zero() && now().saturating_duration_since(self.last_sent) >= rtt / 2;
        if one_more > window && is_due() { one_more } else { window }
    }
}

#[test]
fn a_full_window_lets_two_packets_through_in_a_round_trip_and_no_more() {
    let (start, rtt) = (Instant::now(), Duration::from_millis(100));
    let mut trickle = Trickle::new(start, 1200);
    trickle.on_sent(start, 6000);
    for now in (0..=1000).map(|millis| start + Duration::from_millis(millis)) {
        while trickle.in_flight + 1200 < trickle.widen(6000, rtt, || now) {
            trickle.on_sent(now, 1200);
        }
    }
    assert_eq!(trickle.in_flight, 6000 + 20 * 1200);
}
