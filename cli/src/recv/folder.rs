//! `onceq recv --dir`: a file for each message, whole or not at all, and never outside the folder.
//!
//! A name is a sender's text. So every step is taken from an open folder, and none follows a link.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use onceq_client::Delivery;
use rustix::{
    fs::{
        AtFlags, FileType, Mode, OFlags, RenameFlags, mkdirat, openat, renameat, renameat_with, statat,
        unlinkat,
    },
    io::Errno,
};

use crate::{
    file_name::{NAME_HEADER, PARTIAL_PREFIX},
    output::note,
};

/// What file systems allow in one name, and a depth that no real folder has.
const NAME_BYTES: usize = 255;
const MOST_FOLDERS: usize = 32;

pub(super) struct Folder {
    path: PathBuf,
    root: File,
    overwrite: bool,
}

impl Folder {
    pub(super) fn open(path: &Path, overwrite: bool) -> Result<Self> {
        let open = || {
            let absolute = std::path::absolute(path)?;
            let new: Vec<_> = absolute.ancestors().take_while(|folder| !folder.exists()).collect();
            fs::create_dir_all(path)?;
            new.iter()
                .filter_map(|folder| folder.parent())
                .try_for_each(|parent| File::open(parent)?.sync_all())?;
            File::open(path)
        };
        let root = open().with_context(|| format!("cannot use the folder {}", path.display()))?;
        Ok(Self { path: path.into(), root, overwrite })
    }

    /// Returns the file's path once it is on disk.
    pub(super) fn save(&self, message: &Delivery) -> io::Result<PathBuf> {
        let body = message.bytes().map_err(io::Error::other)?;
        let id: String = message.id.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-').collect();
        let Some(name) = message.headers.get(NAME_HEADER) else { return self.save_as(&[], &id, &id, &body) };
        let why = match split(name).map(|(folders, file)| self.save_as(&folders, file, &id, &body)) {
            None => "it is not a plain path within the folder".into(),
            Some(Err(error)) if is_fault_of_name(&error) => error.to_string(),
            Some(saved) => return saved,
        };
        note(format_args!(
            "warning: {id} is saved under its id, since its name {name:?} cannot be used: {why}"
        ));
        self.save_as(&[], &id, &id, &body)
    }

    fn save_as(&self, folders: &[&str], name: &str, id: &str, body: &[u8]) -> io::Result<PathBuf> {
        let folder = folders.iter().try_fold(self.root.try_clone()?, |parent, name| enter(&parent, name))?;
        // A message that comes again after a crash replaces what the crash left.
        let partial = format!("{PARTIAL_PREFIX}{id}");
        let _ = unlinkat(&folder, &partial, AtFlags::empty());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(openat(&folder, &partial, flags, Mode::from(0o666))?);
        let named = file
            .write_all(body)
            .and_then(|()| file.sync_all())
            .and_then(|()| self.rename(&folder, &partial, name, id, body));
        let _ = unlinkat(&folder, &partial, AtFlags::empty());
        folder.sync_all()?;
        Ok(self.path.join(PathBuf::from_iter(folders)).join(named?))
    }

    /// Two senders may use one name, so a file with other contents is kept unless `--overwrite` is given.
    fn rename(&self, folder: &File, partial: &str, name: &str, id: &str, body: &[u8]) -> io::Result<String> {
        if self.overwrite {
            renameat(folder, partial, folder, name)?;
            return Ok(name.into());
        }
        if rename_if_free(folder, partial, name)? || has_contents(folder, name, body) {
            return Ok(name.into());
        }
        let (stem, extension) = name.split_at(name.rfind('.').filter(|dot| *dot > 0).unwrap_or(name.len()));
        let other = format!("{stem}.{id}{extension}");
        if !rename_if_free(folder, partial, &other)? && !has_contents(folder, &other, body) {
            return Err(Errno::EXIST.into());
        }
        note(format_args!(
            "warning: there is another {name}, so this one is {other}; --overwrite would replace it"
        ));
        Ok(other)
    }
}

/// A name's folders and its file, if it is a plain relative path.
fn split(name: &str) -> Option<(Vec<&str>, &str)> {
    let mut parts: Vec<_> = name.split('/').collect();
    let is_plain = |part: &&str| {
        !matches!(*part, "" | "." | "..")
            && part.len() <= NAME_BYTES
            && !part.starts_with(PARTIAL_PREFIX)
            && !part.contains(|c: char| c.is_control() || c == '\\')
    };
    if parts.len() > MOST_FOLDERS || !parts.iter().all(is_plain) {
        return None;
    }
    let file = parts.pop()?;
    Some((parts, file))
}

/// Whether another name would do. A bad one must not hold up the queue.
fn is_fault_of_name(error: &io::Error) -> bool {
    let faults = [
        Errno::NOTDIR,
        Errno::ISDIR,
        Errno::LOOP,
        Errno::NAMETOOLONG,
        Errno::EXIST,
        Errno::INVAL,
        Errno::ILSEQ,
        Errno::ACCESS,
    ];
    Errno::from_io_error(error).is_some_and(|errno| faults.contains(&errno))
}

fn enter(parent: &File, name: &str) -> io::Result<File> {
    match mkdirat(parent, name, Mode::from(0o777)) {
        Ok(()) | Err(Errno::EXIST) => parent.sync_all()?,
        Err(error) => return Err(error.into()),
    }
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat(parent, name, flags, Mode::empty())?.into())
}

fn rename_if_free(folder: &File, from: &str, to: &str) -> io::Result<bool> {
    match renameat_with(folder, from, folder, to, RenameFlags::NOREPLACE) {
        Ok(()) => Ok(true),
        Err(Errno::EXIST) => Ok(false),
        // Some network file systems cannot do that in one step.
        Err(Errno::INVAL | Errno::NOSYS) => match statat(folder, to, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(renameat(folder, from, folder, to).map(|()| true)?),
            found => Ok(found.map(|_| false)?),
        },
        Err(error) => Err(error.into()),
    }
}

/// If it has, the file is also on disk.
fn has_contents(folder: &File, name: &str, body: &[u8]) -> bool {
    let compare = || {
        let found = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
        if FileType::from_raw_mode(found.st_mode) != FileType::RegularFile
            || found.st_size != body.len() as i64
        {
            return Ok(false);
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let (file, mut contents) = (File::from(openat(folder, name, flags, Mode::empty())?), Vec::new());
        (&file).take(body.len() as u64 + 1).read_to_end(&mut contents)?;
        file.sync_all().map(|()| contents == body)
    };
    compare().unwrap_or(false)
}
