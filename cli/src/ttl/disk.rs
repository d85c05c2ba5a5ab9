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
/// Bytes in a page of the store. Pieces share a page only if they fit whole.
const PAGE: f64 = 4096.0;
/// Bytes that a piece's key and row take of its page.
const PIECE_OVERHEAD: f64 = 32.0;
/// Bytes for a run's own row and its row in the index of ttls, as measured.
const RUN_OVERHEAD: f64 = 160.0;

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
        let pages = (stored + PIECE_OVERHEAD) / PAGE;
        let pages = if pages < 1.0 { pages.recip().floor().recip() } else { pages.ceil() };
        let alone = batched.max(pages * PAGE + RUN_OVERHEAD);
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
        for (size, measured) in [(256, 415), (1024, 1511), (2100, 4293), (9000, 12_583), (1 << 20, 1_055_212)]
        {
            let bytes = Backlog::after(Duration::from_secs(1), 1.0, size).unwrap().bytes;
            assert!((0.98..1.15).contains(&(bytes as f64 / f64::from(measured))), "{size}: {bytes}");
        }
    }

    #[test]
    fn a_backlog_too_large_to_count_is_refused() {
        let error = Backlog::after(Duration::from_secs(3600), 1e9, u64::MAX).unwrap_err();
        assert!(error.to_string().contains("--size"), "{error}");
    }
}
