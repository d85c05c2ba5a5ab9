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
    /// redb keeps the pages that it frees, and the volume counts them as used. They are free space all the
    /// same. But redb may choose fresh pages first, so half of the reserve must be truly free.
    pub(crate) fn free_space(&self, disk: Disk) -> u64 {
        let is_tight = self.margins(disk).any(|(free, reserve)| free < reserve / 2);
        if is_tight { 0 } else { self.free_space_with_freed_pages(disk) }
    }

    /// The part of that which one commit may take: it must fit even if redb reuses no page at all. A commit
    /// that failed would leave its pages on the disk, and perhaps none for the next start.
    pub(crate) fn free_space_in_one_commit(&self, disk: Disk) -> u64 {
        self.free_space(disk).min(disk.available().saturating_sub(self.settings.limits.least_reserve / 2))
    }

    /// Whether messages are being refused, if there is this much free space.
    pub(crate) fn is_disk_full(&self, free: u64, now: Time) -> bool {
        free == 0
            || self.lacked_space.is_some_and(|(bytes, since)| free < bytes && now.since(since) < FULL_FOR)
    }

    pub(crate) fn note_lack_of_space(&mut self, bytes: u64, now: Time) {
        self.lacked_space = Some((bytes, now));
    }

    /// Whether a request may be refused that would fit, if only the store gave its freed pages back to the volume.
    pub(crate) fn should_shrink(&self, disk: Disk, now: Time) -> bool {
        let live = self.record.live_bytes;
        let mostly_empty =
            live <= SHRINK_LIVE_BYTES && disk.store > 2 * live + self.settings.limits.least_reserve;
        let (free, free_after) =
            (self.free_space_in_one_commit(disk), self.free_space_with_freed_pages(disk));
        let largest_request = self.settings.max_message_size.max(limits::BATCH_BYTES as u64);
        let is_cramped = free < largest_request.min(free_after / 2) || self.is_disk_full(free, now);
        mostly_empty && is_cramped && free_after > 0
    }

    fn free_space_with_freed_pages(&self, disk: Disk) -> u64 {
        let freed = disk.store.saturating_sub(self.record.live_bytes);
        self.margins(disk)
            .map(|(free, reserve)| free.saturating_add(freed).saturating_sub(reserve))
            .min()
            .unwrap_or(0)
    }

    /// What is free under each limit, and how much of that is to stay free. `min_free_disk` is not
    /// taken from a quota, which may be smaller. What is left under a quota includes the ballast.
    fn margins(&self, disk: Disk) -> impl Iterator<Item = (u64, u64)> {
        let least = self.settings.limits.least_reserve;
        let quota = disk.under_quota.map(|left| (left, 2 * least));
        quota.into_iter().chain([(disk.free, self.settings.min_free_disk.max(least))])
    }
}
