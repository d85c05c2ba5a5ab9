//! The callee's half of the five-packet handshake: ask, grant, call, reply and done.
//!
//! Only an identifier that has a row is good, and none is granted twice. So a row can be forgotten at
//! any time, with nothing left in its place, and no clock has a say.

use std::collections::BTreeMap;

use super::{
    CallId, CallStamp, Connection,
    row::{Row, Standing},
};

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Handshakes {
    /// By the name under which the identifier was asked for, so that a repeat gets the same one.
    rows: BTreeMap<(Connection, CallStamp), Row>,
}

fn key(id: CallId) -> (Connection, CallStamp) {
    (id.connection, id.stamp)
}

impl Handshakes {
    pub(super) fn rows(&self) -> impl ExactSizeIterator<Item = &Row> {
        self.rows.values()
    }

    pub(super) fn standing(&self, id: CallId) -> Standing {
        self.get(id).map_or(Standing::Lost, Row::standing)
    }

    /// What was granted when this was asked before.
    pub(super) fn granted(&self, asked: CallId) -> Option<CallId> {
        self.rows.get(&key(asked)).map(|row| row.id)
    }

    pub(super) fn get(&self, id: CallId) -> Option<&Row> {
        self.rows.get(&key(id)).filter(|row| row.id == id)
    }

    pub(super) fn put(&mut self, row: Row) -> Option<Row> {
        self.rows.insert(key(row.id), row)
    }

    pub(super) fn remove(&mut self, id: CallId) -> Option<Row> {
        self.get(id)?;
        self.rows.remove(&key(id))
    }
}
