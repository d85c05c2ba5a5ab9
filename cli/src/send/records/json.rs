//! Records that are the items of a JSON array. Each is sent as it is written, so no number is rounded.

use anyhow::{Result, anyhow, bail};
use serde::de::IgnoredAny;

use super::{Cutter, Found, Record, require_utf8};

#[derive(Default)]
pub(super) struct Items {
    place: Place,
    partial: Vec<u8>,
    /// How many arrays and objects are open within the item.
    depth: u64,
    items: u64,
    lines_ended: u64,
    item_line: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Before,
    Within,
    InString,
    Escaped,
    After,
}

impl Items {
    fn take(&mut self, byte: u8, found: &mut Found) -> Result<()> {
        let line = self.lines_ended + 1;
        self.lines_ended += u64::from(byte == b'\n');
        if self.partial.is_empty() {
            self.item_line = line;
            if byte.is_ascii_whitespace() {
                return Ok(());
            }
        }
        match (self.place, byte) {
            (Place::Before, b'[') => {
                self.place = Place::Within;
                return Ok(());
            }
            (Place::Before, b'{') => bail!(
                "it starts with an object, not an array; for JSON Lines use --lines, \
                 and for an array within an object, take that out first, as with `jq .items`"
            ),
            (Place::Before, _) => bail!("it is not a JSON array: line {line} does not start with ["),
            (Place::After, _) => {
                bail!("line {line} has more after the end of the array; for JSON Lines use --lines")
            }
            (Place::Within, b',' | b']') if self.depth == 0 => {
                let is_empty_array = byte == b']' && self.items == 0 && self.partial.is_empty();
                self.place = if byte == b']' { Place::After } else { Place::Within };
                return if is_empty_array { Ok(()) } else { self.end_item(found) };
            }
            (Place::Within, b'[' | b'{') => self.depth += 1,
            (Place::Within, b']' | b'}') => self.depth = self.depth.saturating_sub(1),
            (Place::Within, b'"') | (Place::Escaped, _) => self.place = Place::InString,
            (Place::InString, b'"') => self.place = Place::Within,
            (Place::InString, b'\\') => self.place = Place::Escaped,
            (Place::Within | Place::InString, _) => {}
        }
        self.partial.push(byte);
        Ok(())
    }

    fn end_item(&mut self, found: &mut Found) -> Result<()> {
        let (mut bytes, line) = (std::mem::take(&mut self.partial), self.item_line);
        bytes.truncate(bytes.trim_ascii_end().len());
        self.items += 1;
        if bytes.is_empty() {
            bail!("line {line} has a comma too many");
        }
        serde_json::from_str::<IgnoredAny>(require_utf8(&bytes, line)?).map_err(|error| {
            anyhow!("item {}, which starts in line {line}, is not JSON: {error} of the item", self.items)
        })?;
        found.records.push(Record { line, bytes, is_unfinished: false });
        Ok(())
    }
}

impl Cutter for Items {
    fn cut(&mut self, text: &[u8], found: &mut Found) -> Result<()> {
        text.iter().try_for_each(|byte| self.take(*byte, found))
    }

    fn finish(&mut self, _: &mut Found) -> Result<()> {
        match self.place {
            Place::After => Ok(()),
            Place::Before => bail!("it is empty, and not a JSON array"),
            _ => bail!(
                "it ends in the middle of the array, in the item that starts in line {}",
                self.item_line
            ),
        }
    }

    fn held(&self) -> (u64, usize) {
        (self.item_line.max(1), self.partial.len())
    }
}
