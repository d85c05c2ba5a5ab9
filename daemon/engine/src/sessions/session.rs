//! One session, as the engine holds it in memory.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
};

use onceq_protocol::Outcome;
use onceq_store::{
    records::{SessionId, Time},
    sessions::{ClientFilter, FilterRecord, PacketIds, SessionRecord},
    tables::{SESSION_PACKETS, SESSIONS},
};

use crate::{
    Result,
    clients::{ConnectionId, PacketId, Publish},
    commit::Commit,
};

#[derive(Clone)]
pub(super) struct Session {
    pub(super) record: SessionRecord,
    pub(super) packets: PacketIds,
    /// Whether those two differ from what is on disk.
    pub(super) has_new_record: bool,
    pub(super) has_new_packets: bool,
    pub(super) filters: BTreeMap<ClientFilter, FilterRecord>,
    /// Whether any of those has retained messages to come.
    pub(super) is_replaying: bool,
    pub(super) connection: Option<Connection>,
    /// When its client came or went.
    pub(super) since: Time,
    /// When it last took a message, or had none.
    pub(super) last_progress: Time,
    /// The positions that have ended in this turn, and are still in its queue.
    pub(super) ended: BTreeMap<u64, Outcome>,
    /// As its last turn left it.
    pub(super) is_behind: bool,
    pub(super) is_full: bool,
}

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) id: ConnectionId,
    pub(super) from: Option<SocketAddr>,
    pub(super) takes_refusals: bool,
    pub(super) receive_maximum: u64,
    /// The next position to send. It starts before the queue's cursor, so that what is in flight is sent again.
    pub(super) next: u64,
    /// The positions that it has been sent, and has not answered.
    pub(super) unanswered: BTreeSet<u64>,
    pub(super) unwritten: u64,
    /// Its publishes that wait for a full session. The front bounds them, since it has had no answer.
    pub(super) held: VecDeque<Held>,
}

#[derive(Clone)]
pub(super) enum Held {
    Publish(Publish),
    /// A PUBREL that has a repeat of its publish before it, which would pass for new once the id is released.
    Release(PacketId),
}

impl Session {
    pub(super) fn new(record: SessionRecord, packets: PacketIds, now: Time) -> Self {
        Self {
            record,
            packets,
            has_new_record: false,
            has_new_packets: false,
            filters: BTreeMap::new(),
            is_replaying: false,
            connection: None,
            since: now,
            last_progress: now,
            ended: BTreeMap::new(),
            is_behind: false,
            is_full: false,
        }
    }

    /// Whether it outlasts its connection. If not, a crash ends it too, and only its will needs a row.
    pub(super) fn is_lasting(&self) -> bool {
        self.record.expiry > 0
    }

    pub(super) fn edit(&mut self) -> &mut SessionRecord {
        self.has_new_record = true;
        &mut self.record
    }

    pub(super) fn edit_packets(&mut self) -> &mut PacketIds {
        self.has_new_packets = true;
        &mut self.packets
    }

    /// Lets the client use one of its ids again.
    pub(super) fn release(&mut self, id: PacketId) {
        let id = u64::from(id);
        if self.packets.received.contains(id) {
            self.edit_packets().received.remove(id..id + 1);
        }
    }

    pub(super) fn save(&mut self, commit: &mut Commit, id: SessionId) -> Result {
        match std::mem::take(&mut self.has_new_record) {
            true if self.is_lasting() || self.record.will.is_some() => {
                commit.txn.put(SESSIONS, &id, &self.record)?
            }
            true => commit.txn.remove(SESSIONS, &id)?,
            false => {}
        }
        let is_stored = self.is_lasting() && !onceq_common::is_planted!(PacketIdsNotStored);
        match std::mem::take(&mut self.has_new_packets) {
            true if is_stored && self.packets != PacketIds::default() => {
                commit.txn.put(SESSION_PACKETS, &id, &self.packets)
            }
            true => commit.txn.remove(SESSION_PACKETS, &id),
            false => Ok(()),
        }
    }
}
