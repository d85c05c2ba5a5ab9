//! `onceq send --follow`: a file that grows, and is now and then rotated or truncated.
//!
//! One procedure serves a start and a rotation alike. It looks for the file that begins with what has been
//! sent, among the one that is named and those that it has been rotated to, and goes on from there.

use std::{
    fs::{self, File},
    io::{self, BufReader, ErrorKind, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use flate2::bufread::MultiGzDecoder;

use super::{
    checkpoint::{Checkpoint, FileMark, Mismatch, Tracked},
    reader::{Emit, Reader},
    records::Format,
    rotation,
};
use crate::output::note;

const POLL_EVERY: Duration = Duration::from_millis(50);
/// A writer goes on with the old file until it is told of the rotation. It must have been quiet for this long.
const ROTATION_GRACE: Duration = Duration::from_secs(1);
/// A copy or a compression may round a file's time down by this many microseconds.
const TIME_SLACK: i64 = 2_000_000;
/// So many of the last bytes are read again each time, to see that the file has not been rewritten.
const OVERLAP_BYTES: usize = 4096;

pub(super) struct Follower<'a> {
    pub(super) path: &'a Path,
    pub(super) format: &'a Format,
    pub(super) sent: Option<Checkpoint>,
    pub(super) emit: Emit<'a>,
}

/// The file that is followed, or one that it has been rotated to.
struct Generation {
    path: PathBuf,
    file: File,
}

impl Generation {
    fn mark(&self) -> Result<FileMark> {
        Ok(FileMark::of(&self.file.metadata()?))
    }

    fn reader(&self, format: &Format, sent: Option<Checkpoint>) -> Reader {
        Reader::new(&self.path.display().to_string(), format, sent)
    }

    fn source(&self) -> Box<dyn Read + '_> {
        match self.path.extension().is_some_and(|extension| extension == "gz") {
            true => Box::new(MultiGzDecoder::new(BufReader::new(Tail::new(&self.file)))),
            false => Box::new(Tail::new(&self.file)),
        }
    }
}

impl Follower<'_> {
    /// It ends only with an error, such as that `emit` has.
    pub(super) fn run(mut self) -> Result<()> {
        let mut was_drained = false;
        loop {
            match self.catch_up(was_drained).and_then(|(current, sent)| self.follow(&current, sent)) {
                Ok(is_drained) => was_drained = is_drained,
                // It has changed again since it was chosen.
                Err(error) if matches!(error.downcast_ref(), Some(Mismatch::Different)) => {
                    was_drained = false
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends what is left in rotated files. Gives the present file, and what has been sent of that.
    fn catch_up(&mut self, was_drained: bool) -> Result<(Generation, Option<Checkpoint>)> {
        let current = self.open_current()?;
        let Some(sent) = self.sent else { return Ok((current, None)) };
        // It may be copied and truncated between the listing and the search.
        let mut rotated = self.open_rotated(&current, sent)?;
        let mut found = self.find(&rotated, &current, sent)?;
        if found.is_none() {
            rotated = self.open_rotated(&current, sent)?;
            found = self.find(&rotated, &current, sent)?;
        }
        if found.is_none() && !was_drained {
            note(format_args!(
                "warning: {} no longer starts with what has been sent, and no file beside it does. \
                 It is sent from its start. Whatever had not been read of the old one is not sent.",
                self.path.display()
            ));
        }
        for (nth, old) in rotated.iter().enumerate() {
            let modified = old.mark()?.modified;
            let is_later = || sent.file.is_some_and(|file| modified > file.modified);
            if found.map_or_else(is_later, |found| nth >= found) {
                let mut reader = old.reader(self.format, Some(sent).filter(|_| found == Some(nth)));
                let mut source = old.source();
                while self.read(old, &mut reader, &mut source)? {}
                warn_if_unfinished(old, &reader);
            }
        }
        Ok((current, Some(sent).filter(|_| found == Some(rotated.len()))))
    }

    fn open_current(&mut self) -> Result<Generation> {
        loop {
            match File::open(self.path) {
                Err(error) if error.kind() == ErrorKind::NotFound => self.pause()?,
                file => {
                    let file = file.with_context(|| format!("cannot read {}", self.path.display()))?;
                    return Ok(Generation { path: self.path.into(), file });
                }
            }
        }
    }

    /// Those that have been written since `sent` was read, oldest first.
    fn open_rotated(&self, current: &Generation, sent: Checkpoint) -> Result<Vec<Generation>> {
        let since = sent.file.map_or(i64::MIN, |file| file.modified.saturating_sub(TIME_SLACK));
        let (own, mut rotated) = (current.mark()?.inode, Vec::new());
        for (path, _) in rotation::list(self.path)
            .into_iter()
            .filter(|(_, mark)| mark.modified >= since && mark.inode != own)
        {
            match File::open(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                file => rotated.push(Generation {
                    file: file.with_context(|| format!("cannot read {}", path.display()))?,
                    path,
                }),
            }
        }
        Ok(rotated)
    }

    /// The place of the file that starts with what has been sent, where `current` comes after `rotated`.
    /// A new file may begin just as the old one did, so the old one's inode is tried first.
    fn find(&self, rotated: &[Generation], current: &Generation, sent: Checkpoint) -> Result<Option<usize>> {
        let mut files: Vec<_> = rotated.iter().enumerate().rev().chain([(rotated.len(), current)]).collect();
        files.sort_by_key(|(nth, file)| match sent.file {
            Some(sent) => !file.mark().is_ok_and(|mark| mark.inode == sent.inode),
            None => *nth < rotated.len(),
        });
        for (nth, file) in files {
            let checked = file.reader(self.format, Some(sent)).check_start(&mut file.source());
            match checked.map_err(anyhow::Error::downcast) {
                Ok(()) => return Ok(Some(nth)),
                Err(Ok(completed @ Mismatch::Completed { .. })) => return Err(completed.into()),
                Err(Ok(_)) => {}
                // To take it for another file would send it all again.
                Err(Err(error)) if nth == rotated.len() => return Err(error),
                Err(Err(error)) => note(format_args!("warning: {error:#}")),
            }
        }
        Ok(None)
    }

    /// Until another file has taken its place, when this gives true, or until it has been truncated.
    fn follow(&mut self, current: &Generation, sent: Option<Checkpoint>) -> Result<bool> {
        let (mut reader, mut tail) = (current.reader(self.format, sent), Tail::new(&current.file));
        let mut last_read = Instant::now();
        loop {
            let is_replaced = last_read.elapsed() >= ROTATION_GRACE && self.is_replaced(current)?;
            if self.read(current, &mut reader, &mut tail)? {
                last_read = Instant::now();
            } else if tail.is_rewritten || is_replaced {
                warn_if_unfinished(current, &reader);
                return Ok(is_replaced);
            } else {
                self.pause()?;
            }
        }
    }

    /// An empty file may only have been made ready for a writer that has yet to change over.
    fn is_replaced(&self, current: &Generation) -> Result<bool> {
        let own = current.mark()?.inode;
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

/// Reads a file from its start, and stops for good once what it has read is no longer there.
struct Tail<'a> {
    file: &'a File,
    offset: u64,
    /// The bytes just before that.
    overlap: Vec<u8>,
    is_rewritten: bool,
}

impl<'a> Tail<'a> {
    fn new(file: &'a File) -> Self {
        Self { file, offset: 0, overlap: Vec::new(), is_rewritten: false }
    }
}

impl Read for Tail<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read_at(into, self.offset)?;
        // Looked at afterwards, so that nothing is passed on that came after a truncation.
        let mut again = vec![0; self.overlap.len()];
        match self.file.read_exact_at(&mut again, self.offset - self.overlap.len() as u64) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.is_rewritten = true,
            read => self.is_rewritten |= read.map(|()| again != self.overlap)?,
        }
        if self.is_rewritten {
            return Ok(0);
        }
        self.offset += length as u64;
        self.overlap.extend_from_slice(&into[length.saturating_sub(OVERLAP_BYTES)..length]);
        self.overlap.drain(..self.overlap.len().saturating_sub(OVERLAP_BYTES));
        Ok(length)
    }
}
