//! Frames in Zstandard, where that makes them smaller.

use std::{cell::RefCell, io};

use zstd::bulk::{Compressor, Decompressor};

/// The fastest of the ordinary levels.
const LEVEL: i32 = 1;
/// A frame smaller than this has too little to repeat.
const LEAST_BYTES: usize = 300;
/// After each failure, twice as many frames go untried, up to this.
const MOST_UNTRIED: u32 = 64;

// One of each for a thread, because a hub has thousands of streams.
thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) };
    static DECOMPRESSOR: RefCell<Option<Decompressor<'static>>> = const { RefCell::new(None) };
}

/// Compresses the frames of one stream, and wastes little time on those that will not shrink.
#[derive(Default)]
pub(super) struct Packer {
    untried: u32,
    to_skip: u32,
}

impl Packer {
    /// None unless it saves a tenth.
    pub(super) fn pack(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        if frame.len() < LEAST_BYTES {
            return None;
        }
        if let Some(fewer) = self.to_skip.checked_sub(1) {
            self.to_skip = fewer;
            return None;
        }
        let mut packed = Vec::with_capacity(frame.len() - frame.len() / 10);
        // It fails if the result does not fit.
        let has_shrunk = COMPRESSOR.with_borrow_mut(|compressor| {
            if compressor.is_none() {
                *compressor = Compressor::new(LEVEL).ok();
            }
            compressor
                .as_mut()
                .is_some_and(|compressor| compressor.compress_to_buffer(frame, &mut packed).is_ok())
        });
        self.untried = if has_shrunk { 0 } else { (2 * self.untried).clamp(1, MOST_UNTRIED) };
        self.to_skip = self.untried;
        has_shrunk.then_some(packed)
    }
}

/// Never makes more than `length` bytes, and fails unless it makes just so many.
pub(super) fn unpack(packed: &[u8], length: usize) -> io::Result<Vec<u8>> {
    let mut frame = Vec::with_capacity(length);
    DECOMPRESSOR.with_borrow_mut(|decompressor| {
        let decompressor = match decompressor {
            Some(made) => made,
            None => decompressor.insert(Decompressor::new()?),
        };
        decompressor.decompress_to_buffer(packed, &mut frame)
    })?;
    if frame.len() == length { Ok(frame) } else { Err(io::Error::other("it is shorter than it says")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_unpacks_only_to_the_length_that_it_declares() {
        let frame = b"2 apples ".repeat(100_000);
        let packed = Packer::default().pack(&frame).unwrap();
        assert_eq!(unpack(&packed, frame.len()).unwrap(), frame);
        for wrong in [0, 1000, frame.len() - 1, frame.len() + 1] {
            assert!(unpack(&packed, wrong).is_err(), "{wrong}");
        }
        assert!(unpack(&packed[..packed.len() - 1], frame.len()).is_err());
    }

    #[test]
    fn random_frames_are_seldom_tried_and_compression_resumes_after_them() {
        let (mut packer, mut random, text) = (Packer::default(), vec![0; 1000], vec![b'x'; 1000]);
        fastrand::fill(&mut random);
        let tried =
            (0..1000).filter(|_| packer.pack(&random).is_none() && packer.to_skip == packer.untried).count();
        assert!((15..25).contains(&tried), "{tried}");
        assert!((0..=MOST_UNTRIED).any(|_| packer.pack(&text).is_some()));
        assert!(packer.pack(&text).is_some());
    }
}
