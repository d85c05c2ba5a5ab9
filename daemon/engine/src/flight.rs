//! How much may be in flight. What is in flight is in memory at both ends, so a hub shares one budget
//! among the peers that are busy, in each direction.

const BUDGET: u64 = 32 << 20;
pub(crate) const LEAST_SHARE: u64 = 256 << 10;
/// Fills 100 Mbit/s at a round trip of 600 ms.
pub(crate) const MOST_SHARE: u64 = 8 << 20;

/// The bytes for one outbox.
pub(crate) fn share(busy_peers: usize) -> u64 {
    (BUDGET / busy_peers.max(1) as u64).clamp(LEAST_SHARE, MOST_SHARE)
}
