//! What the model check and the simulator are judged by.

mod spec;

pub use spec::{Spec, Violation};
