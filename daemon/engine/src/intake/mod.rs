//! Taking messages from producers, telling repeats from new ones, and saying what became of each.

mod keys;
pub(crate) mod producers;
mod receipts;
mod send;

pub(crate) use keys::{Evidence, Keys, NewKeys, OpenBarriers, digest};
pub(crate) use receipts::{Receipts, receipt};
pub(crate) use send::Intake;
