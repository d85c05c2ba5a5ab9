//! Small frames as differences from recent ones. Most of a frame is its queue and context, which repeat.
//!
//! A patch starts with a byte that says which recent frame it starts from, and how many edits follow. An edit
//! keeps some bytes of that frame and replaces the next few. What follows the last edit ends the frame.

use std::collections::VecDeque;

/// Larger frames would gain too little.
pub(super) const LARGEST_FRAME: usize = 4096;
const RECENT_FRAMES: usize = 16;
/// So much of the start of each is remembered. For a longer one, its end is not.
const REMEMBERED_BYTES: usize = 128;
/// An edit is one byte: five bits for what it keeps, and three for what it replaces.
const MOST_KEPT: usize = 31;
const MOST_REPLACED: usize = 7;
const MOST_EDITS: usize = 15;

/// The last frames that went as patches on one stream, newest first. Both ends keep the same.
#[derive(Default)]
pub(super) struct History(VecDeque<Vec<u8>>);

impl History {
    pub(super) fn diff(&mut self, frame: &[u8]) -> Vec<u8> {
        let each = self.0.iter().enumerate().map(|(nth, old)| (nth, edits(old, frame)));
        let (nth, (_, edits)) = each.max_by_key(|(_, (saved, _))| *saved).unwrap_or_default();
        self.remember(frame);
        let (mut patch, mut rest) = (vec![(nth << 4 | edits.len()) as u8], frame);
        for (kept, replaced) in edits {
            patch.push((kept << 3 | replaced) as u8);
            patch.extend(&rest[kept..kept + replaced]);
            rest = &rest[kept + replaced..];
        }
        [&patch, rest].concat()
    }

    /// None if the patch is malformed.
    pub(super) fn apply(&mut self, mut patch: &[u8]) -> Option<Vec<u8>> {
        let header = usize::from(*patch.split_off_first()?);
        let (old, mut frame) = (self.0.get(header >> 4).map_or(&[][..], Vec::as_slice), Vec::new());
        for _ in 0..header & MOST_EDITS {
            let edit = usize::from(*patch.split_off_first()?);
            frame.extend(old.get(frame.len()..frame.len() + (edit >> 3))?);
            frame.extend(patch.split_off(..edit & MOST_REPLACED)?);
        }
        frame.extend(patch);
        self.remember(&frame);
        Some(frame)
    }

    fn remember(&mut self, frame: &[u8]) {
        self.0.truncate(RECENT_FRAMES - 1);
        self.0.push_front(frame[..frame.len().min(REMEMBERED_BYTES)].to_vec());
    }
}

/// The bytes that a patch from `old` would save, and its edits.
fn edits(old: &[u8], frame: &[u8]) -> (usize, Vec<(usize, usize)>) {
    let end = old.len().min(frame.len());
    let run = |from: usize, most: usize, is_same: bool| {
        (from..end.min(from + most)).take_while(|at| (old[*at] == frame[*at]) == is_same).count()
    };
    let (mut edits, mut at, mut all_kept, mut best) = (Vec::new(), 0, 0, (0, 0));
    while at < end && edits.len() < MOST_EDITS {
        let kept = run(at, MOST_KEPT, true);
        let replaced = run(at + kept, MOST_REPLACED, false);
        edits.push((kept, replaced));
        (at, all_kept) = (at + kept + replaced, all_kept + kept);
        if all_kept > best.0 + edits.len() {
            best = (all_kept - edits.len(), edits.len());
        }
    }
    edits.truncate(best.1);
    (best.0, edits)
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
        assert_eq!(history.diff(b"orders: 18 are acked"), [2 << 4 | 2, 9 << 3 | 1, b'8', 10 << 3]);
    }

    #[test]
    fn a_patch_that_reaches_beyond_its_history_is_refused() {
        for patch in [&[][..], &[1], &[1, 4 << 3], &[1, 2, 0], &[1 << 4 | 1, 1 << 3]] {
            let mut history = History::default();
            history.apply(b"\0abc").unwrap();
            assert_eq!(history.apply(patch), None, "{patch:?}");
        }
    }
}
