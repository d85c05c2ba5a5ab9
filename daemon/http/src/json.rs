//! Reading JSON bodies in place, and refusing a list as soon as it is too long.

use std::{borrow::Cow, fmt, marker::PhantomData, ops::Deref};

use encoding_rs::UTF_8;
use onceq_api::limits;
use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, SeqAccess, Visitor},
};

use super::{Result, invalid, too_large};

/// Starts each error of a limit, which is answered with 413 and not 400.
const OVER_LIMIT: &str = "more than";

/// A body as UTF-8 with no byte-order mark, however an editor or PowerShell saved it.
pub(super) fn utf8(body: &[u8]) -> Result<Cow<'_, str>> {
    if body.starts_with(&[0x1f, 0x8b]) {
        return Err(invalid("the body is gzip; say so with the header `Content-Encoding: gzip`"));
    }
    let (encoding, mark) = onceq_common::text::sniff(body);
    let text = encoding.decode_without_bom_handling_and_without_replacement(&body[mark..]);
    let hint = if encoding == UTF_8 { "; send other bytes as `body_base64`" } else { "" };
    text.ok_or_else(|| invalid(format!("the JSON is not valid {}{hint}", encoding.name())))
}

pub(super) fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    // serde would also take an array of the fields.
    if !text.trim_start().starts_with('{') {
        return Err(invalid("the body must be a JSON object"));
    }
    serde_json::from_str(text).map_err(|error| {
        // Keeping track of the place is slow, so it is done only on a second pass.
        let placed =
            serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text)).err();
        let detail = match placed.filter(|_| error.is_data()) {
            Some(placed) => placed.to_string(),
            None => format!("the body is not JSON: {error}"),
        };
        if error.to_string().starts_with(OVER_LIMIT) { too_large(detail) } else { invalid(detail) }
    })
}

/// A string that borrows from the body unless it has escapes.
#[derive(Deserialize)]
pub(super) struct Text<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// A message's body. Its error says what to do with JSON that is not a string.
pub(super) struct Body<'a>(pub(super) Cow<'a, [u8]>);

impl<'a> From<Cow<'a, str>> for Body<'a> {
    fn from(text: Cow<'a, str>) -> Self {
        Self(match text {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        })
    }
}

/// An array of at most [`limits::BATCH_MESSAGES`].
pub(super) struct List<T>(pub(super) Vec<T>);

/// An object of strings, within [`limits::HEADER_BYTES`].
#[derive(Default)]
pub(super) struct Headers<'a>(pub(super) Vec<(Text<'a>, Text<'a>)>);

struct Reader<T>(PhantomData<T>);

impl<'de: 'a, 'a> Deserialize<'de> for Body<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_str(Reader::<Self>(PhantomData))
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Reader<Body<'a>> {
    type Value = Body<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a string; to send JSON, encode it as a string first, as in {"body": "{\"item\": 1}"}"#)
    }

    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> std::result::Result<Body<'a>, E> {
        Ok(Cow::Borrowed(text).into())
    }

    fn visit_str<E: Error>(self, text: &str) -> std::result::Result<Body<'a>, E> {
        Ok(Body(text.as_bytes().to_vec().into()))
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_seq(Reader::<Self>(PhantomData))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Reader<List<T>> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> std::result::Result<List<T>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = array.next_element()? {
            if items.len() == limits::BATCH_MESSAGES {
                return Err(A::Error::custom(format_args!("{OVER_LIMIT} {} in one request", items.len())));
            }
            items.push(item);
        }
        Ok(List(items))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Headers<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_map(Reader::<Self>(PhantomData))
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Reader<Headers<'a>> {
    type Value = Headers<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of strings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> std::result::Result<Headers<'a>, A::Error> {
        let (mut headers, mut bytes) = (Vec::new(), 0);
        while let Some((name, value)) = object.next_entry::<Text<'_>, Text<'_>>()? {
            if name.is_empty() {
                return Err(A::Error::custom("a header has no name"));
            }
            bytes += name.len() + value.len();
            if bytes > limits::HEADER_BYTES {
                return Err(A::Error::custom(format_args!(
                    "{OVER_LIMIT} {} bytes of headers",
                    limits::HEADER_BYTES
                )));
            }
            headers.push((name, value));
        }
        Ok(Headers(headers))
    }
}
