//! Writes `{"messages": [...]}` in JSON or in CBOR, straight into its buffer. Through serde, most of the time would
//! go on formatting ids and on searching base64 for characters to escape.

use std::collections::BTreeMap;

use base64::Engine;
use minicbor::Encode;
use onceq_api::body_code;
use serde::Serialize;

use super::format::Format;

/// CBOR's major types, as the first byte of an empty item.
const BYTES: u8 = 0x40;
const TEXT: u8 = 0x60;
const ARRAY: u8 = 0x80;
const MAP: u8 = 0xa0;

pub(super) struct ListWriter {
    format: Format,
    bytes: Vec<u8>,
    /// Where the map that is being written starts. In CBOR, its first byte counts up to 23 fields.
    map: usize,
}

impl ListWriter {
    /// Writes the list, and leaves the outer map open for more fields.
    pub(super) fn new<T>(
        format: Format,
        room: usize,
        items: &[T],
        mut write: impl FnMut(&mut Self, &T),
    ) -> Self {
        let mut out = Self { format, bytes: Vec::with_capacity(room), map: 0 };
        out.open_map();
        out.name("messages");
        match format {
            Format::Json => out.bytes.push(b'['),
            Format::Cbor => out.head(ARRAY, items.len()),
        }
        for (nth, item) in items.iter().enumerate() {
            out.json(if nth == 0 { "" } else { "," });
            out.open_map();
            write(&mut out, item);
            out.json("}");
        }
        out.json("]");
        Self { map: 0, ..out }
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.json("}\n");
        self.bytes
    }

    pub(super) fn field<T: Serialize + Encode<()> + ?Sized>(&mut self, name: &str, value: &T) {
        self.name(name);
        let is_written = match self.format {
            Format::Json => serde_json::to_writer(&mut self.bytes, value).is_ok(),
            Format::Cbor => minicbor::encode(value, &mut self.bytes).is_ok(),
        };
        assert!(is_written, "texts and numbers can be written to a vector");
    }

    #[inline]
    pub(super) fn flag(&mut self, name: &str, is_set: bool) {
        self.name(name);
        match self.format {
            Format::Json => self.json(if is_set { "true" } else { "false" }),
            Format::Cbor => self.bytes.push(0xf4 + u8::from(is_set)),
        }
    }

    /// A text in two parts, neither of which needs escaping.
    #[inline]
    pub(super) fn plain(&mut self, name: &str, stem: &str, rest: &str) {
        self.name(name);
        match self.format {
            Format::Json => self.json("\""),
            Format::Cbor => self.head(TEXT, stem.len() + rest.len()),
        }
        self.bytes.extend_from_slice(stem.as_bytes());
        self.bytes.extend_from_slice(rest.as_bytes());
        self.json("\"");
    }

    pub(super) fn headers(&mut self, headers: Vec<(&str, &str)>) {
        if !headers.is_empty() {
            self.field("headers", &BTreeMap::from_iter(headers));
        }
    }

    pub(super) fn body(&mut self, body: &[u8]) {
        if self.format == Format::Cbor {
            self.name("body");
            self.head(BYTES, body.len());
            return self.bytes.extend_from_slice(body);
        }
        if let Ok(text) = str::from_utf8(body) {
            return self.field("body", text);
        }
        self.name("body_base64");
        self.json("\"");
        let start = self.bytes.len();
        self.bytes.resize(start + body.len().div_ceil(3) * 4, 0);
        body_code().encode_slice(body, &mut self.bytes[start..]).expect("there is just room for it");
        self.json("\"");
    }

    fn open_map(&mut self) {
        self.map = self.bytes.len();
        self.bytes.push(if self.format == Format::Json { b'{' } else { MAP });
    }

    #[inline(always)]
    fn name(&mut self, name: &str) {
        match self.format {
            Format::Json => self.json(if self.bytes.len() == self.map + 1 { "\"" } else { ",\"" }),
            Format::Cbor => {
                self.bytes[self.map] += 1;
                self.head(TEXT, name.len());
            }
        }
        self.bytes.extend_from_slice(name.as_bytes());
        self.json("\":");
    }

    /// Punctuation, which CBOR does without.
    #[inline]
    fn json(&mut self, text: &str) {
        if self.format == Format::Json {
            self.bytes.extend_from_slice(text.as_bytes());
        }
    }

    /// CBOR writes a length as it does a number, but for the top bits of the first byte.
    #[inline]
    fn head(&mut self, major: u8, length: usize) {
        let start = self.bytes.len();
        match length {
            ..24 => self.bytes.push(length as u8),
            24..256 => self.bytes.extend_from_slice(&[24, length as u8]),
            _ => minicbor::encode(length, &mut self.bytes).expect("a number can be written to a vector"),
        }
        self.bytes[start] |= major;
    }
}
