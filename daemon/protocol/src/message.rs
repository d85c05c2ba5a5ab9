//! A message as it is stored and sent: the same bytes, under one checksum, from producer to consumer.

use std::fmt;

use bytes::{BufMut, Bytes, BytesMut};

const CHECKSUM_BYTES: usize = 4;
const TIME_BYTES: usize = 6;

const HAS_KEY: u8 = 1;
const HAS_CONTENT_TYPE: u8 = 2;
const HAS_HEADERS: u8 = 4;
const HAS_GROUP: u8 = 8;
const KNOWN_FLAGS: u8 = HAS_KEY | HAS_CONTENT_TYPE | HAS_HEADERS | HAS_GROUP;
/// The encoding is kept as the first header, so that a peer of an earlier release takes the message and shows it.
const ENCODING_HEADER: &str = ":content-encoding";

/// The bytes of a message, known to be well formed and to match their checksum.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Message {
    bytes: Bytes,
    body_start: usize,
}

/// What a message says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parts<'a> {
    /// Milliseconds since 1970 on the node that accepted it. Nothing is decided by it.
    pub sent_at: u64,
    pub key: Option<&'a str>,
    pub group: Option<&'a str>,
    pub content_type: Option<&'a str>,
    pub content_encoding: Option<&'a str>,
    pub headers: Vec<(&'a str, &'a str)>,
    pub body: &'a [u8],
}

impl Parts<'_> {
    /// The size of its headers' names and values, with its content type and encoding.
    #[inline]
    pub fn header_bytes(&self) -> usize {
        let headers: usize = self.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        headers + self.content_type.into_iter().chain(self.content_encoding).map(str::len).sum::<usize>()
    }
}

/// The bytes are not a message, or not the one that was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a message fails its checksum")]
pub struct Corrupt;

impl Message {
    /// The size of a message with an empty body and nothing else.
    pub const MIN_BYTES: usize = CHECKSUM_BYTES + 1 + TIME_BYTES;
    /// The most that a message may hold beside its body. It leaves room for the API's limits.
    pub const MAX_OVERHEAD: usize = u16::MAX as usize;

    /// Encodes `parts`, unless all but the body comes to more than [`Self::MAX_OVERHEAD`].
    pub fn new(parts: &Parts<'_>) -> Option<Self> {
        Self::new_in(&mut BytesMut::with_capacity(Self::MIN_BYTES + parts.body.len()), parts)
    }

    /// The same, in the spare capacity of `bytes`, so that the messages of a batch share one allocation.
    pub fn new_in(bytes: &mut BytesMut, parts: &Parts<'_>) -> Option<Self> {
        bytes.clear();
        bytes.reserve(Self::MIN_BYTES + parts.body.len());
        let encoding = parts.content_encoding.map(|encoding| (ENCODING_HEADER, encoding));
        let header_count = parts.headers.len() + usize::from(encoding.is_some());
        let flag = |present: bool, flag: u8| if present { flag } else { 0 };
        let mut head = [0; Self::MIN_BYTES];
        head[CHECKSUM_BYTES] = flag(parts.key.is_some(), HAS_KEY)
            | flag(parts.group.is_some(), HAS_GROUP)
            | flag(parts.content_type.is_some(), HAS_CONTENT_TYPE)
            | flag(header_count > 0, HAS_HEADERS);
        let time = parts.sent_at.min((1 << (8 * TIME_BYTES)) - 1).to_be_bytes();
        head[CHECKSUM_BYTES + 1..].copy_from_slice(&time[8 - TIME_BYTES..]);
        bytes.extend_from_slice(&head);
        for text in [parts.key, parts.group, parts.content_type].into_iter().flatten() {
            put_text(bytes, text)?;
        }
        if header_count > 0 {
            bytes.put_u16(header_count.try_into().ok()?);
            for (name, value) in encoding.iter().chain(&parts.headers) {
                put_text(bytes, name)?;
                put_text(bytes, value)?;
            }
        }
        let body_start = bytes.len();

        bytes.extend_from_slice(parts.body);
        let checksum = crc32fast::hash(&bytes[CHECKSUM_BYTES..]);
        bytes[..CHECKSUM_BYTES].copy_from_slice(&checksum.to_be_bytes());
        (body_start <= Self::MAX_OVERHEAD).then(|| Self { bytes: bytes.split().freeze(), body_start })
    }

    /// Checks bytes that came from a disk or a link.
    pub fn verify(bytes: Bytes) -> Result<Self, Corrupt> {
        let (checksum, rest) = bytes.split_first_chunk::<CHECKSUM_BYTES>().ok_or(Corrupt)?;
        if u32::from_be_bytes(*checksum) != crc32fast::hash(rest) {
            return Err(Corrupt);
        }
        let body_start = match rest {
            [0, ..] if bytes.len() >= Self::MIN_BYTES => Self::MIN_BYTES,
            _ => bytes.len() - parse(&bytes).ok_or(Corrupt)?.body.len(),
        };
        if body_start > Self::MAX_OVERHEAD {
            return Err(Corrupt);
        }
        Ok(Self { bytes, body_start })
    }

    #[inline]
    pub fn as_bytes(&self) -> &Bytes {
        &self.bytes
    }

    #[inline]
    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body_start..]
    }

    /// The key, without the cost of reading the headers.
    #[inline]
    pub fn key(&self) -> Option<&str> {
        str::from_utf8(self.key_bytes()?).ok()
    }

    #[inline]
    pub fn key_bytes(&self) -> Option<&[u8]> {
        self.has(HAS_KEY).then(|| Reader(&self.bytes[Self::MIN_BYTES..]).bytes()).flatten()
    }

    #[inline]
    pub fn group(&self) -> Option<&str> {
        self.has(HAS_GROUP).then(|| self.parts().group).flatten()
    }

    /// The bytes of a bare body are not looked at, since they are most likely in another core's cache.
    #[inline]
    fn has(&self, flag: u8) -> bool {
        self.body_start > Self::MIN_BYTES && self.bytes[CHECKSUM_BYTES] & flag != 0
    }

    pub fn parts(&self) -> Parts<'_> {
        parse(&self.bytes).expect("both constructors leave a message well formed")
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = self.body();
        write!(f, "Message({} bytes, \"{}\")", body.len(), body[..body.len().min(24)].escape_ascii())
    }
}

fn put_text(bytes: &mut BytesMut, text: &str) -> Option<()> {
    bytes.put_u16(text.len().try_into().ok()?);
    bytes.put_slice(text.as_bytes());
    Some(())
}

fn parse(bytes: &[u8]) -> Option<Parts<'_>> {
    let mut rest = Reader(bytes.get(CHECKSUM_BYTES..)?);
    let flags = rest.number(1)? as u8;
    if flags & !KNOWN_FLAGS != 0 {
        return None;
    }
    let mut parts = Parts { sent_at: rest.number(TIME_BYTES)?, ..Parts::default() };
    if flags & HAS_KEY != 0 {
        parts.key = Some(rest.text()?);
    }
    if flags & HAS_GROUP != 0 {
        parts.group = Some(rest.text()?);
    }
    if flags & HAS_CONTENT_TYPE != 0 {
        parts.content_type = Some(rest.text()?);
    }
    if flags & HAS_HEADERS != 0 {
        for nth in 0..rest.number(2)? {
            match (rest.text()?, rest.text()?) {
                (ENCODING_HEADER, encoding) if nth == 0 => parts.content_encoding = Some(encoding),
                header => parts.headers.push(header),
            }
        }
    }
    parts.body = rest.0;
    Some(parts)
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn number(&mut self, width: usize) -> Option<u64> {
        Some(self.0.split_off(..width)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.number(2)? as usize;
        self.0.split_off(..length)
    }

    fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }
}
