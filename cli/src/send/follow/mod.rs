//! `onceq send --follow`: a file that grows, and is now and then rotated or truncated.
//!
//! One procedure serves a start and a rotation alike. It looks for the file that begins with what has been
//! sent, among the one that is named and those that it has been rotated to, and goes on from there.

mod plan;
mod rotation;
mod tail;

use std::{
    fs,
    io::Read,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;
use plan::{Generation, Plan};
use tail::Tail;

use super::{
    checkpoint::{Checkpoint, FileMark, Mismatch, Tracked},
    reader::{Emit, Reader},
    records::Format,
};
use crate::output::note;

const POLL_EVERY: Duration = Duration::from_millis(50);
/// A writer goes on with the old file until it is told of the rotation. It must have been quiet for this long.
const ROTATION_GRACE: Duration = Duration::from_secs(1);

pub(super) struct Follower<'a> {
    pub(super) path: &'a Path,
    pub(super) format: &'a Format,
    pub(super) sent: Option<Checkpoint>,
    pub(super) emit: Emit<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    /// Another file has taken its place, and all of it has been read.
    Drained,
    /// It has been truncated or rewritten, perhaps before all of it was read.
    Changed,
}

impl Follower<'_> {
    /// It ends only with an error, such as that `emit` has.
    pub(super) fn run(mut self) -> Result<()> {
        let mut last = Ending::Changed;
        loop {
            last = match self.go_on(last) {
                // It has changed again since it was chosen.
                Err(error) if matches!(error.downcast_ref(), Some(Mismatch::Different)) => Ending::Changed,
                ending => ending?,
            };
        }
    }

    fn go_on(&mut self, last: Ending) -> Result<Ending> {
        let listed = self.rotated_files();
        let Plan { rotated, current, mut sent } = Plan::make(self.path, self.format, self.sent)?;
        if last == Ending::Changed
            && current.is_some()
            && sent.is_none()
            && self.sent.is_some_and(|sent| sent.records > 0)
        {
            note(format_args!(
                "warning: {} no longer starts with what has been sent, and no file beside it does. \
                 It is sent from its start. Whatever had not been read of the old one is not sent.",
                self.path.display()
            ));
        }
        self.read_rotated(&rotated, &mut sent, last)?;
        let Some(current) = current else { return self.await_file().map(|()| last) };
        if sent.is_none() {
            self.await_text(&current, rotated.last(), &listed)?;
            // Until some of it has been read, only this shows that it has been copied and truncated once more.
            if self.rotated_files() != listed {
                return Ok(Ending::Drained);
            }
        }
        self.follow(&current, current.reader(self.format, sent))
    }

    /// The first of them goes on from `sent`.
    fn read_rotated(
        &mut self,
        rotated: &[Generation],
        sent: &mut Option<Checkpoint>,
        last: Ending,
    ) -> Result<()> {
        for (nth, old) in rotated.iter().enumerate() {
            let (was_begun, mut reader) = (sent.is_some(), old.reader(self.format, sent.take()));
            if last == Ending::Changed || !was_begun {
                note(format_args!("Reading {}, which was rotated.", old.path.display()));
            }
            let may_still_grow = last == Ending::Changed && nth + 1 == rotated.len() && !old.is_compressed();
            if may_still_grow {
                self.follow(old, reader)?;
            } else {
                let mut source = old.source();
                while self.read(old, &mut reader, &mut source)? {}
                warn_if_unfinished(old, &reader);
            }
        }
        Ok(())
    }

    /// Waits until a file of which nothing has been sent has text of its own, or has been rotated again.
    fn await_text(
        &mut self,
        current: &Generation,
        last_rotated: Option<&Generation>,
        listed: &[FileMark],
    ) -> Result<()> {
        // It may just have been copied, and be about to be truncated.
        let since = Instant::now();
        while let Some(copy) = last_rotated
            && since.elapsed() < ROTATION_GRACE
            && current.starts_with_all_of(copy)?
        {
            self.pause()?;
        }
        while current.file.metadata()?.len() == 0
            && !self.is_replaced(current)?
            && self.rotated_files() == listed
        {
            self.pause()?;
        }
        Ok(())
    }

    fn rotated_files(&self) -> Vec<FileMark> {
        rotation::list(self.path).into_iter().map(|file| file.mark).collect()
    }

    fn follow(&mut self, file: &Generation, mut reader: Reader) -> Result<Ending> {
        let (mut tail, mut last_read) = (Tail::new(&file.file), Instant::now());
        loop {
            let is_replaced = last_read.elapsed() >= ROTATION_GRACE && self.is_replaced(file)?;
            if self.read(file, &mut reader, &mut tail)? {
                last_read = Instant::now();
            } else if tail.is_rewritten || is_replaced {
                warn_if_unfinished(file, &reader);
                return Ok(if tail.is_rewritten { Ending::Changed } else { Ending::Drained });
            } else if reader.tracker.caught_up().is_err() && reader.splitter.unfinished_line().is_none() {
                // It was truncated just after it had been chosen.
                return Ok(Ending::Changed);
            } else {
                self.pause()?;
            }
        }
    }

    /// An empty file may only have been made ready for a writer that has yet to change over.
    fn is_replaced(&self, file: &Generation) -> Result<bool> {
        let own = file.mark()?.inode;
        Ok(fs::metadata(self.path).is_ok_and(|named| FileMark::of(&named).inode != own && named.len() > 0))
    }

    fn read(&mut self, from: &Generation, reader: &mut Reader, source: &mut dyn Read) -> Result<bool> {
        reader.read(source, &mut |mut records: Vec<Tracked>| {
            let mark = from.mark()?;
            records.retain(|tracked| !tracked.is_repeat);
            records.iter_mut().for_each(|tracked| tracked.checkpoint.file = Some(mark));
            self.sent = records.last().map(|last| last.checkpoint).or(self.sent);
            (self.emit)(records)
        })
    }

    fn await_file(&mut self) -> Result<()> {
        while !self.path.exists() {
            self.pause()?;
        }
        Ok(())
    }

    /// Also finds out whether the records are still wanted.
    fn pause(&mut self) -> Result<()> {
        sleep(POLL_EVERY);
        (self.emit)(Vec::new())
    }
}

fn warn_if_unfinished(file: &Generation, reader: &Reader) {
    if let Some(line) = reader.splitter.unfinished_line() {
        note(format_args!(
            "warning: line {line} of the old {} has no end, so it is held back",
            file.path.display()
        ));
    }
}
