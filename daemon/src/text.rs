//! Text as people save it, and text made safe to show.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The encoding that the start of a text declares or betrays, and the length of its byte-order mark.
pub fn sniff(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or_else(|| {
        // Without a mark, UTF-16 shows in the zero half of each ASCII character.
        let pairs = start[..start.len().min(1024)].chunks_exact(2);
        let ascii = |at: usize| {
            let is_text = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
            let count = pairs.clone().filter(|pair| is_text(pair[at]) && pair[1 - at] == 0).count();
            count >= 2 && 2 * count > pairs.len()
        };
        (
            if ascii(0) {
                UTF_16LE
            } else if ascii(1) {
                UTF_16BE
            } else {
                UTF_8
            },
            0,
        )
    })
}

/// Decodes a whole file. Bytes that fit no encoding become U+FFFD, for the caller to judge.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let (encoding, mark) = sniff(bytes);
    encoding.decode_without_bom_handling(&bytes[mark..]).0
}

/// Escapes control characters, so that someone else's text cannot forge a log line or drive a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}
