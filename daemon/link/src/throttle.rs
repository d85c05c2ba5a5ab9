//! A peer's `max_rate`.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use quinn::{SendStream, WriteError};
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep_until},
};

use super::connection::Connection;

/// Bytes are let through this much at a time, and no more is saved up while the link is quiet.
const SLICE: Duration = Duration::from_millis(20);
const LEAST_SLICE_BYTES: usize = 1000;
/// What IPv4 and UDP add to a packet.
const HEADER_BYTES: u64 = 28;

/// Holds back messages so that all which a link sends, with headers and repeats, stays within a rate.
pub(super) struct Throttle {
    connection: Connection,
    /// Bytes a second, or 0 for no limit. It can change at any time.
    rate: Arc<AtomicU64>,
    account: Mutex<Option<Account>>,
    /// How many writers of each priority are being held back. Those of a lower one wait for them.
    waiting: watch::Sender<BTreeMap<u8, u32>>,
}

/// A writer's place in that count.
struct Waiting<'a>(&'a Throttle, u8);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.send_modify(|waiting| *waiting.entry(self.1).or_default() -= 1);
    }
}

struct Account {
    /// The bytes that have been paid for, and when that is done.
    bytes: u64,
    until: Instant,
}

impl Throttle {
    pub(super) fn new(connection: Connection, rate: Arc<AtomicU64>) -> Self {
        Self { connection, rate, account: Mutex::default(), waiting: watch::Sender::default() }
    }

    pub(super) async fn write(
        &self,
        stream: &mut SendStream,
        mut chunks: Vec<Bytes>,
        priority: u8,
    ) -> Result<(), WriteError> {
        let is_free = self.rate.load(Relaxed) == 0 && self.account.try_lock().is_ok_and(|it| it.is_none());
        // One write shares packets among the chunks. More chunks are a large message, which a new limit must reach.
        if is_free && chunks.len() <= 4 {
            return stream.write_all_chunks(&mut chunks).await;
        }
        for mut bytes in chunks {
            while !bytes.is_empty() {
                let waiting = self.take_turn(priority).await;
                let allowed = self.allow(bytes.len()).await;
                // A stream that the peer does not read must hold up no other.
                drop(waiting);
                stream.write_chunk(bytes.split_to(allowed)).await?;
            }
        }
        Ok(())
    }

    async fn take_turn(&self, priority: u8) -> Waiting<'_> {
        self.waiting.send_modify(|waiting| *waiting.entry(priority).or_default() += 1);
        let (place, mut waiting) = (Waiting(self, priority), self.waiting.subscribe());
        drop(waiting.wait_for(|waiting| waiting.range(priority + 1..).all(|(_, count)| *count == 0)).await);
        place
    }

    /// Waits until some of `wanted` bytes may go, and says how many.
    async fn allow(&self, wanted: usize) -> usize {
        let mut account = self.account.lock().await;
        let rate = self.rate.load(Relaxed);
        if rate > 0 || account.is_some() {
            self.connection.congestion.limit_rate(rate);
        }
        if rate == 0 {
            *account = None;
            return wanted;
        }
        let time_for = |bytes: u64| Duration::from_secs_f64(bytes as f64 / rate as f64);
        let (sent, now) = (self.connection.quic.stats().udp_tx, Instant::now());
        let sent = sent.bytes + HEADER_BYTES * sent.datagrams;
        let Account { bytes, until } = account.get_or_insert(Account { bytes: sent, until: now });
        // Acks for the other direction count too, but must not stop this one for long.
        let overhead =
            time_for(sent.saturating_sub(*bytes)).min(Duration::from_secs(1) + now.duration_since(*until));
        let start = (*until + overhead).max(now.checked_sub(SLICE).unwrap_or(now));
        let allowed = wanted.min(((rate as f64 * SLICE.as_secs_f64()) as usize).max(LEAST_SLICE_BYTES));
        (*bytes, *until) = (sent.max(*bytes) + allowed as u64, start + time_for(allowed as u64));
        sleep_until(start).await;
        allowed
    }
}
