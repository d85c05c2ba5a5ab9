//! Table keys as bytes that sort as the keys do.

use onceq_api::{Address, Name};
use onceq_protocol::{ContextId, Stamp, StoreId};

use super::{
    key_records::BlockId,
    records::{BlobId, GroupId, LogId, PeerId, QueueId, SessionId, Time, Uptime},
};

pub trait Key: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Reads a key from the front of `bytes`.
    fn take(bytes: &mut &[u8]) -> Option<Self>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(32);
        self.put(&mut bytes);
        bytes
    }
}

/// The key of a table with one row.
impl Key for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl Key for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.to_be_bytes());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?))
    }
}

macro_rules! numbers {
    ($($number:ident),*) => {$(
        impl Key for $number {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                u64::take(bytes).map(Self)
            }
        }
    )*};
}
numbers!(BlobId, BlockId, GroupId, LogId, PeerId, QueueId, SessionId, Stamp, StoreId, Time, Uptime);

impl Key for ContextId {
    fn put(&self, out: &mut Vec<u8>) {
        (self.stamp, self.random).put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Key::take(bytes).map(|(stamp, random)| Self { stamp, random })
    }
}

/// Ended by a zero byte, which no name holds.
impl Key for Name {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.as_str().as_bytes());
        out.push(0);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        take_text(bytes)?.parse().ok()
    }
}

/// That of a queue here is its name's.
impl Key for Address {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.queue.as_str().as_bytes());
        if let Some(node) = &self.node {
            out.push(b'@');
            out.extend(node.as_str().as_bytes());
        }
        out.push(0);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Self::parse_single(take_text(bytes)?).ok()
    }
}

fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    let end = bytes.iter().position(|byte| *byte == 0)?;
    str::from_utf8(&bytes.split_off(..=end)?[..end]).ok()
}

/// Any text. It takes up the rest of the key, so it can only come last.
impl Key for String {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.as_bytes());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(std::mem::take(bytes).to_vec()).ok()
    }
}

macro_rules! tuple {
    ($($part:ident $index:tt),*) => {
        impl<$($part: Key),*> Key for ($($part,)*) {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$index.put(out);)*
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($part::take(bytes)?,)*))
            }
        }
    };
}
tuple!(A 0, B 1);
tuple!(A 0, B 1, C 2);
