//! Turns a stream into UTF-8, if it says that it is something else.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8};
use onceq_common::text::sniff;

pub(super) enum Decoder {
    /// Too little has come to tell. A byte-order mark counts for more than the encoding that was named.
    Unknown {
        start: Vec<u8>,
        named: Option<&'static Encoding>,
    },
    /// UTF-8, or anything else: a message is any bytes, so they pass unchanged.
    Bytes,
    Other(encoding_rs::Decoder),
}

impl Decoder {
    pub(super) fn new(named: Option<&'static Encoding>) -> Self {
        Self::Unknown { start: Vec::new(), named }
    }

    /// An empty chunk is the end of the stream. If the text stops at a fault, this also gives the encoding.
    pub(super) fn decode<'a>(&mut self, chunk: &'a [u8]) -> (Cow<'a, [u8]>, Option<&'static Encoding>) {
        let is_end = chunk.is_empty();
        let Self::Unknown { start, named } = self else { return self.convert(chunk.into(), is_end) };
        start.extend_from_slice(chunk);
        let has_line = start.ends_with(b"\n") && !start.contains(&0) && str::from_utf8(start).is_ok();
        if start.len() < 4 && !has_line && !is_end {
            return (Cow::default(), None);
        }
        let (sniffed, mark) = sniff(start);
        let (encoding, text) = (named.filter(|_| mark == 0).unwrap_or(sniffed), start.split_off(mark));
        *self = if encoding == UTF_8 {
            Self::Bytes
        } else {
            Self::Other(encoding.new_decoder_without_bom_handling())
        };
        self.convert(text.into(), is_end)
    }

    fn convert<'a>(
        &mut self,
        bytes: Cow<'a, [u8]>,
        is_end: bool,
    ) -> (Cow<'a, [u8]>, Option<&'static Encoding>) {
        let Self::Other(decoder) = self else { return (bytes, None) };
        let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut text = String::with_capacity(room.unwrap_or_default());
        let (result, _) = decoder.decode_to_string_without_replacement(&bytes, &mut text, is_end);
        (text.into_bytes().into(), (result != DecoderResult::InputEmpty).then(|| decoder.encoding()))
    }
}
