//! Reads one input as records, and holds them against what its producer has sent.

use std::io::{ErrorKind, Read};

use anyhow::{Context, Result};

use super::{
    checkpoint::{Checkpoint, Tracked, Tracker},
    records::{Format, Found, Splitter},
};
use crate::output::note;

const READ_BYTES: usize = 128 << 10;

/// Takes the records of one read.
pub(super) type Emit<'a> = &'a mut dyn FnMut(Vec<Tracked>) -> Result<()>;

pub(super) struct Reader {
    name: String,
    pub(super) splitter: Splitter,
    pub(super) tracker: Tracker,
    buffer: Vec<u8>,
    /// A trial gives no warnings, since the input is about to be read again.
    is_trial: bool,
}

impl Reader {
    pub(super) fn new(name: &str, format: &Format, sent: Option<Checkpoint>) -> Self {
        let (splitter, tracker) = (format.splitter(name), Tracker::new(sent));
        Self { name: name.into(), splitter, tracker, buffer: vec![0; READ_BYTES], is_trial: false }
    }

    /// Reads once, and says whether there was anything. The records before a fault are emitted too.
    pub(super) fn read(&mut self, source: &mut dyn Read, emit: Emit<'_>) -> Result<bool> {
        let length = loop {
            match source.read(&mut self.buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                read => break read.with_context(|| format!("cannot read {}", self.name))?,
            }
        };
        if length > 0 {
            self.split(length, emit)?;
        }
        Ok(length > 0)
    }

    /// A last record with no line end counts as whole.
    pub(super) fn read_all(mut self, source: &mut dyn Read, emit: Emit<'_>) -> Result<()> {
        while self.read(source, emit)? {}
        self.split(0, emit)?;
        Ok(self.tracker.caught_up()?)
    }

    /// Fails as [`Self::read_all`] would, but sends nothing.
    pub(super) fn check_all(mut self, source: &mut dyn Read) -> Result<()> {
        self.is_trial = true;
        self.read_all(source, &mut |_| Ok(()))
    }

    /// The same, only as far as has been sent.
    pub(super) fn check_start(mut self, source: &mut dyn Read) -> Result<()> {
        self.is_trial = true;
        let mut result = Ok(true);
        while self.tracker.caught_up().is_err() && matches!(result, Ok(true)) {
            result = self.read(source, &mut |_| Ok(()));
        }
        let result =
            result.and_then(|has_more| if has_more { Ok(()) } else { self.split(0, &mut |_| Ok(())) });
        self.tracker.caught_up().or_else(|shorter| result.and(Err(shorter.into())))
    }

    fn split(&mut self, length: usize, emit: Emit<'_>) -> Result<()> {
        let mut found = Found::default();
        let fed = self.splitter.feed(&self.buffer[..length], &mut found);
        for warning in found.warnings.iter().filter(|_| !self.is_trial) {
            note(format_args!("warning: {warning}"));
        }
        emit(found.records.into_iter().map(|record| self.tracker.track(record)).collect::<Result<_, _>>()?)?;
        fed.with_context(|| format!("cannot read {}", self.name))
    }
}
