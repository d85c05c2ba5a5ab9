//! What the store keeps of a peer's settings.

use minicbor::{Decode, Encode};
use onceq_api::Name;
use wildmatch::WildMatch;

/// What a peer may do here.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Trust {
    /// Its public key, as text.
    #[n(0)]
    pub key: String,
    /// The queues that it may send to, where `*` matches anything.
    #[n(1)]
    pub queues: Vec<String>,
    /// Where to dial it. The engine only keeps this for the links.
    #[n(2)]
    pub address: Option<String>,
    /// The bytes a second that may be sent to it. This too is only kept for the links.
    #[n(3)]
    pub max_rate: Option<u64>,
}

impl Trust {
    pub fn allows(&self, queue: &Name) -> bool {
        self.queues.iter().any(|pattern| pattern == "*" || WildMatch::new(pattern).matches(queue.as_str()))
    }
}
