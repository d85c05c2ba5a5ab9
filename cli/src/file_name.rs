//! What `send --files` and `recv --dir` agree on.

/// The header that has a file's name, with `/` between folders.
pub(crate) const NAME_HEADER: &str = "filename";
/// A file's name starts with this until all of it has been written.
pub(crate) const PARTIAL_PREFIX: &str = ".onceq-";
