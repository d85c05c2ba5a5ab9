//! Single stories on the simulator's machines, for what needs a disk, a snapshot or months of time.

mod alone;
mod costs;
mod deletes;
mod journal;
mod pair;
mod retention;
mod reverts;
