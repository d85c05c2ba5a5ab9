//! The password file: lines of `host:port:database:user:password`, in which `*` matches anything.

use std::{os::unix::fs::PermissionsExt, path::Path};

/// An error says why a file that is there has been ignored.
pub(crate) fn read(path: &Path, wanted: [&str; 4]) -> Result<Option<String>, String> {
    let Ok(metadata) = path.metadata() else { return Ok(None) };
    let ignored = |why: &dyn std::fmt::Display| format!("{} is ignored: {why}", path.display());
    if !metadata.is_file() {
        return Err(ignored(&"it is not a plain file"));
    }
    if metadata.permissions().mode() & 0o077 != 0 {
        return Err(ignored(&"others have access to it, so give it mode 0600"));
    }
    let contents = std::fs::read(path).map_err(|error| ignored(&error))?;
    Ok(find(&String::from_utf8_lossy(&contents), wanted))
}

pub(crate) fn find(contents: &str, wanted: [&str; 4]) -> Option<String> {
    contents.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            line = match line.strip_prefix("*:") {
                Some(rest) => rest,
                None => Some(field(line)).filter(|(field, _)| field == wanted)?.1?,
            };
        }
        Some(field(line).0)
    })
}

/// The first field without its escapes, and what follows its colon.
fn field(line: &str) -> (String, Option<&str>) {
    let (mut characters, mut field) = (line.chars(), String::new());
    loop {
        match characters.next() {
            None => return (field, None),
            Some(':') => return (field, Some(characters.as_str())),
            Some('\\') => field.push(characters.next().unwrap_or('\\')),
            Some(character) => field.push(character),
        }
    }
}
