//! Congestion control. quinn's Cubic takes random loss for congestion and moves almost nothing at 5%,
//! and its BBR floods slow links and never notices a rate that falls. So links use a [`Window`] of their
//! own, and quinn paces what that allows.

mod controller;
mod estimate;
mod rounds;
#[cfg(test)]
mod tests;
mod window;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use onceq_common::lock;
use quinn::{AckFrequencyConfig, Connection, TransportConfig};
use tokio::{sync::Notify, time::sleep_until};

/// The size of an ordinary full packet.
const PACKET: f64 = 1450.0;
/// A packet is lost once a later one is acked and it is this many round trips old. So one that is only
/// overtaken is not sent twice.
const LOST_AFTER: f32 = 1.25;
const LONG_QUEUE: Duration = Duration::from_secs(2);
/// Above all that the engine can have unread at one peer, so that bulk never shuts out an Ack.
pub(super) const CONNECTION_WINDOW: u32 = 28 << 20;
/// A stream goes on this far past a lost packet. At 20% loss, the worst of a round's packets is lost
/// five times over. Much more could run into quinn's limit on the gaps in a stream.
const STREAM_WINDOW: u32 = 6 << 20;

/// What one connection's controller shares with the rest of its link. It outlasts a change of path.
pub(super) struct Congestion {
    clock: fn() -> Instant,
    /// When a full window will let a packet through.
    opens_at: Mutex<Option<Instant>>,
    opens_sooner: Notify,
    /// Bytes a second, or 0 for no limit.
    max_rate: AtomicU64,
    largest_acked: AtomicU64,
    /// Whether the last packet to be acked spent [`LONG_QUEUE`] in buffers.
    is_backed_up: AtomicBool,
}

impl Congestion {
    /// Makes it the controller of the one connection that `transport` is for.
    pub(super) fn install(transport: &mut TransportConfig, clock: fn() -> Instant) -> Arc<Self> {
        let (opens_at, opens_sooner, max_rate, largest_acked, is_backed_up) = Default::default();
        let congestion =
            Arc::new(Self { clock, opens_at, opens_sooner, max_rate, largest_acked, is_backed_up });
        let mut acks = AckFrequencyConfig::default();
        // A lone message and its AckAck then need no packet that only acknowledges them.
        acks.ack_eliciting_threshold(2u8.into());
        transport
            .congestion_controller_factory(congestion.clone())
            .ack_frequency_config(Some(acks))
            .initial_rtt(Duration::from_millis(100))
            .packet_threshold(u32::MAX)
            .time_threshold(LOST_AFTER)
            .stream_receive_window(STREAM_WINDOW.into())
            .send_window(CONNECTION_WINDOW.into());
        congestion
    }

    /// Keeps the connection from sending much faster than this, even what has piled up during a stall.
    pub(super) fn limit_rate(&self, bytes_per_second: u64) {
        self.max_rate.store(bytes_per_second, Relaxed);
    }

    /// The size of the largest packet that has been acked since the last call.
    pub(super) fn take_largest_acked(&self) -> u64 {
        self.largest_acked.swap(0, Relaxed)
    }

    /// Whether packets get through, but only after seconds in a queue.
    pub(super) fn is_backed_up(&self) -> bool {
        self.is_backed_up.load(Relaxed)
    }

    /// Has quinn look at a full window again when that opens. By itself it does so only after an ack.
    pub(super) async fn keep_waking(&self, connection: &Connection) -> std::convert::Infallible {
        loop {
            let Some(due) = *lock(&self.opens_at) else {
                self.opens_sooner.notified().await;
                continue;
            };
            tokio::select! {
                () = self.opens_sooner.notified() => {}
                () = sleep_until(due.into()) => {
                    lock(&self.opens_at).take();
                    // This changes nothing, but it wakes the connection.
                    connection.set_send_window(CONNECTION_WINDOW.into());
                }
            }
        }
    }

    fn wake_by(&self, due: Instant) {
        let mut opens_at = lock(&self.opens_at);
        if opens_at.is_none_or(|known| due < known) {
            *opens_at = Some(due);
            self.opens_sooner.notify_one();
        }
    }
}
