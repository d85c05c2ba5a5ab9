//! The bytes of a run's messages: storing, reading, sharing, releasing and moving them.

use std::ops::Range;

use bytes::Bytes;

use super::{
    StoreError, Txn,
    legacy::pieces,
    records::{Extent, Run},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// `bytes` are those of the messages that the run has left.
pub(super) fn store(txn: &mut Txn<'_>, run: &mut Run, bytes: &[u8]) -> Result {
    let positions = txn.commit_log.add_bodies(bytes)?;
    run.move_to(txn.commit_log.keep_bodies(&[positions])?);
    Ok(())
}

/// Exactly as many bytes as those messages should have.
pub(super) fn read(txn: &mut Txn<'_>, run: &Run, indices: Range<u64>) -> Result<Bytes> {
    if run.is_in_blob() {
        return pieces::read_blob(txn, run.blob, run.place(indices));
    }
    let bytes = txn.commit_log.read(&run.extents_of(indices.clone()))?;
    match bytes.len() as u64 == run.size(indices) {
        true => Ok(bytes),
        false => Err(StoreError::Damaged("a run does not match its place in the commit log".into())),
    }
}

/// For a run that has been cut from another.
pub(super) fn share(txn: &mut Txn<'_>, cut: &Run) -> Result {
    txn.commit_log.note(&cut.extents, true);
    if cut.is_in_blob() { pieces::share_blob(txn, cut.blob) } else { Ok(()) }
}

/// Takes messages out of a run.
pub(super) fn release(txn: &mut Txn<'_>, run: &mut Run, indices: Range<u64>) -> Result {
    txn.commit_log.note(&run.extents_of(indices.clone()), false);
    run.gone.insert(indices);
    if run.is_in_blob() && run.gone.count() >= run.count() { pieces::release_blob(txn, run) } else { Ok(()) }
}

/// Writes what is left of a run anew, at the end of the commit log. Returns how many bytes that is.
pub(super) fn rewrite(txn: &mut Txn<'_>, run: &mut Run) -> Result<u64> {
    let mut bytes = Vec::new();
    for indices in run.remaining().ranges() {
        bytes.extend_from_slice(&read(txn, run, indices)?);
    }
    txn.commit_log.note(&run.live_extents(), false);
    if run.is_in_blob() {
        pieces::release_blob(txn, run)?;
    }
    store(txn, run, &bytes).map(|()| bytes.len() as u64)
}

/// The same for some extents of one message, which may span many segments.
pub(super) fn rewrite_extents(
    txn: &mut Txn<'_>,
    run: &mut Run,
    is_chosen: impl Fn(&Extent) -> bool,
) -> Result<u64> {
    let mut moved = 0;
    for old in std::mem::take(&mut run.extents) {
        if !is_chosen(&old) {
            run.extents.push(old);
            continue;
        }
        let bytes = txn.commit_log.read(&[old])?;
        let positions = txn.commit_log.add_bodies(&bytes)?;
        txn.commit_log.note(&[old], false);
        run.extents.extend(txn.commit_log.keep_bodies(&[positions])?);
        moved += old.length;
    }
    Ok(moved)
}
