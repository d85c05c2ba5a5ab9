//! Cuts a stream into records as it arrives, whatever its line ends and encoding.

mod csv;
mod json;
mod lines;
#[cfg(test)]
mod tests;
mod text;

use anyhow::{Result, ensure};
use encoding_rs::Encoding;

use crate::{input::LARGEST_BODY, output::size};

/// The flags that say what a record is.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "A message for each record")]
#[command(group(clap::ArgGroup::new("kind").args(["lines", "csv", "json_array"])))]
pub(super) struct Format {
    /// Send each line that is not empty as a message
    #[arg(long)]
    pub(super) lines: bool,
    /// Send each row of a CSV file. A line break in quotes stays in its row
    #[arg(long)]
    pub(super) csv: bool,
    /// Send each item of a JSON array
    #[arg(long)]
    pub(super) json_array: bool,
    /// What to do with the first row [default: send]
    #[arg(long, value_name = "WHAT", requires = "csv", conflicts_with_all = ["lines", "json_array"])]
    csv_header: Option<csv::Header>,
    /// What stands between fields [default: any of comma, semicolon, tab and |]
    #[arg(long, value_name = "CHARACTER", requires = "csv", conflicts_with_all = ["lines", "json_array"], value_parser = csv::parse_separator)]
    separator: Option<u8>,
    /// Leave out the first N lines, such as a title above the header
    #[arg(long, value_name = "N", conflicts_with = "json_array")]
    skip_lines: Option<u64>,
    /// Turn the input into UTF-8 from this, such as windows-1252 [default: UTF-8, or UTF-16 if it shows]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let known = Encoding::for_label_no_replacement(name.as_bytes());
    known
        .or_else(|| Encoding::for_label_no_replacement(name.replace(['-', '_'], "").as_bytes()))
        .ok_or("it is not a known encoding, such as utf-8, utf-16le, windows-1252, macintosh or shift_jis")
}

impl Format {
    pub(super) fn is_given(&self) -> bool {
        self.lines || self.csv || self.json_array
    }

    /// A flag that is given, and means nothing unless there are records.
    pub(super) fn detail(&self) -> Option<&'static str> {
        self.skip_lines.and(Some("--skip-lines")).or(self.encoding.and(Some("--encoding")))
    }

    /// What people call a record.
    pub(super) fn noun(&self) -> &'static str {
        match self {
            Self { csv: true, .. } => "row",
            Self { json_array: true, .. } => "item",
            _ => "line",
        }
    }

    pub(super) fn content_type(&self) -> Option<&'static str> {
        self.csv.then_some("text/csv").or(self.json_array.then_some("application/json"))
    }

    /// Whether an input can be malformed.
    pub(super) fn has_syntax(&self) -> bool {
        self.csv || self.json_array || self.encoding.is_some()
    }

    /// `name` is the input's.
    pub(super) fn splitter(&self, name: &str) -> Splitter {
        let skip_lines = self.skip_lines.unwrap_or(0);
        let cutter: Box<dyn Cutter> = match self {
            Self { csv: true, .. } => {
                Box::new(csv::Rows::new(self.csv_header.unwrap_or_default(), self.separator, skip_lines))
            }
            Self { json_array: true, .. } => Box::new(json::Items::default()),
            _ => Box::new(lines::Lines::new(name, skip_lines)),
        };
        Splitter { decoder: text::Decoder::new(self.encoding), cutter }
    }
}

/// A record that is not empty, without its line end.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// Where it starts, as an editor would count.
    pub(super) line: u64,
    pub(super) bytes: Vec<u8>,
    /// The input ended before its line did, so more may yet be written to it.
    pub(super) is_unfinished: bool,
}

/// What a [`Cutter`] has found.
#[derive(Default)]
pub(super) struct Found {
    pub(super) records: Vec<Record>,
    pub(super) warnings: Vec<String>,
}

/// One kind of record. It is given UTF-8, or bytes of no known encoding.
trait Cutter: Send {
    fn cut(&mut self, text: &[u8], found: &mut Found) -> Result<()>;

    fn finish(&mut self, found: &mut Found) -> Result<()>;

    /// The line at which the next record starts, and how many bytes of it there are so far.
    fn held(&self) -> (u64, usize);
}

pub(super) struct Splitter {
    decoder: text::Decoder,
    cutter: Box<dyn Cutter>,
}

impl Splitter {
    /// Adds the records that `chunk` completes. An empty chunk is the end of the stream. After an error,
    /// `found` has all that came before the fault.
    pub(super) fn feed(&mut self, chunk: &[u8], found: &mut Found) -> Result<()> {
        let (text, malformed) = self.decoder.decode(chunk);
        self.cutter.cut(&text, found)?;
        let (line, held) = self.cutter.held();
        if let Some(encoding) = malformed {
            anyhow::bail!("line {line} is not valid {}", encoding.name());
        }
        ensure!(
            held as u64 <= LARGEST_BODY,
            "the record at line {line} is longer than {}",
            size(LARGEST_BODY)
        );
        if chunk.is_empty() { self.cutter.finish(found) } else { Ok(()) }
    }

    /// The line of a record that has begun and not ended.
    pub(super) fn unfinished_line(&self) -> Option<u64> {
        let (line, held) = self.cutter.held();
        (held > 0).then_some(line)
    }
}

/// CSV and JSON are text, and a consumer could not know what other bytes mean.
fn require_utf8(bytes: &[u8], line: u64) -> Result<&str> {
    str::from_utf8(bytes).map_err(|error| {
        let byte = bytes[error.valid_up_to()];
        anyhow::anyhow!(
            "line {line} has the byte 0x{byte:02X}, which is not UTF-8; say how the file was saved, \
             as with --encoding windows-1252, or save it as UTF-8"
        )
    })
}
