//! How much more the disk can take.

use std::time::Duration;

use onceq_api::limits;
use onceq_store::records::Time;

use super::node::Node;
use crate::Disk;

/// Nothing else happens while the store shrinks, so it is done only when there is little to move.
const SHRINK_LIVE_BYTES: u64 = 128 << 20;
/// The disk counts as full for this long after a message has not fitted, unless it would fit by then.
const FULL_FOR: Duration = Duration::from_secs(60);

impl Node {
    /// How many more bytes of messages may be stored. Their rows need disk that is truly free.
    pub(crate) fn free_space(&self, disk: Disk) -> u64 {
        self.margins(disk)
            .map(|(free, reserve)| {
                free.saturating_sub(reserve) + if free < reserve / 2 { 0 } else { self.unreturned }
            })
            .min()
            .unwrap_or(0)
    }

    /// With so little, there might be no disk for a checkpoint that is put off.
    pub(crate) fn is_disk_tight(&self, disk: Disk) -> bool {
        disk.available() < 4 * self.settings.limits.least_reserve
    }

    /// Whether messages are being refused, if there is this much free space.
    pub(crate) fn is_disk_full(&self, free: u64, now: Time) -> bool {
        free == 0
            || self.lacked_space.is_some_and(|(bytes, since)| free < bytes && now.since(since) < FULL_FOR)
    }

    pub(crate) fn note_lack_of_space(&mut self, bytes: u64, now: Time) {
        self.lacked_space = Some((bytes, now));
    }

    /// Whether redb's file is mostly pages that it has freed, and either messages need that disk or it is a great deal.
    pub(crate) fn should_shrink(&self, disk: Disk, now: Time) -> bool {
        let (live, free) = (self.record.live_bytes, self.free_space(disk));
        let freed = disk.database.saturating_sub(live);
        let mostly_empty = live <= SHRINK_LIVE_BYTES && freed > live + self.settings.limits.least_reserve;
        let largest_request = self.settings.max_message_size.max(limits::BATCH_BYTES as u64);
        let is_cramped = free < largest_request.min(freed) || self.is_disk_full(free, now);
        mostly_empty && (is_cramped || freed > 4 * live + SHRINK_LIVE_BYTES)
    }

    /// What is free under each limit, and how much of that is to stay free. `min_free_disk` is not
    /// taken from a quota, which may be smaller. What is left under a quota includes the ballast.
    fn margins(&self, disk: Disk) -> impl Iterator<Item = (u64, u64)> {
        let least = self.settings.limits.least_reserve;
        let quota = disk.under_quota.map(|left| (left, 2 * least));
        quota.into_iter().chain([(disk.free, self.settings.min_free_disk.max(least))])
    }
}
