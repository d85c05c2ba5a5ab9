//! What a node tells a peer of itself, for that peer's operator. Nothing is decided by it.

use minicbor::{Decode, Encode};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Summary {
    /// Its release.
    #[n(0)]
    pub version: String,
    /// The messages in its outboxes for the peer.
    #[n(1)]
    pub backlog: u64,
    /// How long the oldest has waited, in milliseconds.
    #[n(2)]
    pub oldest_age: u64,
    /// Why one of those outboxes cannot send.
    #[n(3)]
    pub blocked: Option<String>,
    #[n(4)]
    pub is_disk_full: bool,
}

impl Summary {
    /// The most bytes of its texts together.
    pub const TEXT_BYTES: usize = 4096;

    pub(crate) fn text_bytes(&self) -> usize {
        self.version.len() + self.blocked.as_ref().map_or(0, String::len)
    }
}
