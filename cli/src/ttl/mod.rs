//! Choosing a ttl: `onceq plan` computes what a link loses, and `onceq simulate` tries it.
//!
//! Both follow Rafael Schloming's "Reliability" (2007), and neither needs a node.

mod disk;
mod flags;
mod link;
mod model;
mod plan;
mod run;
mod sample;
mod scheme;
mod simulate;
mod values;

pub(crate) use plan::{Plan, plan};
pub(crate) use simulate::{Simulate, simulate};
