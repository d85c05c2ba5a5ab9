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

/// A count with its noun: `1 line`, `12,000 lines`.
pub fn counted(count: u64, noun: &str) -> String {
    let mut digits = count.to_string();
    (1..digits.len()).rev().skip(2).step_by(3).for_each(|at| digits.insert(at, ','));
    format!("{digits} {noun}{}", if count == 1 { "" } else { "s" })
}

#[test]
fn counts_have_a_comma_before_every_third_digit() {
    let shown = [0, 1, 999, 1000, 123_456, 1_234_567].map(|count| counted(count, "line"));
    assert_eq!(shown, ["0 lines", "1 line", "999 lines", "1,000 lines", "123,456 lines", "1,234,567 lines"]);
}
