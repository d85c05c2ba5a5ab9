//! How much more the disk can take.

use std::time::Duration;

use onceq_api::{Code, Problem, limits, units::format_size};
use onceq_store::records::Time;

use super::{Disk, state::State, turn::Turn};

/// Nothing else happens while the store shrinks, so it is done only when there is little to move.
const SHRINK_LIVE_BYTES: u64 = 128 << 20;
/// The disk counts as full for this long after a message has not fitted, unless it would fit by then.
const FULL_FOR: Duration = Duration::from_secs(60);

impl State {
    /// redb keeps the pages that it frees, and the volume counts them as used. They are room all the
    /// same. But redb may choose fresh pages first, so half of the reserve must be truly free.
    pub(super) fn room(&self, disk: Disk) -> u64 {
        let is_tight = self.margins(disk).any(|(free, reserve)| free < reserve / 2);
        if is_tight { 0 } else { self.room_with_freed_pages(disk) }
    }

    /// The part of that which one commit may take: it must fit even if redb reuses no page at all. A commit
    /// that failed would leave its pages on the disk, and perhaps none for the next start.
    pub(super) fn room_in_one_commit(&self, disk: Disk) -> u64 {
        self.room(disk).min(disk.available().saturating_sub(self.settings.limits.least_reserve / 2))
    }

    /// Whether messages are being refused, if there is this much room.
    pub(super) fn is_disk_full(&self, room: u64, now: Time) -> bool {
        room == 0
            || self.lacked_room.is_some_and(|(bytes, since)| room < bytes && now.since(since) < FULL_FOR)
    }

    /// Whether a request may be refused that would fit, if only the store gave its freed pages back to the volume.
    pub(super) fn should_shrink(&self, disk: Disk, now: Time) -> bool {
        let live = self.node.live_bytes;
        let mostly_empty =
            live <= SHRINK_LIVE_BYTES && disk.store > 2 * live + self.settings.limits.least_reserve;
        let (room, room_after) = (self.room_in_one_commit(disk), self.room_with_freed_pages(disk));
        let largest_request = self.settings.max_message_size.max(limits::BATCH_BYTES as u64);
        let is_cramped = room < largest_request.min(room_after / 2) || self.is_disk_full(room, now);
        mostly_empty && is_cramped && room_after > 0
    }

    fn room_with_freed_pages(&self, disk: Disk) -> u64 {
        let freed = disk.store.saturating_sub(self.node.live_bytes);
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

impl Turn<'_, '_> {
    pub(super) fn note_lack_of_room(&mut self, bytes: u64) {
        self.state.lacked_room = Some((bytes, self.now.time));
    }

    pub(super) fn refuse_for_room(&mut self, bytes: u64) -> Problem {
        self.note_lack_of_room(bytes);
        let cause = match self.disk.under_quota {
            Some(_) => "it has reached a quota, or some other limit that its volume does not show".into(),
            None => format!("limits.min_free_disk is {}", format_size(self.state.settings.min_free_disk)),
        };
        let detail = format!(
            "the node's disk is nearly full ({cause}); consume messages or free some disk, then try again"
        );
        Problem::new(Code::DiskFull, detail)
    }
}
