//! Reading a batch in CBOR, in place. It has the fields of one in JSON, and a `body` may be bytes.

use std::borrow::Cow;

use minicbor::{Decoder, data::Type, decode};
use onceq_api::limits;

use super::{
    Failure, Result,
    content::{self, Batch, Draft},
    invalid,
    json::{Body, Headers, List, Text},
    too_large,
};

/// The tag that some encoders put first, to say that what follows is CBOR.
const SELF_DESCRIBED: &[u8] = &[0xd9, 0xd9, 0xf7];

/// Hands each message to `each` as it is read, so the batch that is returned has none.
pub(super) fn batch<'a>(
    bytes: &'a [u8],
    each: &mut dyn FnMut(&Draft<'a>) -> Result<()>,
) -> Result<Batch<'a>> {
    if bytes.trim_ascii_start().starts_with(b"{") {
        return Err(invalid("the body is JSON, but its Content-Type says that it is CBOR"));
    }
    let mut reader = Reader(Decoder::new(bytes.strip_prefix(SELF_DESCRIBED).unwrap_or(bytes)));
    let (mut producer, mut seq, mut checkpoint, mut messages) = (None, None, None, None);
    reader.fields("a batch", |reader, name| match name {
        "producer" => reader.once(name, &mut producer, Reader::text),
        "seq" => reader.once(name, &mut seq, |reader| reader.0.u64().map_err(expected("a whole number"))),
        "checkpoint" => reader.once(name, &mut checkpoint, Reader::text),
        "messages" if messages.is_none() => reader.messages(each).map(|()| messages = Some(List(Vec::new()))),
        "messages" => Err(invalid("the field `messages` is given twice")),
        _ => Err(unknown(name, "`producer`, `seq`, `checkpoint`, `messages`")),
    })?;
    if reader.0.position() < reader.0.input().len() {
        return Err(invalid("more follows the batch; a body is one CBOR map"));
    }
    Ok(Batch {
        producer,
        seq,
        checkpoint,
        messages: messages.ok_or_else(|| invalid("missing field `messages`"))?,
    })
}

fn unknown(name: &str, known: &str) -> Failure {
    invalid(format!("unknown field `{name}`, expected one of {known}"))
}

fn expected(what: &str) -> impl FnOnce(decode::Error) -> Failure {
    move |error| match error.is_end_of_input() {
        true => invalid("the CBOR is cut short"),
        false => invalid(format!("expected {what} in CBOR: {error}")),
    }
}

struct Reader<'a>(Decoder<'a>);

impl<'a> Reader<'a> {
    fn is_next(&self, kind: Type) -> bool {
        self.0.datatype().is_ok_and(|next| next == kind)
    }

    /// Takes a marker of one byte, if it is next.
    fn skips(&mut self, marker: Type) -> bool {
        let is_next = self.is_next(marker);
        self.0.set_position(self.0.position() + usize::from(is_next));
        is_next
    }

    /// For an array or a map with so many items left, or with a marker at its end.
    fn has_more(&mut self, left: &mut Option<u64>) -> bool {
        match left {
            Some(left) => left.checked_sub(1).map(|fewer| *left = fewer).is_some(),
            None => !self.skips(Type::Break),
        }
    }

    fn fields(&mut self, what: &str, mut each: impl FnMut(&mut Self, &str) -> Result<()>) -> Result<()> {
        let mut left = self.0.map().map_err(|error| expected(&format!("{what}, which is a map,"))(error))?;
        while self.has_more(&mut left) {
            let name = self.text()?;
            each(self, &name)?;
        }
        Ok(())
    }

    /// Reads the value of a field. Null counts as none.
    fn once<T>(
        &mut self,
        name: &str,
        place: &mut Option<T>,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<()> {
        if place.is_some() {
            return Err(invalid(format!("the field `{name}` is given twice")));
        }
        if !self.skips(Type::Null) {
            *place = Some(read(self).map_err(content::within(name))?);
        }
        Ok(())
    }

    fn text(&mut self) -> Result<Text<'a>> {
        let text = match self.is_next(Type::StringIndef) {
            true => self.0.str_iter().and_then(Iterator::collect).map(Cow::Owned),
            false => self.0.str().map(Cow::Borrowed),
        };
        text.map(Text).map_err(expected("text"))
    }

    fn body(&mut self) -> Result<Body<'a>> {
        let bytes = match self.0.datatype() {
            Ok(Type::String | Type::StringIndef) => return Ok(self.text()?.0.into()),
            Ok(Type::BytesIndef) => self.0.bytes_iter().and_then(|mut chunks| {
                chunks.try_fold(Cow::Owned(Vec::new()), |mut all: Cow<'_, [u8]>, chunk| {
                    all.to_mut().extend_from_slice(chunk?);
                    Ok(all)
                })
            }),
            _ => self.0.bytes().map(Cow::Borrowed),
        };
        bytes.map(Body).map_err(expected("bytes"))
    }

    fn messages(&mut self, each: &mut dyn FnMut(&Draft<'a>) -> Result<()>) -> Result<()> {
        let (mut left, mut index) = (self.0.array().map_err(expected("`messages` to be an array"))?, 0);
        let mut bare = Draft::default();
        while self.has_more(&mut left) {
            if index == limits::BATCH_MESSAGES {
                return Err(too_large(format!("messages: more than {index} in one request")));
            }
            let taken = match self.bare_body() {
                Some(body) => {
                    bare.body = Some(Body(body.into()));
                    each(&bare)
                }
                None => {
                    let mut draft = Draft::default();
                    self.message(&mut draft).and_then(|()| each(&draft))
                }
            };
            taken.map_err(content::at("messages", index))?;
            index += 1;
        }
        Ok(())
    }

    /// Takes the commonest message, which is nothing but a short body, at a fraction of the usual cost.
    fn bare_body(&mut self) -> Option<&'a [u8]> {
        let input = self.0.input();
        let (length, rest) = match input[self.0.position()..].strip_prefix(b"\xa1\x64body")? {
            [0x58, low, rest @ ..] => (usize::from(*low), rest),
            [0x59, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]).into(), rest),
            _ => return None,
        };
        rest.get(..length).inspect(|_| self.0.set_position(input.len() - rest.len() + length))
    }

    fn message(&mut self, draft: &mut Draft<'a>) -> Result<()> {
        self.fields("a message", |reader, name| {
            let place = match name {
                "body" => return reader.once(name, &mut draft.body, Self::body),
                "headers" => return reader.once(name, &mut draft.headers, Self::headers),
                "key" => &mut draft.key,
                "body_base64" => &mut draft.body_base64,
                "content_type" => &mut draft.content_type,
                "content_encoding" => &mut draft.content_encoding,
                "ttl" => &mut draft.ttl,
                "delay" => &mut draft.delay,
                "group" => &mut draft.group,
                "to" => &mut draft.to,
                _ => {
                    let known = "`body`, `key`, `content_type`, `content_encoding`, `ttl`, `delay`, `group`, `headers`";
                    return Err(unknown(name, known));
                }
            };
            reader.once(name, place, Self::text)
        })
    }

    fn headers(&mut self) -> Result<Headers<'a>> {
        let (mut left, mut headers, mut bytes) =
            (self.0.map().map_err(expected("a map of texts"))?, Vec::new(), 0);
        while self.has_more(&mut left) {
            let (name, value) = (self.text()?, self.text()?);
            bytes += name.len() + value.len();
            if name.is_empty() {
                return Err(invalid("a header has no name"));
            }
            if bytes > limits::HEADER_BYTES {
                return Err(too_large(format!("more than {} bytes of headers", limits::HEADER_BYTES)));
            }
            headers.push((name, value));
        }
        Ok(Headers(headers))
    }
}
