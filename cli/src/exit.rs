//! How a command ends.

use std::{fmt, process::ExitCode};

use onceq_client::Error;

use crate::output::note;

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

pub(crate) fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let (status, label) = match error.downcast_ref() {
        Some(Exit::ReaderLeft) => return ExitCode::SUCCESS,
        Some(Exit::WaitedInVain(_)) => (3, ""),
        Some(Exit::Usage(_)) => (2, "error: "),
        None => (1, "error: "),
    };
    format!("{label}{error:#}").lines().for_each(note);
    if let Some(Error::Unreachable { .. }) = error.downcast_ref() {
        note("Start one with `onceq serve`, or say where it is with --url or ONCEQ_URL.");
    }
    status.into()
}
