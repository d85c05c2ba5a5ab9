//! What a backlog takes on a node's disk. `docs/store.md` has the format behind these figures.

use std::time::Duration;

use onceq_protocol::Message;

use crate::exit::Exit;

/// Bytes beside each body: a checksum, flags and a time.
const ENVELOPE: f64 = Message::MIN_BYTES as f64;
/// Bytes that a run takes to note the size of one of its messages.
const SIZE_ENTRY: f64 = 3.0;
/// Bytes of disk for each byte in full runs. It gives the 1.07 times the bodies that the backlog
/// benchmark measures with bodies of 256 bytes.
const PAGE_SLACK: f64 = 1.015;
/// A record of the commit log takes whole blocks of this size.
const BLOCK: f64 = 4096.0;
/// About what a record has beside the body: its head, and the rows that it changes.
const RECORD_OVERHEAD: f64 = 700.0;
/// Records that are less full than this are packed together later, and then take about so many times their bodies.
const DENSE: f64 = 0.75;
const PACKED_SLACK: f64 = 1.25;
/// Bytes for a run's own row and its row in the index of ttls, as measured.
const RUN_OVERHEAD: f64 = 130.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Backlog {
    pub(super) messages: u64,
    /// If each is sent by itself, and so has a run to itself.
    pub(super) bytes: u64,
    /// If they come in batches that fill their runs.
    pub(super) batched_bytes: u64,
}

impl Backlog {
    /// What piles up while `rate` messages a second, of `size` bytes, cannot leave.
    pub(super) fn after(outage: Duration, rate: f64, size: u64) -> Result<Self, Exit> {
        // Not rounded up, since a product that should be whole may come to a hair more.
        let messages = (rate * outage.as_secs_f64()).round().max(1.0);
        let stored = size as f64 + ENVELOPE;
        let batched = (stored + SIZE_ENTRY) * PAGE_SLACK;
        let record = ((stored + RECORD_OVERHEAD) / BLOCK).ceil() * BLOCK;
        let in_log = if stored >= DENSE * record { record } else { stored * PACKED_SLACK };
        let alone = batched.max(in_log + RUN_OVERHEAD);
        if messages * alone >= u64::MAX as f64 {
            return Err(Exit::Usage("--rate and --size come to more than 16 EiB in one outage".into()));
        }
        let [bytes, batched_bytes] = [alone, batched].map(|each| (messages * each).ceil() as u64);
        Ok(Self { messages: messages as u64, bytes, batched_bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_batched_bodies_take_what_the_benchmark_measures() {
        let backlog = Backlog::after(Duration::from_secs(1000), 1000.0, 256).unwrap();
        assert_eq!(backlog.messages, 1_000_000);
        assert_eq!(format!("{:.2}", backlog.batched_bytes as f64 / 256e6), "1.07");
    }

    #[test]
    fn messages_sent_alone_take_about_what_a_real_store_took() {
        let stores = [
            (256, 60_000, 549),
            (1024, 40_000, 1386),
            (2100, 30_000, 2888),
            (9000, 10_000, 9792),
            (1 << 20, 200, 1_053_592),
        ];
        for (size, count, each) in stores {
            // A quiet node keeps up to 8 MiB of free segments.
            let bytes = Backlog::after(Duration::from_secs(count), 1.0, size).unwrap().bytes + (8 << 20);
            assert!((1.0..1.3).contains(&(bytes as f64 / (count * each) as f64)), "{size}: {bytes}");
        }
    }

    #[test]
    fn a_backlog_too_large_to_count_is_refused() {
        let error = Backlog::after(Duration::from_secs(3600), 1e9, u64::MAX).unwrap_err();
        assert!(error.to_string().contains("--size"), "{error}");
    }
}
