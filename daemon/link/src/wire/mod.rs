//! Frames on QUIC streams. docs/protocol.md describes both formats.

mod budget;
mod compression;
mod encoder;
mod partial;
mod patch;
mod reader;

pub(super) use budget::Budget;
pub(super) use encoder::Encoder;
pub(super) use partial::{Offers, Partials, PeerPartials};
pub(super) use reader::Reader;

/// How frames are put on a stream. The handshake's ALPN chooses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    /// Each frame has a length of 32 bits. It is for peers that know no other.
    Fixed,
    /// Small frames are patches, and large messages can resume.
    Compact,
}

/// What follows a length. In the compact format it is the length's two lowest bits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Record {
    /// A frame, or a piece of a large message. An empty one only asks QUIC for an acknowledgement.
    Plain,
    /// A second length, and that many bytes which decompress to the same.
    Compressed,
    /// A frame, as its difference from a recent one.
    Patch,
    /// A frame whose one message follows in pieces.
    Large,
}

/// In the fixed format, this bit of a length marks a compressed frame.
const COMPRESSED: u32 = 1 << 31;
/// A large message is compressed in pieces of this size, so a broken link loses at most one.
const PIECE_BYTES: usize = 64 << 10;
/// The most that a frame with one message has beside it.
const HEAD_BYTES: usize = 8192;
