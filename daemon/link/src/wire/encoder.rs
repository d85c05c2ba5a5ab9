//! Turning the frames of one stream into bytes.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use onceq_common::lock;
use onceq_protocol::{Entry, Frame, Message, Messages};
use quinn::VarInt;
use quinn_proto::coding::Codec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    COMPRESSED, Format, Offers, PIECE_BYTES, PeerPartials, Record,
    compression::Packer,
    patch::{self, History},
};

/// A message that is alone in its frame can resume if it has this many bytes.
const LARGE_MESSAGE: usize = 32 << 10;

pub(crate) struct Encoder {
    format: Format,
    packer: Option<Packer>,
    history: History,
    offers: Arc<Offers>,
    /// What has been encoded: these, and then `bytes`.
    chunks: Vec<Bytes>,
    bytes: Vec<u8>,
}

impl Encoder {
    pub(crate) fn new(format: Format, compresses: bool, offers: Arc<Offers>) -> Self {
        let (packer, history) = (compresses.then(Packer::default), History::default());
        Self { format, packer, history, offers, chunks: Vec::new(), bytes: Vec::new() }
    }

    /// All that has been put since the last call.
    pub(crate) fn take(&mut self) -> Vec<Bytes> {
        self.end_chunk();
        std::mem::take(&mut self.chunks)
    }

    pub(crate) fn put_frame(&mut self, frame: &Frame) {
        let mut bytes = Vec::new();
        match frame {
            Frame::Messages(messages @ Messages { entries, .. })
                if let [Entry::Message(message)] = &entries[..]
                    && message.as_bytes().len() >= LARGE_MESSAGE
                    && self.format == Format::Compact =>
            {
                frame.encode_head(&mut bytes);
                self.put_large(messages, message, &bytes);
            }
            _ => {
                frame.encode(&mut bytes);
                self.put_bytes(bytes.into(), true);
            }
        }
    }

    /// Something for QUIC to acknowledge. A peer with the fixed format has keep-alives every 2 s instead.
    pub(crate) fn put_ping(&mut self) {
        if self.format == Format::Compact {
            self.put_length(Record::Plain, 0);
        }
    }

    /// Follows Hello.
    pub(crate) fn put_offers(&mut self, partials: &PeerPartials) {
        if self.format == Format::Compact {
            let offers = partials.offers();
            self.put_number(offers.len());
            for (digest, length) in offers {
                self.bytes.put_u64(digest);
                self.put_number(length);
            }
        }
    }

    fn put_large(&mut self, frame: &Messages, message: &Message, head: &[u8]) {
        let (bytes, size) = (message.as_bytes(), message.as_bytes().len());
        let id = format!("{} {:?} {} {size}", frame.queue, frame.context, frame.first);
        // A message starts with its checksum and its time.
        let digest = xxh3_64_with_seed(&bytes[..Message::MIN_BYTES], xxh3_64(id.as_bytes()));
        let offset = lock(&self.offers.0).remove(&digest).unwrap_or(0).min(size);
        self.put_length(Record::Large, head.len());
        self.bytes.put_u64(digest);
        self.put_number(size);
        self.put_number(offset);
        self.bytes.put_slice(head);
        for start in (offset..size).step_by(PIECE_BYTES) {
            self.put_bytes(bytes.slice(start..size.min(start + PIECE_BYTES)), false);
        }
    }

    fn put_bytes(&mut self, bytes: Bytes, may_patch: bool) {
        if let Some(packed) = self.packer.as_mut().and_then(|packer| packer.pack(&bytes)) {
            self.put_length(Record::Compressed, bytes.len());
            self.put_number(packed.len());
            self.bytes.put_slice(&packed);
        } else if bytes.len() > patch::LARGEST_FRAME {
            self.put_length(Record::Plain, bytes.len());
            self.end_chunk();
            self.chunks.push(bytes);
        } else if may_patch && self.format == Format::Compact {
            let patch = self.history.diff(&bytes);
            self.put_length(Record::Patch, patch.len());
            self.bytes.put_slice(&patch);
        } else {
            self.put_length(Record::Plain, bytes.len());
            self.bytes.put_slice(&bytes);
        }
    }

    fn put_length(&mut self, record: Record, length: usize) {
        self.put_number(match self.format {
            Format::Fixed if record == Record::Compressed => length | COMPRESSED as usize,
            Format::Fixed => length,
            Format::Compact => length << 2 | record as usize,
        });
    }

    /// No message comes near 1 GiB, so any number fits in 32 bits.
    fn put_number(&mut self, number: usize) {
        match self.format {
            Format::Fixed => self.bytes.put_u32(number as u32),
            Format::Compact => VarInt::from_u32(number as u32).encode(&mut self.bytes),
        }
    }

    fn end_chunk(&mut self) {
        if !self.bytes.is_empty() {
            self.chunks.push(std::mem::take(&mut self.bytes).into());
        }
    }
}
