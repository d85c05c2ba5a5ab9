//! Relays: which of a peer's messages this node's own stand for, so that their outcomes can be passed back.

use std::ops::Bound;

use minicbor::{Decode, Encode};
use onceq_api::Address;
use onceq_protocol::{MessageId, cbor};

use super::{
    StoreError, Txn,
    records::{BarrierId, PeerId},
    tables::RELAYS,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// Messages whose ids are consecutive both here and at the peer.
#[derive(Debug, Clone, Encode, Decode)]
pub struct Relay {
    #[n(0)]
    pub peer: PeerId,
    /// The address here that the peer sent them to.
    #[cbor(n(1), with = "cbor::address")]
    pub address: Address,
    /// The peer's id for the first.
    #[n(2)]
    pub first: MessageId,
    #[n(3)]
    pub count: u64,
    /// How many have yet to end. The row goes with the last.
    #[n(4)]
    pub pending: u64,
}

impl Relay {
    pub fn barrier(&self) -> BarrierId {
        (self.peer, self.address.clone(), self.first.context)
    }

    /// Stores it for the messages that have just been given the ids from `given` on.
    pub fn add(mut self, txn: &mut Txn<'_>, mut given: MessageId) -> Result {
        let before = (given.context, given.number);
        if let Some(last) = txn.get(RELAYS, &before)?
            && (last.barrier(), last.first.plus(last.count)) == (self.barrier(), self.first)
        {
            txn.remove(RELAYS, &before)?;
            given.number -= last.count;
            self = Self { count: last.count + self.count, pending: last.pending + self.pending, ..last };
        }
        self.save(txn, given)
    }

    /// The first that reaches `given` or lies beyond it, with the id here of its first message.
    pub fn find(txn: &mut Txn<'_>, given: MessageId) -> Result<Option<(MessageId, Self)>> {
        let keys =
            (Bound::Excluded((given.context, given.number)), Bound::Included((given.context, u64::MAX)));
        let found = txn.first(RELAYS, keys)?;
        Ok(found.map(|((context, end), relay)| {
            (MessageId { context, number: end.saturating_sub(relay.count) }, relay)
        }))
    }

    pub fn save(&self, txn: &mut Txn<'_>, given: MessageId) -> Result {
        let key = (given.context, given.number + self.count);
        if self.pending == 0 { txn.remove(RELAYS, &key) } else { txn.put(RELAYS, &key, self) }
    }
}
