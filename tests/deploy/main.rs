//! What is shipped, in real containers. `tests/deploy/run` starts these.

mod compose;
mod docker;
mod image;
mod package;
