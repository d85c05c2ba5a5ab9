//! Putting the same messages into any number of queues and outboxes. Their bytes are stored once.

use std::sync::Arc;

use onceq_protocol::{Message, MessageId, Provenance, Timing, Trail};
use onceq_store::{
    records::{PeerId, QueueId},
    sessions::Offer,
};

use super::{Label, Queues};
use crate::{
    Result,
    commit::Commit,
    peers::{Addressee, Peers},
};

/// The disk that is counted for each row of a copy.
const ROW_BYTES: u64 = 256;
/// A row describes at most about this many bytes of messages.
const BYTES_PER_ROW: u64 = 32 << 10;

/// A queue or outbox that is about to be given copies.
pub(crate) struct Numbered {
    pub(crate) queue: QueueId,
    /// The id that it has given to the first.
    pub(crate) first: MessageId,
    offer: Option<Box<Offer>>,
}

/// What some messages take, if each goes to `places` queues and outboxes.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    places: u64,
    bytes: u64,
    /// In each place, beside those that the bytes need.
    rows: u64,
    timing: Option<Timing>,
}

impl Cost {
    /// The most rows that the copies of one request or frame may take, unless they are of a single message.
    pub(crate) const MOST_ROWS: u64 = 100_000;

    pub(crate) fn new(places: usize) -> Self {
        Self { places: places as u64, bytes: 0, rows: 0, timing: None }
    }

    #[inline]
    pub(crate) fn plus(self, message: &Message, timing: Timing) -> Self {
        let bytes = self.bytes + message.as_bytes().len() as u64;
        if self.places < 2 {
            return Self { bytes, ..self };
        }
        let rows = self.rows + u64::from(self.timing != Some(timing) || message.group().is_some());
        let rows = rows + u64::from(bytes / BYTES_PER_ROW > self.bytes / BYTES_PER_ROW && self.bytes > 0);
        Self { bytes, rows, timing: Some(timing), ..self }
    }

    #[inline]
    pub(crate) fn disk(self) -> u64 {
        self.bytes * self.places.min(1) + self.rows() * ROW_BYTES
    }

    #[inline]
    pub(crate) fn rows(self) -> u64 {
        self.rows * self.places
    }
}

impl Queues {
    /// Gives out `count` ids for each addressee. Follow it with [`Self::enqueue_in_all`].
    pub(crate) fn number_in_all(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        addressees: &[Addressee],
        count: u64,
    ) -> Result<Vec<Numbered>> {
        let number = |Addressee { target, offer }: &Addressee| {
            let queue = self.find_or_make(commit, peers, target)?;
            Ok(Numbered { queue, first: self.number(commit, queue, count)?, offer: offer.clone() })
        };
        addressees.iter().map(number).collect()
    }

    pub(crate) fn enqueue_in_all(
        &mut self,
        commit: &mut Commit,
        places: &[Numbered],
        provenance: Option<Provenance>,
        messages: &[(&Message, Timing)],
    ) -> Result {
        // Only a node that is to publish them again needs to know who has.
        let for_queues = provenance.clone().map(|Provenance { id, trail }| Provenance {
            id,
            trail: Arc::new(Trail { published: Vec::new(), ..Trail::clone(&trail) }),
        });
        let mut originals = None;
        for Numbered { queue, first, offer } in places {
            let queue = self.touch(*queue)?;
            let provenance = if queue.name().is_for_topics() { &provenance } else { &for_queues }.clone();
            let label = Label { id: *first, origin: PeerId::HERE, provenance, offer: offer.clone() };
            match &originals {
                Some(originals) => queue.enqueue_copies(commit, &label, messages, originals)?,
                None => queue.enqueue(commit, &label, messages)?,
            }
            if originals.is_none() && places.len() > 1 {
                originals = Some(queue.record.log.originals(commit.txn, messages.len() as u64)?);
            }
        }
        Ok(())
    }
}
