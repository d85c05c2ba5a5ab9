//! Consecutive commits as bytes: a head, their changes, and a checksum.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::{Epoch, Position, Result};
use crate::{FORMAT, StoreError, changes};

const HEAD_BYTES: usize = 50;
/// A change to this "table" has bodies as its value, and their offset in the commit log as its key.
pub(super) const BODIES: usize = u8::MAX as usize;

/// What a replica is given in one transaction.
#[derive(Debug)]
pub struct Batch {
    /// The commit before its first.
    pub after: Position,
    /// If this is the same, it has no commits, and the replica is only to check the epoch.
    pub last: Position,
    /// About how large an image of the store would be now.
    pub image_bytes: u64,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Head {
    /// Its bodies may then be in segments that had messages before.
    pub(super) follows_checkpoint: bool,
    pub(super) after: Position,
    pub(super) last: Position,
}

/// The changes of a batch that is being made.
#[derive(Debug)]
pub(super) struct Writer(Vec<u8>);

impl Default for Writer {
    fn default() -> Self {
        Self(vec![0; HEAD_BYTES])
    }
}

impl Writer {
    pub(super) fn length(&self) -> usize {
        self.0.len()
    }

    pub(super) fn add_bodies(&mut self, offset: u64, bytes: &[u8]) {
        self.add_row((BODIES, &offset.to_be_bytes(), Some(bytes)));
    }

    pub(super) fn add_row(&mut self, change: changes::Change<'_>) {
        changes::encode(&mut self.0, change);
    }

    pub(super) fn add_encoded_rows(&mut self, rows: &[u8]) {
        self.0.extend_from_slice(rows);
    }

    pub(super) fn finish(mut self, head: Head) -> Vec<u8> {
        let mut fields = &mut self.0[..HEAD_BYTES];
        fields.put_slice(&[FORMAT as u8, head.follows_checkpoint.into()]);
        for Position { epoch, commit } in [head.after, head.last] {
            [epoch.number, epoch.id, commit].into_iter().for_each(|field| fields.put_u64(field));
        }
        self.0.put_u64(xxh3_64(&self.0));
        self.0
    }
}

/// Gives the head and the changes.
pub(super) fn parse(bytes: &[u8]) -> Result<(Head, &[u8])> {
    let whole = bytes.split_last_chunk().filter(|(rest, sum)| xxh3_64(rest) == u64::from_be_bytes(**sum));
    let (mut fields, changes) = whole
        .and_then(|(rest, _)| rest.split_at_checked(HEAD_BYTES))
        .ok_or_else(|| StoreError::Replica("a commit in the database fails its checksum".into()))?;
    let (format, follows_checkpoint) = (fields.get_u8().into(), fields.get_u8() != 0);
    if format > FORMAT {
        return Err(StoreError::Format(format));
    }
    let [after, last] = [(); 2].map(|()| Position {
        epoch: Epoch { number: fields.get_u64(), id: fields.get_u64() },
        commit: fields.get_u64(),
    });
    Ok((Head { follows_checkpoint, after, last }, changes))
}

#[test]
fn a_batch_with_any_flipped_bit_or_cut_short_is_refused() {
    let last = Position { epoch: Epoch { number: 1, id: 2 }, commit: 3 };
    let mut writer = Writer::default();
    writer.add_bodies(1 << 20, b"2 apples");
    let bytes = writer.finish(Head { follows_checkpoint: true, after: Position::default(), last });
    let (head, changes) = parse(&bytes).unwrap();
    assert_eq!((head.follows_checkpoint, head.last, changes::parse(changes).count()), (true, last, 1));
    for bit in 0..8 * bytes.len() {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(parse(&damaged).is_err() && parse(&bytes[..bit / 8]).is_err());
    }
}
