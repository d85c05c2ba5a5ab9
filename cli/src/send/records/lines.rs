//! Records that are lines, with a warning if the input is plainly something else.

use anyhow::Result;
use serde::de::IgnoredAny;

use super::{Cutter, Found, Record, csv};

const IS_JSON: &str =
    "the input looks like a JSON array, whose items are not lines; --json-array sends each item";
const IS_CSV: &str = "the input looks like CSV; --csv keeps a line break in quotes within its row, \
    and can skip or repeat the header";
const HAS_CARRIAGE_RETURNS: &str = "the input has carriage returns and no line feeds, so it is all one line";

pub(super) struct Lines {
    partial: Vec<u8>,
    lines_ended: u64,
    skip_lines: u64,
    records: u64,
    is_named_csv: bool,
    has_warned: bool,
    /// What the first record suggests, if the second or the end of the input bears it out.
    header: Option<csv::Shape>,
    is_one_array: bool,
}

impl Lines {
    pub(super) fn new(name: &str, skip_lines: u64) -> Self {
        let is_named_csv = [".csv", ".tsv"].iter().any(|ending| name.to_ascii_lowercase().ends_with(ending));
        Self {
            partial: Vec::new(),
            lines_ended: 0,
            skip_lines,
            records: 0,
            is_named_csv,
            has_warned: false,
            header: None,
            is_one_array: false,
        }
    }

    fn end_line(&mut self, is_unfinished: bool, found: &mut Found) {
        self.lines_ended += 1;
        self.partial.pop_if(|byte| *byte == b'\r');
        let bytes = std::mem::take(&mut self.partial);
        if bytes.is_empty() || self.lines_ended <= self.skip_lines {
            return;
        }
        self.records += 1;
        if !self.has_warned
            && let Some(warning) = self.suspect(&bytes, is_unfinished)
        {
            self.has_warned = true;
            found.warnings.push(warning.into());
        }
        found.records.push(Record { line: self.lines_ended, bytes, is_unfinished });
    }

    fn suspect(&mut self, line: &[u8], is_unfinished: bool) -> Option<&'static str> {
        match self.records {
            1 if line.trim_ascii_start().starts_with(b"[") => {
                let parsed = serde_json::from_slice::<IgnoredAny>(line);
                self.is_one_array = parsed.is_ok();
                parsed.is_err_and(|error| error.is_eof()).then_some(IS_JSON)
            }
            1 if is_unfinished && line.contains(&b'\r') => Some(HAS_CARRIAGE_RETURNS),
            1 => {
                self.header = csv::Shape::of_header(line);
                (self.is_named_csv || csv::has_broken_field(line)).then_some(IS_CSV)
            }
            2 if self.header.is_some_and(|header| header.fits(line)) => Some(IS_CSV),
            _ => csv::has_broken_field(line).then_some(IS_CSV),
        }
    }
}

impl Cutter for Lines {
    fn cut(&mut self, text: &[u8], found: &mut Found) -> Result<()> {
        for piece in text.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend_from_slice(piece);
            if self.partial.pop_if(|byte| *byte == b'\n').is_some() {
                self.end_line(false, found);
            }
        }
        Ok(())
    }

    fn finish(&mut self, found: &mut Found) -> Result<()> {
        self.end_line(true, found);
        found.warnings.extend((self.is_one_array && self.records == 1).then(|| IS_JSON.into()));
        Ok(())
    }

    fn held(&self) -> (u64, usize) {
        (self.lines_ended + 1, self.partial.len())
    }
}
