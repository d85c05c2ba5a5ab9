//! Noticing that a link has died. Keep-alives are too rare for that, so it looks at whether what has been
//! sent is answered.

use std::time::Duration;

use quinn::{ConnectionStats, FrameStats};

use super::probe::DROPS_LARGE_PACKETS;

/// After taking this many bytes, a node checks that the silence which follows is not a broken link.
const BURST_BYTES: u64 = 8 << 10;
/// Larger packets than any that gets through are lost in so many ticks, and in all so many.
const LOSING_TICKS: u32 = 3;
const LOSING_PACKETS: u64 = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Sound,
    /// It is time to send something that the peer must answer.
    Ping,
    /// It is time to look for another way.
    Doubt(&'static str),
    Dead(&'static str),
}

/// It counts ticks and reads no clock, so that a node which was frozen does not blame its peers.
pub(super) struct Watchdog {
    idle_timeout: Duration,
    last: ConnectionStats,
    /// For how long something has gone unanswered.
    unanswered: Option<Duration>,
    /// The bytes that have come since the link was last quiet.
    burst: u64,
    losses: Losses,
}

/// Since the last packet that got through and was about as large as the lost ones.
#[derive(Default)]
struct Losses {
    ticks: u32,
    packets: u64,
    bytes: u64,
}

impl Watchdog {
    pub(super) fn new(idle_timeout: Duration, stats: ConnectionStats) -> Self {
        Self { idle_timeout, last: stats, unanswered: None, burst: 0, losses: Losses::default() }
    }

    pub(super) fn tick_length(idle_timeout: Duration) -> Duration {
        (idle_timeout / 10).min(Duration::from_secs(1))
    }

    /// `largest_acked` is the size of a packet, since the last tick.
    pub(super) fn tick(&mut self, stats: ConnectionStats, largest_acked: u64) -> Verdict {
        let last = std::mem::replace(&mut self.last, stats);
        let asking = |frames: FrameStats| frames.stream + frames.ping + frames.immediate_ack;
        let has_heard =
            asking(stats.frame_rx) + stats.frame_rx.acks > asking(last.frame_rx) + last.frame_rx.acks;
        let has_asked = asking(stats.frame_tx) > asking(last.frame_tx);
        let tick = Self::tick_length(self.idle_timeout);
        self.unanswered = match self.unanswered {
            _ if has_heard => None,
            Some(waited) => Some(waited + tick),
            None => has_asked.then_some(tick),
        };
        self.burst += stats.udp_rx.bytes - last.udp_rx.bytes;
        let had_burst = !has_heard && std::mem::take(&mut self.burst) >= BURST_BYTES;

        let Losses { ticks, packets, bytes } = &mut self.losses;
        *ticks += u32::from(stats.path.lost_packets > last.path.lost_packets);
        *packets += stats.path.lost_packets - last.path.lost_packets;
        *bytes += stats.path.lost_bytes - last.path.lost_bytes;
        if *bytes <= *packets * (largest_acked + 200) {
            self.losses = Losses::default();
        }

        // On a very slow link an answer can take longer than the time-out.
        let limit = self.idle_timeout.max(10 * stats.path.rtt);
        match self.unanswered.unwrap_or_default() {
            _ if self.losses.ticks >= LOSING_TICKS && self.losses.packets >= LOSING_PACKETS => {
                Verdict::Dead(DROPS_LARGE_PACKETS)
            }
            waited if waited >= limit => Verdict::Dead("the peer fell silent"),
            waited if waited >= limit * 3 / 10 => Verdict::Doubt("the peer does not answer"),
            _ if self.losses.ticks > LOSING_TICKS => Verdict::Doubt(DROPS_LARGE_PACKETS),
            _ if had_burst => Verdict::Ping,
            _ => Verdict::Sound,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts of so many seconds, in each of which `step` happens and gives the largest acked size.
    fn watch(seconds: u32, step: impl Fn(u32, &mut ConnectionStats) -> u64) -> Vec<Verdict> {
        let mut stats = ConnectionStats::default();
        let mut watchdog = Watchdog::new(Duration::from_secs(10), stats);
        let tick = |second| {
            let largest_acked = step(second, &mut stats);
            watchdog.tick(stats, largest_acked)
        };
        (1..=seconds).map(tick).collect()
    }

    #[test]
    fn a_frame_that_is_never_answered_ends_the_link_after_the_time_out() {
        let verdicts = watch(30, |second, stats| {
            stats.frame_tx.stream += u64::from(second == 21);
            0
        });
        assert_eq!(verdicts[..22], [Verdict::Sound; 22]);
        assert_eq!(verdicts[22..29], [Verdict::Doubt("the peer does not answer"); 7]);
        assert_eq!(verdicts[29], Verdict::Dead("the peer fell silent"));
    }

    #[test]
    fn silence_after_a_burst_is_checked_once_and_after_a_lone_message_not_at_all() {
        for (bytes, pings) in [(100_000, 1), (500, 0)] {
            let verdicts = watch(9, |second, stats| {
                stats.frame_rx.stream += u64::from(second == 1);
                stats.udp_rx.bytes += if second == 1 { bytes } else { 0 };
                0
            });
            assert_eq!(verdicts.iter().filter(|verdict| **verdict == Verdict::Ping).count(), pings);
        }
    }

    #[test]
    fn loss_is_blamed_on_size_only_if_no_packet_as_large_gets_through() {
        for (largest_acked, verdict) in [(40, Verdict::Dead(DROPS_LARGE_PACKETS)), (1452, Verdict::Sound)] {
            let verdicts = watch(3, |_, stats| {
                stats.frame_rx.acks += 1;
                stats.path.lost_packets += 50;
                stats.path.lost_bytes += 50 * 1452;
                largest_acked
            });
            assert_eq!(verdicts, [Verdict::Sound, Verdict::Sound, verdict]);
        }
    }
}
