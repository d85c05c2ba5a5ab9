//! Where a body comes from: an argument, a file or standard input.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, IsTerminal, Read},
    os::unix::ffi::OsStringExt,
    path::Path,
};

use anyhow::{Context, Result, ensure};

use crate::output::{note, size};

/// No node takes a larger body, so no more is read in search of one's end.
pub(crate) const LARGEST_BODY: u64 = 256 << 20;

/// What to read, and its length if that is known.
pub(crate) struct Input {
    pub(crate) name: String,
    pub(crate) reader: Box<dyn Read + Send>,
    pub(crate) length: Option<u64>,
}

impl Input {
    pub(crate) fn open(body: Option<OsString>, file: Option<&Path>) -> Result<Self> {
        if let Some(body) = body {
            return Ok(Self {
                name: "BODY".into(),
                reader: Box::new(io::Cursor::new(body.into_vec())),
                length: None,
            });
        }
        let Some(path) = file.filter(|path| path.as_os_str() != "-") else {
            if io::stdin().is_terminal() {
                note("Reading from the terminal; end with Ctrl-D.");
            }
            return Ok(Self { name: "standard input".into(), reader: Box::new(io::stdin()), length: None });
        };
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        let length =
            file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        Ok(Self { name, reader: Box::new(file), length })
    }

    pub(crate) fn read_whole(self) -> Result<Vec<u8>> {
        let (Self { name, reader, .. }, mut body) = (self, Vec::new());
        reader
            .take(LARGEST_BODY + 1)
            .read_to_end(&mut body)
            .with_context(|| format!("cannot read {name}"))?;
        ensure!(
            body.len() as u64 <= LARGEST_BODY,
            "{name} is larger than {}, which no node takes",
            size(LARGEST_BODY)
        );
        Ok(body)
    }
}
