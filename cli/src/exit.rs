//! How a command ends.

use std::fmt;

/// An ending with a status of its own. Any other error is status 1.
#[derive(Debug)]
pub(crate) enum Exit {
    Usage(String),
    WaitedInVain(String),
    /// Whoever was reading the output has all that they want.
    ReaderLeft,
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Usage(why) | Self::WaitedInVain(why) => f.write_str(why),
            Self::ReaderLeft => f.write_str("the output was closed"),
        }
    }
}

impl std::error::Error for Exit {}
