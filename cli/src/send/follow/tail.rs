//! Reading a file that may be truncated at any moment.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    os::unix::fs::FileExt,
};

/// So many of the last bytes are read again each time, to see that the file has not been rewritten.
const OVERLAP_BYTES: usize = 4096;

/// Reads a file from its start, and stops for good once what it has read is no longer there.
pub(super) struct Tail<'a> {
    file: &'a File,
    offset: u64,
    /// The bytes just before that.
    overlap: Vec<u8>,
    pub(super) is_rewritten: bool,
}

impl<'a> Tail<'a> {
    pub(super) fn new(file: &'a File) -> Self {
        Self { file, offset: 0, overlap: Vec::new(), is_rewritten: false }
    }

    /// A writer that does not append keeps its offset through a truncation, and so leaves zeros before its text.
    fn skip_hole(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        loop {
            let length = self.file.read_at(buffer, self.offset)?;
            match buffer[..length].iter().take_while(|byte| **byte == 0).count() {
                0 => return Ok(()),
                // UTF-16 may start so.
                1 if self.offset == 0 => return Ok(()),
                zeros => self.offset += zeros as u64,
            }
        }
    }
}

impl Read for Tail<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.overlap.is_empty() {
            self.offset = 0;
            self.skip_hole(into)?;
        }
        let length = self.file.read_at(into, self.offset)?;
        // Looked at afterwards, so that nothing is passed on that came after a truncation.
        let again = &mut [0; OVERLAP_BYTES][..self.overlap.len()];
        match self.file.read_exact_at(again, self.offset - self.overlap.len() as u64) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.is_rewritten = true,
            read => self.is_rewritten |= read.map(|()| *again != self.overlap)?,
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
