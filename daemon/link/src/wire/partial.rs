//! Large messages that have arrived in part. They outlast their link, so that the next one resumes them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;
use onceq_common::lock;
use onceq_peer::PublicKey;

use super::HEAD_BYTES;

/// The most bytes that are kept for all peers together, beside what links are reading now.
const KEPT_BYTES: usize = 256 << 20;
/// As many as a link has streams for messages.
pub(super) const MOST_FOR_A_PEER: usize = 64;
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

/// A hash of a message's id and checksum.
pub(super) type Digest = u64;

/// What the far end said, when the link began, that it has of each message. Each is used once.
#[derive(Default)]
pub(crate) struct Offers(pub(super) Mutex<HashMap<Digest, usize>>);

#[derive(Default)]
pub(crate) struct Partials(Mutex<Table>);

#[derive(Default)]
struct Table {
    rows: BTreeMap<(PublicKey, Digest), Partial>,
    last_reader: u64,
}

struct Partial {
    /// Room for the frame's head, which may differ on each link, and then the message so far.
    bytes: Vec<u8>,
    reader: u64,
    /// When that reader left it.
    left: Option<Instant>,
}

#[derive(Clone)]
pub(crate) struct PeerPartials {
    pub(crate) all: Arc<Partials>,
    pub(crate) peer: PublicKey,
}

/// The right to add to one message. A reader on a newer link can take it over.
pub(super) struct Claim {
    all: Arc<Partials>,
    key: (PublicKey, Digest),
    reader: u64,
}

impl Partials {
    /// The rest of a message that has been purged or has expired never comes.
    pub(crate) async fn keep_trimming(self: Arc<Self>) {
        loop {
            tokio::time::sleep(KEPT_FOR / 24).await;
            lock(&self.0).trim(KEPT_BYTES);
        }
    }
}

impl PeerPartials {
    /// It includes what an old link is still waiting for, since this node may not know that to be dead.
    pub(super) fn offers(&self) -> Vec<(Digest, usize)> {
        let table = lock(&self.all.0);
        let rows = table.rows.range((self.peer, 0)..=(self.peer, Digest::MAX)).take(MOST_FOR_A_PEER);
        rows.map(|((_, digest), partial)| (*digest, partial.bytes.len() - HEAD_BYTES)).collect()
    }

    /// For a message of `size` bytes that is sent from `offset` on. None if what comes before has gone.
    pub(super) fn claim(&self, digest: Digest, size: usize, offset: usize) -> Option<Claim> {
        let (mut table, key) = (lock(&self.all.0), (self.peer, digest));
        let mut bytes = table.rows.remove(&key).map_or_else(|| vec![0; HEAD_BYTES], |partial| partial.bytes);
        if bytes.len() < HEAD_BYTES + offset {
            return None;
        }
        bytes.truncate(HEAD_BYTES + offset);
        bytes.reserve_exact(size - offset);
        table.last_reader += 1;
        let reader = table.last_reader;
        table.rows.insert(key, Partial { bytes, reader, left: None });
        Some(Claim { all: self.all.clone(), key, reader })
    }
}

impl Claim {
    fn row<'a>(&self, table: &'a mut Table) -> Option<&'a mut Partial> {
        table.rows.get_mut(&self.key).filter(|partial| partial.reader == self.reader)
    }

    pub(super) fn append(&self, piece: &[u8]) {
        if let Some(partial) = self.row(&mut lock(&self.all.0)) {
            partial.bytes.extend_from_slice(piece);
        }
    }

    /// The whole frame, unless another reader has taken over.
    pub(super) fn finish(self, head: &[u8]) -> Option<Bytes> {
        let mut table = lock(&self.all.0);
        self.row(&mut table)?;
        let (mut bytes, start) = (table.rows.remove(&self.key)?.bytes, HEAD_BYTES.checked_sub(head.len())?);
        bytes[start..HEAD_BYTES].copy_from_slice(head);
        Some(Bytes::from(bytes).slice(start..))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut table = lock(&self.all.0);
        if let Some(partial) = self.row(&mut table) {
            partial.left = Some(Instant::now());
            partial.bytes.shrink_to_fit();
            table.trim(KEPT_BYTES);
        }
    }
}

impl Table {
    /// Keeps those that were left last.
    fn trim(&mut self, mut room: usize) {
        let mut left: Vec<_> =
            self.rows.iter().filter_map(|(key, row)| Some((row.left?, *key, row.bytes.len()))).collect();
        left.sort_unstable();
        let mut counts = BTreeMap::<PublicKey, usize>::new();
        for (time, key, size) in left.into_iter().rev() {
            let count = counts.entry(key.0).or_default();
            if size <= room && *count < MOST_FOR_A_PEER && time.elapsed() < KEPT_FOR {
                (room, *count) = (room - size, *count + 1);
            } else {
                self.rows.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn partials() -> PeerPartials {
        PeerPartials { all: Arc::default(), peer: "A".repeat(43).parse().unwrap() }
    }

    #[test]
    fn a_new_link_takes_over_from_an_old_one_that_is_still_being_read() {
        let partials = partials();
        let old = partials.claim(7, 6, 0).unwrap();
        old.append(b"abc");
        assert_eq!(partials.offers(), [(7, 3)]);
        old.append(b"d");
        let new = partials.claim(7, 6, 3).unwrap();
        old.append(b"ef");
        new.append(b"def");
        assert_eq!(old.finish(b"old "), None);
        assert_eq!(new.finish(b"new ").unwrap(), "new abcdef");
        assert_eq!(partials.offers(), []);
    }

    #[test]
    fn only_the_latest_are_kept_and_one_that_has_gone_cannot_resume() {
        let partials = partials();
        (0..100).for_each(|digest| partials.claim(digest, 2000, 0).unwrap().append(&[0; 1000]));
        assert_eq!(lock(&partials.all.0).rows.len(), MOST_FOR_A_PEER);
        lock(&partials.all.0).trim(2 * (HEAD_BYTES + 1000));
        assert_eq!(partials.offers(), [(98, 1000), (99, 1000)]);
        assert!(partials.claim(97, 2000, 1000).is_none() && partials.claim(98, 2000, 1001).is_none());
    }
}
