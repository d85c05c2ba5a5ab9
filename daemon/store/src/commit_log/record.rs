//! One record of the commit log: a head, the bodies of new messages, and the changed rows.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::BLOCK;

const COPY_BYTES: usize = 56;
/// A head stands twice, so that a flipped bit cannot hide a record.
pub(super) const HEAD_BYTES: usize = 2 * COPY_BYTES;
/// That of CRC-64/XZ, reflected.
const POLYNOMIAL: u64 = 0xc96c_5795_d787_0f42;

/// A head with no bodies and no rows is a *seal*. It stands at the end of the log until the next record replaces it.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Head {
    pub(super) position: u64,
    /// All before this position was on disk when this was written. So a fault there is damage, and no torn write.
    pub(super) durable: u64,
    pub(super) bodies: Part,
    pub(super) rows: Part,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Part {
    pub(super) length: u64,
    pub(super) checksum: u64,
}

impl Head {
    pub(super) fn is_seal(&self) -> bool {
        self.bodies.length == 0 && self.rows.length == 0
    }

    pub(super) fn bodies_start(&self) -> u64 {
        self.position + HEAD_BYTES as u64
    }

    pub(super) fn rows_start(&self) -> u64 {
        self.bodies_start() + self.bodies.length
    }

    /// A record has whole blocks to itself, so that no write disturbs one that is on disk already.
    pub(super) fn end(&self) -> u64 {
        (self.rows_start() + self.rows.length).next_multiple_of(BLOCK)
    }

    pub(super) fn to_bytes(self, epoch: u64) -> [u8; HEAD_BYTES] {
        let Self { position, durable, bodies, rows } = self;
        let mut bytes = [0; HEAD_BYTES];
        let mut fields = &mut bytes[8..];
        for field in [position, durable, bodies.length, bodies.checksum, rows.length, rows.checksum] {
            fields.put_u64(field);
        }
        let checksum = xxh3_64_with_seed(&bytes[8..COPY_BYTES], epoch);
        bytes[..8].copy_from_slice(&checksum.to_be_bytes());
        bytes.copy_within(..COPY_BYTES, COPY_BYTES);
        bytes
    }

    /// The head at the start of `bytes`, if there is one of this epoch and for this position.
    pub(super) fn parse(bytes: &[u8], epoch: u64, position: u64) -> Option<Self> {
        bytes.chunks_exact(COPY_BYTES).take(2).find_map(|mut copy| {
            (copy.get_u64() == xxh3_64_with_seed(copy, epoch) && copy.get_u64() == position).then(|| {
                let durable = copy.get_u64();
                let [bodies, rows] =
                    [(); 2].map(|()| Part { length: copy.get_u64(), checksum: copy.get_u64() });
                Self { position, durable, bodies, rows }
            })
        })
    }
}

impl Part {
    pub(super) fn of(bytes: &[u8]) -> Self {
        let mut digest = crc64fast::Digest::new();
        digest.write(bytes);
        Self { length: bytes.len() as u64, checksum: digest.sum64() }
    }

    /// The one bit whose flip would give these bytes the checksum `found`. Bytes that differ in more give such a
    /// checksum by a chance of less than one in a billion.
    pub(super) fn flipped_bit(self, found: u64) -> Option<u64> {
        // A CRC is linear, so the difference depends only on how far the bit is from the end.
        let mut difference = 1;
        (0..8 * self.length).rev().find(|_| {
            difference = (difference >> 1) ^ if difference & 1 == 1 { POLYNOMIAL } else { 0 };
            difference == self.checksum ^ found
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_is_found_and_no_pair_is_taken_for_one() {
        let bytes: Vec<u8> = (0..=255).collect();
        let written = Part::of(&bytes);
        for bit in 0..8 * bytes.len() {
            let mut found = bytes.clone();
            found[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(written.flipped_bit(Part::of(&found).checksum), Some(bit as u64));
            found[(bit / 8 + 100) % 256] ^= 1;
            assert_eq!(written.flipped_bit(Part::of(&found).checksum), None);
        }
    }
}
