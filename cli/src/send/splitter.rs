//! Cuts a stream into lines as it arrives, whatever its line ends and encoding.

use anyhow::{Result, bail, ensure};
use encoding_rs::{Decoder, DecoderResult, UTF_8};
use onceq_daemon::text::sniff;

use crate::input::LARGEST_BODY;
use crate::output::size;

/// A line that is not empty, without its end.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Line {
    /// As an editor would count it.
    pub(super) number: u64,
    pub(super) bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Splitter {
    form: Form,
    partial: Vec<u8>,
    lines_ended: u64,
}

enum Form {
    /// Too little has come to tell.
    Unknown(Vec<u8>),
    /// UTF-8, or anything else: a message is any bytes, so they pass unchanged.
    Bytes,
    Utf16(Decoder),
}

impl Default for Form {
    fn default() -> Self {
        Self::Unknown(Vec::new())
    }
}

impl Splitter {
    /// Adds the lines that `chunk` completes. An empty chunk is the end of the stream. After an
    /// error, `lines` has all that came before the fault.
    pub(super) fn feed(&mut self, chunk: &[u8], lines: &mut Vec<Line>) -> Result<()> {
        let is_end = chunk.is_empty();
        let Form::Unknown(start) = &mut self.form else { return self.decode(chunk, is_end, lines) };
        start.extend_from_slice(chunk);
        let has_line = start.ends_with(b"\n") && !start.contains(&0) && start.is_ascii();
        if start.len() < 4 && !has_line && !is_end {
            return Ok(());
        }
        let start = std::mem::take(start);
        let (encoding, mark) = sniff(&start);
        self.form = if encoding == UTF_8 {
            Form::Bytes
        } else {
            Form::Utf16(encoding.new_decoder_without_bom_handling())
        };
        self.decode(&start[mark..], is_end, lines)
    }

    fn decode(&mut self, chunk: &[u8], is_end: bool, lines: &mut Vec<Line>) -> Result<()> {
        if let Form::Utf16(decoder) = &mut self.form {
            // Two bytes become at most three, and a character may be left over from the last chunk.
            let mut text = String::with_capacity(2 * chunk.len() + 16);
            let (result, _) = decoder.decode_to_string_without_replacement(chunk, &mut text, is_end);
            self.split(text.as_bytes(), lines)?;
            if result != DecoderResult::InputEmpty {
                bail!("line {} is not valid UTF-16", self.lines_ended + 1);
            }
        } else {
            self.split(chunk, lines)?;
        }
        if is_end {
            self.end_line(lines);
        }
        Ok(())
    }

    fn split(&mut self, bytes: &[u8], lines: &mut Vec<Line>) -> Result<()> {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend_from_slice(piece);
            if self.partial.pop_if(|byte| *byte == b'\n').is_some() {
                self.end_line(lines);
            }
        }
        let number = self.lines_ended + 1;
        ensure!(
            self.partial.len() as u64 <= LARGEST_BODY,
            "line {number} is longer than {}",
            size(LARGEST_BODY)
        );
        Ok(())
    }

    fn end_line(&mut self, lines: &mut Vec<Line>) {
        self.lines_ended += 1;
        self.partial.pop_if(|byte| *byte == b'\r');
        if !self.partial.is_empty() {
            lines.push(Line { number: self.lines_ended, bytes: std::mem::take(&mut self.partial) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "one\r\n\r\ngröße 注文 🦀\n  \nlast";

    fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(to_bytes).collect()
    }

    fn split(bytes: &[u8], chunk_size: usize) -> (Vec<(u64, Vec<u8>)>, Result<()>) {
        let (mut splitter, mut lines) = (Splitter::default(), Vec::new());
        let result =
            bytes.chunks(chunk_size).chain([&[][..]]).try_for_each(|chunk| splitter.feed(chunk, &mut lines));
        (lines.into_iter().map(|line| (line.number, line.bytes)).collect(), result)
    }

    #[test]
    fn every_encoding_gives_the_same_lines_however_it_is_cut() {
        let wanted =
            [(1, "one"), (3, "größe 注文 🦀"), (4, "  "), (5, "last")].map(|(n, text)| (n, text.into()));
        for text in [TEXT.to_owned(), format!("\u{feff}{TEXT}")] {
            for bytes in
                [text.clone().into_bytes(), utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes)]
            {
                for chunk_size in 1..=bytes.len() {
                    let (lines, result) = split(&bytes, chunk_size);
                    result.unwrap();
                    assert_eq!(lines, wanted, "{bytes:?} in chunks of {chunk_size}");
                }
            }
        }
    }

    #[test]
    fn a_short_first_line_does_not_wait_for_more() {
        let mut lines = Vec::new();
        Splitter::default().feed(b"a\n", &mut lines).unwrap();
        assert_eq!(lines, [Line { number: 1, bytes: b"a".into() }]);
    }

    #[test]
    fn bytes_that_are_not_utf8_pass_unchanged() {
        assert_eq!(split(b"caf\xe9\n\x00\x01\n", 64).0, [(1, b"caf\xe9".into()), (2, b"\x00\x01".into())]);
    }

    #[test]
    fn broken_utf16_is_refused_by_line_after_the_good_lines() {
        let mut bytes = utf16("\u{feff}good\nbad", u16::to_le_bytes);
        bytes.push(b'x');
        let (lines, result) = split(&bytes, 64);
        assert_eq!(lines, [(1, b"good".into())]);
        assert_eq!(result.unwrap_err().to_string(), "line 2 is not valid UTF-16");
    }
}
