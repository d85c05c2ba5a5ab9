//! The bytes of a run's messages: storing, reading, sharing, releasing and moving them.

use std::{collections::HashMap, ops::Range};

use bytes::Bytes;

use super::{
    StoreError, Txn,
    legacy::pieces,
    records::{Extent, LogId, Run},
    tables::RUNS,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// How many shared runs a copy of a store keeps track of. Any more are copied once for each queue.
const MOST_ORIGINALS: usize = 1 << 18;

/// While a store is copied: the first run that was seen with each set of shared bytes.
#[derive(Default)]
pub(super) struct Originals(HashMap<Vec<(u64, u64)>, (LogId, u64)>);

impl Originals {
    /// The key of an earlier run that has just the same bytes left.
    pub(super) fn twin_of(&mut self, key: (LogId, u64), run: &Run) -> Option<(LogId, u64)> {
        if !run.is_shared {
            return None;
        }
        let place = run.live_extents().iter().map(|extent| (extent.offset, extent.length)).collect();
        let twin = self.0.get(&place).copied();
        if twin.is_none() && self.0.len() < MOST_ORIGINALS {
            self.0.insert(place, key);
        }
        twin
    }
}

/// In place of [`store`], for a run whose twin has been stored.
pub(super) fn store_as_twin(txn: &mut Txn<'_>, run: &mut Run, twin: (LogId, u64)) -> Result {
    let size = |run: &Run| run.live_extents().iter().map(|extent| extent.length).sum::<u64>();
    let twin = txn.get(RUNS, &twin)?.filter(|twin| size(twin) == size(run));
    run.move_to(
        twin.ok_or_else(|| StoreError::Damaged("a run has lost the twin whose bytes it shares".into()))?
            .live_extents(),
    );
    share(txn, run)
}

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
