//! Small frames as differences from recent ones. Most of a frame is its queue and context, which repeat.
//!
//! A patch is three bytes and then new bytes. The three say which recent frame it starts from, and how much
//! of that frame's start and of its end it keeps.

use std::collections::VecDeque;

/// Larger frames would gain too little.
pub(super) const LARGEST_FRAME: usize = 4096;
const RECENT_FRAMES: usize = 16;
/// So much of the start of each is remembered. For a longer one, its end is not.
const REMEMBERED_BYTES: usize = 128;
pub(super) const HEADER_BYTES: usize = 3;

/// The last frames that went as patches on one stream, newest first. Both ends keep the same.
#[derive(Default)]
pub(super) struct History(VecDeque<Vec<u8>>);

impl History {
    pub(super) fn diff(&mut self, frame: &[u8]) -> Vec<u8> {
        let shared = |(nth, old): (usize, &Vec<u8>)| {
            let start = old.iter().zip(frame).take_while(|(one, other)| one == other).count();
            let ends = old[start..].iter().rev().zip(frame[start..].iter().rev());
            (nth, start, ends.take_while(|(one, other)| one == other).count())
        };
        let best = self.0.iter().enumerate().map(shared).max_by_key(|(_, start, end)| start + end);
        let (nth, start, end) = best.unwrap_or_default();
        self.remember(frame);
        [&[nth as u8, start as u8, end as u8], &frame[start..frame.len() - end]].concat()
    }

    /// None if the patch is malformed.
    pub(super) fn apply(&mut self, patch: &[u8]) -> Option<Vec<u8>> {
        let (header, new) = patch.split_first_chunk::<HEADER_BYTES>()?;
        let [nth, start, end] = header.map(usize::from);
        let old = self.0.get(nth).map_or(&[][..], Vec::as_slice);
        let frame = [old.get(..start)?, new, &old[old.len().checked_sub(end)?..]].concat();
        self.remember(&frame);
        Some(frame)
    }

    fn remember(&mut self, frame: &[u8]) {
        self.0.truncate(RECENT_FRAMES - 1);
        self.0.push_front(frame[..frame.len().min(REMEMBERED_BYTES)].to_vec());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_run_of_frames_comes_back_as_it_was() {
        let (mut sender, mut receiver, mut random) =
            (History::default(), History::default(), fastrand::Rng::with_seed(1));
        for _ in 0..20_000 {
            // Few values, so that frames share starts and ends of every length.
            let rarity = random.u32(1..200);
            let frame: Vec<u8> =
                (0..random.usize(..300)).map(|_| (random.u32(..rarity) == 0).into()).collect();
            assert_eq!(receiver.apply(&sender.diff(&frame)), Some(frame));
        }
    }

    #[test]
    fn a_frame_like_a_recent_one_costs_only_its_difference() {
        let mut history = History::default();
        for frame in ["orders: 17 are acked", "something else", "prices: none are acked"] {
            history.diff(frame.as_bytes());
        }
        assert_eq!(history.diff(b"orders: 18 are acked"), b"\x02\x09\x0a8");
    }

    #[test]
    fn a_patch_that_reaches_beyond_its_history_is_refused() {
        for patch in [&b""[..], b"\0\0", b"\0\x04\0", b"\0\0\x04", b"\x01\x01\0"] {
            let mut history = History::default();
            history.apply(b"\0\0\0abc").unwrap();
            assert_eq!(history.apply(patch), None, "{patch:?}");
        }
    }
}
