//! Which files hold records that have not been sent.

use std::{
    fs::File,
    io::{self, BufReader, ErrorKind, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use flate2::bufread::MultiGzDecoder;

use super::{
    rotation::{self, Naming},
    tail::Tail,
};
use crate::{
    output::note,
    send::{
        checkpoint::{Checkpoint, FileMark, Mismatch},
        reader::Reader,
        records::Format,
    },
};

/// A copy or a compression may round a file's time down by this many microseconds.
const TIME_SLACK: i64 = 2_000_000;

/// The file that is followed, or one that it has been rotated to.
pub(super) struct Generation {
    pub(super) path: PathBuf,
    pub(super) file: File,
    /// None for the file that is followed.
    naming: Option<Naming>,
}

impl Generation {
    fn open(path: &Path, naming: Option<Naming>) -> Result<Option<Self>> {
        match File::open(path) {
            Ok(file) => Ok(Some(Self { path: path.into(), file, naming })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    pub(super) fn mark(&self) -> Result<FileMark> {
        Ok(FileMark::of(&self.file.metadata()?))
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.naming.is_some() && self.path.extension().is_some_and(|extension| extension == "gz")
    }

    pub(super) fn reader(&self, format: &Format, sent: Option<Checkpoint>) -> Reader {
        Reader::new(&self.path.display().to_string(), format, sent)
    }

    pub(super) fn source(&self) -> Box<dyn Read + '_> {
        match self.is_compressed() {
            true => Box::new(MultiGzDecoder::new(BufReader::new(Tail::new(&self.file)))),
            false => Box::new(Tail::new(&self.file)),
        }
    }

    fn starts_with_sent(&self, format: &Format, sent: Checkpoint) -> Result<bool> {
        match self.reader(format, Some(sent)).check_start(&mut self.source()).map_err(anyhow::Error::downcast)
        {
            Ok(()) => Ok(true),
            Err(Ok(completed @ Mismatch::Completed { .. })) => Err(completed.into()),
            Err(Ok(_)) => Ok(false),
            // To take it for another file would send it all again.
            Err(Err(error)) if self.naming.is_none() => Err(error),
            Err(Err(error)) => {
                note(format_args!("warning: {error:#}"));
                Ok(false)
            }
        }
    }

    pub(super) fn starts_with_all_of(&self, other: &Self) -> io::Result<bool> {
        let mut own = BufReader::new(self.source()).bytes();
        for byte in BufReader::new(other.source()).bytes() {
            if own.next().transpose()? != Some(byte?) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// What to read, in this order.
pub(super) struct Plan {
    pub(super) rotated: Vec<Generation>,
    /// None if there is no file of that name just now.
    pub(super) current: Option<Generation>,
    /// What has been sent of the first of them, if anything.
    pub(super) sent: Option<Checkpoint>,
}

impl Plan {
    pub(super) fn make(path: &Path, format: &Format, sent: Option<Checkpoint>) -> Result<Self> {
        let Some(sent) = sent else {
            return Ok(Self { rotated: Vec::new(), current: Generation::open(path, None)?, sent });
        };
        match Self::search(path, format, sent)? {
            // It may have been copied and truncated during the search.
            Self { sent: None, .. } => Self::search(path, format, sent),
            plan => Ok(plan),
        }
    }

    fn search(path: &Path, format: &Format, sent: Checkpoint) -> Result<Self> {
        let since = sent.file.map_or(i64::MIN, |file| file.modified);
        let files = open_all(path, since.saturating_sub(TIME_SLACK))?;
        let begun = find(&files, format, sent)?;
        let naming = begun.map_or(Some(Naming::AtTheEnd), |nth| files[nth].naming);
        let mut plan = Self { rotated: Vec::new(), current: None, sent: begun.and(Some(sent)) };
        for (nth, file) in files.into_iter().enumerate() {
            let modified = file.mark()?.modified;
            let is_later = begun
                .map_or(sent.file.is_some() && modified > since, |begun| nth > begun && modified >= since);
            match file.naming {
                None => plan.current = Some(file),
                // A file that is named in another way is most likely another program's.
                _ if begun == Some(nth) || (is_later && file.naming == naming) => plan.rotated.push(file),
                _ => {}
            }
        }
        Ok(plan)
    }
}

/// The rotated files that have been written since then, oldest first, and then the one that is followed.
fn open_all(path: &Path, since: i64) -> Result<Vec<Generation>> {
    let names = || {
        let rotated = rotation::list(path).into_iter().filter(|file| file.mark.modified >= since);
        let current = path.metadata().map(|file| (path.to_owned(), None, FileMark::of(&file).inode));
        rotated.map(|file| (file.path, Some(file.naming), file.mark.inode)).chain(current).collect::<Vec<_>>()
    };
    loop {
        let before = names();
        let mut files = before
            .iter()
            .filter_map(|(path, naming, _)| Generation::open(path, *naming).transpose())
            .collect::<Result<Vec<_>>>()?;
        // A rotation shifts all the names.
        if names() == before {
            // The followed name may be a link to the newest of the others.
            let own = before.last().filter(|(_, naming, _)| naming.is_none()).map(|(_, _, inode)| *inode);
            files.retain(|file| file.naming.is_none() || file.mark().ok().map(|mark| mark.inode) != own);
            return Ok(files);
        }
    }
}

/// Which of `files`, oldest first, is the one that was being sent. Several may start alike, as with a banner.
fn find(files: &[Generation], format: &Format, sent: Checkpoint) -> Result<Option<usize>> {
    let marks = files.iter().map(Generation::mark).collect::<Result<Vec<_>>>()?;
    let mut order: Vec<_> = (0..files.len()).collect();
    order.sort_by_key(|nth| match sent.file {
        Some(sent) => (
            marks[*nth].inode != sent.inode,
            files[*nth].naming.is_none(),
            marks[*nth].modified < sent.modified,
        ),
        None => (files[*nth].naming.is_some(), false, false),
    });
    let mut alike = order.into_iter().filter_map(|nth| {
        files[nth].starts_with_sent(format, sent).map(|starts| starts.then_some(nth)).transpose()
    });
    let Some(first) = alike.next().transpose()? else { return Ok(None) };
    // A file that is copied and truncated keeps its inode. The copy then has what it no longer does.
    if files[first].naming.is_none()
        && let Some(copy) = alike.next().transpose()?
        && sent.file.is_some_and(|sent| marks[copy].modified > sent.modified)
        && !files[first].starts_with_all_of(&files[copy])?
    {
        return Ok(Some(copy));
    }
    Ok(Some(first))
}
