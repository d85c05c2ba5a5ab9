//! The bodies that formats 1 and 2 kept in redb: a blob for each run, cut into pieces that each just fill a page.

use std::ops::{Bound, ControlFlow, Range};

use bytes::Bytes;

use crate::{
    StoreError, Txn,
    records::{BlobId, Run},
    row::{PAGE, ROW_OVERHEAD},
    tables::{BLOB_USERS, PIECES},
};

type Result<T> = std::result::Result<T, StoreError>;

/// What a piece's key and redb take of its page.
const PIECE_OVERHEAD: usize = 16 + ROW_OVERHEAD;
const PIECE_BYTES: usize = (64 << 10) - PIECE_OVERHEAD;

/// One more run uses it.
pub(crate) fn share_blob(txn: &mut Txn<'_>, blob: BlobId) -> Result<()> {
    let users = txn.get(BLOB_USERS, &blob)?.unwrap_or(1);
    txn.put(BLOB_USERS, &blob, &(users + 1))
}

/// A blob goes with the last run that uses it.
pub(crate) fn release_blob(txn: &mut Txn<'_>, run: &Run) -> Result<()> {
    match txn.get(BLOB_USERS, &run.blob)? {
        Some(users @ 3..) => txn.put(BLOB_USERS, &run.blob, &(users - 1)),
        Some(_) => txn.remove(BLOB_USERS, &run.blob),
        None => pieces(run.blob_part().blob_size as usize)
            .try_for_each(|piece| txn.remove(PIECES, &(run.blob, piece.end as u64))),
    }
}

/// A piece that is missing or of the wrong size reads as zeros, which fail the messages' checksums.
pub(crate) fn read_blob(txn: &mut Txn<'_>, blob: BlobId, wanted: Range<u64>) -> Result<Bytes> {
    let length = (wanted.end - wanted.start) as usize;
    let mut bytes = Vec::with_capacity(length);
    if length > 0 {
        let keys = (Bound::Excluded((blob, wanted.start)), Bound::Included((blob, u64::MAX)));
        txn.visit_raw(PIECES, keys, |(_, end), piece| {
            let start = end.saturating_sub(piece.len() as u64);
            let (from, to) = (start.max(wanted.start), end.min(wanted.end));
            if from < to {
                bytes.resize((from - wanted.start) as usize, 0);
                bytes.extend_from_slice(&piece[(from - start) as usize..(to - start) as usize]);
            }
            if end < wanted.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    bytes.resize(length, 0);
    Ok(bytes.into())
}

/// How a blob of this size is cut. It is part of the format, since removal finds pieces by it.
fn pieces(size: usize) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = (size - start).min(PIECE_BYTES);
        let page = (rest + PIECE_OVERHEAD).next_power_of_two();
        let waste = page - PIECE_OVERHEAD - rest;
        let length = if waste < PAGE { rest } else { page / 2 - PIECE_OVERHEAD };
        start += length;
        (length > 0).then_some(start - length..start)
    })
}
