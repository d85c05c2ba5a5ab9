//! Where a body comes from: an argument, a file or standard input.

use std::{
    ffi::OsString,
    fs::{File, Metadata},
    io::{self, IsTerminal, Read},
    os::unix::ffi::OsStringExt,
    path::Path,
};

use anyhow::{Context, Result, ensure};

use crate::output::{note, size};

/// No node takes a larger body, so no more is read in search of one's end.
pub(crate) const LARGEST_BODY: u64 = 256 << 20;

/// What to read.
pub(crate) struct Input {
    pub(crate) name: String,
    pub(crate) reader: Box<dyn Read + Send>,
    /// If it is a plain file, which can be read again.
    pub(crate) file: Option<Metadata>,
}

impl Input {
    pub(crate) fn open(body: Option<OsString>, file: Option<&Path>) -> Result<Self> {
        if let Some(body) = body {
            body.to_str().and_then(likely_meant).into_iter().for_each(note);
            return Ok(Self {
                name: "BODY".into(),
                reader: Box::new(io::Cursor::new(body.into_vec())),
                file: None,
            });
        }
        let Some(path) = file.filter(|path| path.as_os_str() != "-") else {
            if io::stdin().is_terminal() {
                note("Reading from the terminal; end with Ctrl-D.");
            }
            return Ok(Self { name: "standard input".into(), reader: Box::new(io::stdin()), file: None });
        };
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        let metadata = file.metadata().ok().filter(Metadata::is_file);
        Ok(Self { name, reader: Box::new(file), file: metadata })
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

/// Other programs take these words to name an input. Here they are the body, as they have always been.
fn likely_meant(body: &str) -> Option<String> {
    let is_file = |path: &&str| {
        Path::new(path).is_file() || (Path::new(path).extension().is_some() && !path.contains(' '))
    };
    let instead = match body {
        "-" | "@-" => "to read standard input, give no BODY".to_owned(),
        _ => format!("to send that file, write --file {}", body.strip_prefix('@').filter(is_file)?),
    };
    Some(format!("warning: the body is the very text {body:?}; {instead}"))
}
