//! Single stories on the simulator's machines, for what needs a disk, a snapshot or months of time.

mod alone;
mod commit_log;
mod costs;
mod deletes;
mod flipped_bits;
mod handover;
pub(crate) mod pair;
mod retention;
mod reverts;
mod sessions;
