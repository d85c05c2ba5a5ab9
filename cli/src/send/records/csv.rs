//! Records that are rows of CSV. A row is sent as it is written, so only its end has to be found.
//!
//! That needs no guess at the separator. A spreadsheet quotes every field that has a quote in it, so a quote
//! after any of the usual separators always opens a field.

use anyhow::{Result, bail, ensure};

use super::{Cutter, Found, Record, require_utf8};

const USUAL_SEPARATORS: &[u8] = b",;\t|";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Header {
    /// Send it like any other
    #[default]
    Send,
    /// Leave it out
    Skip,
    /// Put it before each row, so that each message is a whole CSV file
    Repeat,
}

pub(super) fn parse_separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("it must be one ASCII character other than a quote, or `tab`"),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    FieldStart,
    Bare,
    Quoted,
    /// After a quote that ends the field, unless another follows.
    Closed,
}

impl Place {
    fn after(self, byte: u8, separators: &[u8]) -> Self {
        match (self, byte) {
            (Self::Quoted, b'"') => Self::Closed,
            (Self::Quoted, _) | (Self::FieldStart | Self::Closed, b'"') => Self::Quoted,
            _ if separators.contains(&byte) => Self::FieldStart,
            (Self::FieldStart, b' ') => Self::FieldStart,
            _ => Self::Bare,
        }
    }
}

/// The places after each byte of a row.
fn places(row: &[u8], separators: &[u8]) -> impl Iterator<Item = (u8, Place)> {
    row.iter().scan(Place::FieldStart, |place, byte| {
        *place = place.after(*byte, separators);
        Some((*byte, *place))
    })
}

/// Whether a line ends within the quotes of a field.
pub(super) fn has_broken_field(line: &[u8]) -> bool {
    let is_json = matches!(line.trim_ascii_start().first(), Some(b'{' | b'['));
    !is_json
        && line.iter().filter(|byte| **byte == b'"').count() % 2 == 1
        && places(line, USUAL_SEPARATORS).last().is_some_and(|(_, place)| place == Place::Quoted)
}

/// A separator, and how many of it a row has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape(u8, usize);

impl Shape {
    /// If the line looks like the names of two or more columns.
    pub(super) fn of_header(line: &[u8]) -> Option<Self> {
        let shape = USUAL_SEPARATORS
            .iter()
            .map(|separator| Self::of(line, *separator))
            .max_by_key(|shape| shape.1)?;
        let is_name = |field: &[u8]| {
            let first = field.iter().find(|byte| **byte != b'"');
            first.is_some_and(|first| first.is_ascii_alphabetic() || !first.is_ascii())
                && !field.contains(&b'=')
        };
        (shape.1 > 0 && line.split(|byte| *byte == shape.0).all(is_name)).then_some(shape)
    }

    pub(super) fn fits(self, row: &[u8]) -> bool {
        Self::of(row, self.0) == self
    }

    fn of(row: &[u8], separator: u8) -> Self {
        Self(
            separator,
            places(row, &[separator]).filter(|seen| *seen == (separator, Place::FieldStart)).count(),
        )
    }
}

pub(super) struct Rows {
    header_use: Header,
    separators: Vec<u8>,
    /// Those of them that rows have had, once there has been a row.
    separators_seen: Option<Vec<u8>>,
    skip_lines: u64,
    header: Option<Vec<u8>>,
    /// Whether the header has one field, and no row has had more.
    may_be_title: bool,
    partial: Vec<u8>,
    place: Place,
    /// The present line, and those at which the row and its last quoted field began.
    line: u64,
    row_line: u64,
    field_line: u64,
    previous: u8,
}

impl Rows {
    pub(super) fn new(header_use: Header, separator: Option<u8>, skip_lines: u64) -> Self {
        Self {
            header_use,
            separators: separator.map_or(USUAL_SEPARATORS.into(), |separator| vec![separator]),
            separators_seen: None,
            skip_lines,
            header: None,
            may_be_title: false,
            partial: Vec::new(),
            place: Place::FieldStart,
            line: 1,
            row_line: 1,
            field_line: 1,
            previous: 0,
        }
    }

    fn take(&mut self, byte: u8, found: &mut Found) -> Result<()> {
        let is_line_end = matches!(byte, b'\r' | b'\n');
        let is_second_half = (std::mem::replace(&mut self.previous, byte), byte) == (b'\r', b'\n');
        self.line += u64::from(is_line_end && !is_second_half);
        if is_line_end && self.place != Place::Quoted {
            return self.end_row(false, found);
        }
        if self.line <= self.skip_lines {
            return Ok(());
        }
        let place = self.place.after(byte, &self.separators);
        match (self.place, place) {
            (Place::FieldStart, Place::Quoted) => self.field_line = self.line,
            // Two stray quotes would else make one row of all the lines between them.
            (Place::Closed, Place::Bare) if self.field_line < self.line && byte != b' ' => bail!(
                "the quote that opens a field in line {} is closed in the middle of a field in line {}; \
                 a quote within a field is written twice",
                self.field_line,
                self.line
            ),
            _ => {}
        }
        self.place = place;
        self.partial.push(byte);
        Ok(())
    }

    fn end_row(&mut self, is_unfinished: bool, found: &mut Found) -> Result<()> {
        let (mut bytes, line) =
            (std::mem::take(&mut self.partial), std::mem::replace(&mut self.row_line, self.line));
        self.place = Place::FieldStart;
        require_utf8(&bytes, line)?;
        if self.is_empty(&bytes) {
            return Ok(());
        }
        // Excel's own way to name the separator.
        if let (1, [b's', b'e', b'p', b'=', separator] | [b'"', b's', b'e', b'p', b'=', separator, b'"']) =
            (line, &bytes[..])
        {
            self.separators = vec![*separator];
            return Ok(());
        }
        match &self.header {
            _ if self.header_use == Header::Send => {}
            None => {
                self.may_be_title = self.filled_fields(&bytes).count() == 1;
                self.header = Some(bytes);
                return Ok(());
            }
            Some(header) => {
                if self.may_be_title && self.filled_fields(&bytes).count() > 1 {
                    self.may_be_title = false;
                    found.warnings.push(format!(
                        "the header has one field, and line {line} has more; if that is a title, add --skip-lines {}",
                        line - 1
                    ));
                }
                if self.header_use == Header::Repeat {
                    bytes = [&header[..], b"\n", &bytes].concat();
                }
            }
        }
        found.records.push(Record { line, bytes, is_unfinished });
        Ok(())
    }

    /// A spreadsheet saves an empty row as separators alone. But `;` is a value in a file that has no such separator.
    fn is_empty(&mut self, row: &[u8]) -> bool {
        let mut used = self.separators.iter().filter(|separator| row.contains(separator));
        if self.filled_fields(row).next().is_none() {
            return self
                .separators_seen
                .as_ref()
                .is_none_or(|seen| used.all(|separator| seen.contains(separator)));
        }
        let seen = self.separators_seen.take().unwrap_or_default();
        let new = used.filter(|separator| !seen.contains(separator));
        self.separators_seen = Some(new.chain(&seen).copied().collect());
        false
    }

    /// Yields once for each field that has something in it.
    fn filled_fields(&self, row: &[u8]) -> impl Iterator<Item = ()> {
        let mut is_counted = false;
        places(row, &self.separators).filter_map(move |(byte, place)| {
            is_counted &= place != Place::FieldStart;
            (place != Place::FieldStart && byte != b'"' && !std::mem::replace(&mut is_counted, true))
                .then_some(())
        })
    }
}

impl Cutter for Rows {
    fn cut(&mut self, text: &[u8], found: &mut Found) -> Result<()> {
        text.iter().try_for_each(|byte| self.take(*byte, found))
    }

    fn finish(&mut self, found: &mut Found) -> Result<()> {
        ensure!(
            self.place != Place::Quoted,
            "the quote that opens a field in line {} is never closed; if it opens none, name the --separator",
            self.field_line
        );
        self.end_row(true, found)
    }

    fn held(&self) -> (u64, usize) {
        (self.row_line, self.partial.len())
    }
}
