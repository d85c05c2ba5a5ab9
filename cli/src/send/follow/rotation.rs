//! The files that a log has been rotated to, known by their names.

use std::{
    cmp::Reverse,
    fs,
    path::{Path, PathBuf},
};

use crate::send::checkpoint::FileMark;

/// More than this are not opened at once.
const MOST_FILES: usize = 256;

pub(super) struct Rotated {
    pub(super) path: PathBuf,
    pub(super) mark: FileMark,
    pub(super) naming: Naming,
}

/// Where a name has its count or date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Naming {
    AtTheEnd,
    BeforeTheExtension,
}

/// The newest of those beside `path`, or beside the file that it links to, oldest first.
pub(super) fn list(path: &Path) -> Vec<Rotated> {
    let path = fs::canonicalize(path).ok().filter(|_| path.is_symlink()).unwrap_or(path.into());
    let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { return Vec::new() };
    let entries = fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
    let mut rotated: Vec<_> = entries
        .filter_map(|entry| {
            let other = entry.file_name().to_string_lossy().into_owned();
            let (suffix, naming) = suffix(&name.to_string_lossy(), &other)?;
            let plain = other.strip_suffix(".gz");
            // Until its compression is over, the plain file is the whole one.
            let is_partial = plain.is_some_and(|plain| folder.join(plain).exists());
            let mark = FileMark::of(&entry.metadata().ok().filter(|file| file.is_file() && !is_partial)?);
            // Old files are compressed first, and that may give them a new time. At the same time, a higher count
            // is older, and a later date is newer.
            let age =
                (plain.is_none(), mark.modified, Reverse(suffix.parse::<u16>().ok()), suffix.to_owned());
            Some((age, Rotated { path: folder.join(entry.file_name()), mark, naming }))
        })
        .collect();
    rotated.sort_by(|one, other| one.0.cmp(&other.0));
    let too_many = rotated.len().saturating_sub(MOST_FILES);
    rotated.into_iter().skip(too_many).map(|(_, file)| file).collect()
}

/// The count or date by which `other` is a rotation of `name`.
fn suffix<'a>(name: &str, other: &'a str) -> Option<(&'a str, Naming)> {
    let other = other.strip_suffix(".gz").unwrap_or(other);
    let is_count_or_date = |text: &&str| {
        text.starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(|c| c.is_ascii_digit() || "-_.:T".contains(c))
    };
    if let Some(rest) = other.strip_prefix(name) {
        let suffix =
            rest.strip_prefix(['.', '-', '_']).filter(|rest| is_count_or_date(rest) || *rest == "old");
        return suffix.zip(Some(Naming::AtTheEnd));
    }
    let (stem, extension) = name.split_at(name.rfind('.')?);
    let middle = other.strip_prefix(stem)?.strip_suffix(extension)?;
    // `till-2.log` is more likely another till's than a rotation of `till.log`.
    let dated = || middle.strip_prefix(['-', '_']).filter(|date| date.len() >= "20261221".len());
    middle.strip_prefix('.').or_else(dated).filter(is_count_or_date).zip(Some(Naming::BeforeTheExtension))
}

#[test]
fn only_a_count_or_a_date_makes_a_name_a_rotation() {
    for other in [
        "app.log.1",
        "app.log.2.gz",
        "app.log-20261221",
        "app.log.2026-12-21_09",
        "app.1.log",
        "app-2026-12-21.log.gz",
        "app.log.old",
    ] {
        assert!(suffix("app.log", other).is_some(), "{other}");
    }
    for other in [
        "app.log",
        "app.log.gz",
        "app.log.bak",
        "app.log2",
        "app-2.log",
        "app.error.log",
        "apple.log.1",
        "app.log.1.zst",
    ] {
        assert_eq!(suffix("app.log", other), None, "{other}");
    }
}
