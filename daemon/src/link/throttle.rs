//! A peer's `max_rate`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use quinn::{Connection, SendStream, WriteError};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};

use super::congestion;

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
}

struct Account {
    /// The bytes that have been paid for, and when that is done.
    bytes: u64,
    until: Instant,
}

impl Throttle {
    pub(super) fn new(connection: Connection, rate: Arc<AtomicU64>) -> Self {
        Self { connection, rate, account: Mutex::default() }
    }

    pub(super) async fn write(&self, stream: &mut SendStream, mut bytes: Bytes) -> Result<(), WriteError> {
        while !bytes.is_empty() {
            let allowed = self.allow(bytes.len()).await;
            stream.write_chunk(bytes.split_to(allowed)).await?;
        }
        Ok(())
    }

    /// Waits until some of `wanted` bytes may go, and says how many.
    async fn allow(&self, wanted: usize) -> usize {
        let mut account = self.account.lock().await;
        let rate = self.rate.load(Relaxed);
        if rate > 0 || account.is_some() {
            congestion::limit_rate(&self.connection, rate);
        }
        if rate == 0 {
            *account = None;
            return wanted;
        }
        let time_for = |bytes: u64| Duration::from_secs_f64(bytes as f64 / rate as f64);
        let (sent, now) = (self.connection.stats().udp_tx, Instant::now());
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
