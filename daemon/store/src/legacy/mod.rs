//! Reading what earlier formats have written, and this release no longer does.

pub(crate) mod journal;
pub(crate) mod pieces;
