//! What a path is like while this connection has no queue on it: its mean round trip, and its loss.

use super::{PACKET, rounds::Sample};

/// On a LAN, the time that a busy machine takes to answer matters more than the wire.
const LEAST_RTT: f64 = 0.004;
/// A round trip this many spreads from the estimate is a change of the path, and is believed at once.
const SURPRISING: f64 = 8.0;
/// Any other moves the estimate at least this part of the way.
const LEAST_WEIGHT: f64 = 0.2;
/// The loss with no queue is that of about so many bytes.
const UNLOADED_MEMORY: f64 = 1000.0 * PACKET;
/// There are few of those at first, so the loss under load counts as so many more.
const LOADED_WEIGHT: f64 = 50.0 * PACKET;
const LOADED_MEMORY: f64 = 500.0 * PACKET;
/// More loss than this is never the path's own.
const MOST_LOSS: f64 = 0.5;

#[derive(Clone, Default)]
pub(super) struct Estimate {
    /// In seconds. It is 0 until there is a sample.
    pub(super) rtt: f64,
    /// How much the round trip differs from one round to the next.
    pub(super) spread: f64,
    /// The shortest that `rtt` has been.
    least_rtt: f64,
    samples: f64,
    unloaded: Sample,
    loaded: Sample,
}

impl Estimate {
    /// The share of packets that arrives when none is dropped from a full buffer.
    pub(super) fn arrives(&self) -> f64 {
        let both = self.loaded.merge((LOADED_WEIGHT / self.loaded.sent.max(1.0)).min(1.0), self.unloaded);
        both.arrived().max(1.0 - MOST_LOSS)
    }

    /// The bytes in flight that deliver `rate`. A lost packet counts until QUIC gives up on it.
    pub(super) fn holds(&self, rate: f64) -> f64 {
        let lost = 1.0 / self.arrives() - 1.0;
        rate * self.rtt.max(LEAST_RTT) * (1.0 + f64::from(super::LOST_AFTER) * lost)
    }

    /// How many times longer it took to deliver a byte than it does with no queue. It is above 1 if the
    /// window was too large, whether the excess waited in a buffer or was dropped.
    pub(super) fn strain(&self, sample: Sample) -> f64 {
        sample.rtt() / self.rtt.max(LEAST_RTT) * self.arrives() / sample.arrived()
    }

    /// Whether there is a queue even when ours has drained. Then someone else is filling the buffer.
    pub(super) fn has_rival(&self) -> bool {
        self.rtt > 1.3 * self.least_rtt.max(LEAST_RTT)
    }

    /// For packets that were too few to make a queue.
    pub(super) fn learn_unloaded(&mut self, sample: Sample) {
        // A long run of lost acks looks like a long round trip, so one sample can only double it.
        let change = if self.rtt == 0.0 { sample.rtt() } else { (sample.rtt() - self.rtt).min(self.rtt) };
        self.samples += 1.0;
        let surprise = change.abs() / (SURPRISING * self.spread).max(1e-9);
        self.rtt += change * surprise.max(1.0 / self.samples).clamp(LEAST_WEIGHT, 1.0);
        self.least_rtt = if self.samples == 1.0 { self.rtt } else { self.least_rtt.min(self.rtt) };
        if sample.arrived() > 1.0 - MOST_LOSS || sample.sent < 30.0 * PACKET {
            self.unloaded = self.unloaded.merge((1.0 - sample.sent / UNLOADED_MEMORY).max(0.7), sample);
        }
    }

    pub(super) fn learn_loaded(&mut self, sample: Sample) {
        self.loaded = self.loaded.merge((1.0 - sample.sent / LOADED_MEMORY).max(0.5), sample);
    }

    /// For two rounds with the same window. One large step is a change of the path, and counts for little.
    pub(super) fn learn_spread(&mut self, one_rtt: f64, other_rtt: f64) {
        let step = (one_rtt - other_rtt).abs().min(2.0 * self.spread + self.rtt / 10.0);
        self.spread += (step - self.spread) / 8.0;
    }
}
