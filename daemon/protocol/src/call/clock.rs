//! The callee's half of the clock-based protocol: Liskov's connection table and `upper`.
//!
//! No clock is read here. A stamp is new if it is above the last one of its connection, or for a
//! connection with no row, above all that were ever forgotten. So a bad clock can only lose a call.

use std::{cmp::Ordering, collections::BTreeMap};

use super::{
    CallId, CallStamp, Connection,
    row::{Row, Standing, State},
};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Connections {
    rows: BTreeMap<Connection, Row>,
    upper: CallStamp,
}

impl Connections {
    /// `upper` is the stable `latest` of the last boot.
    pub(super) fn recover(upper: CallStamp) -> Self {
        Self { rows: BTreeMap::new(), upper }
    }

    pub(super) fn upper(&self) -> CallStamp {
        self.upper
    }

    pub(super) fn rows(&self) -> impl ExactSizeIterator<Item = &Row> {
        self.rows.values()
    }

    pub(super) fn standing(&self, id: CallId) -> Standing {
        let row = self.rows.get(&id.connection);
        match (id.stamp.cmp(&row.map_or(self.upper, |row| row.id.stamp)), row) {
            (Ordering::Greater, _) => Standing::New,
            (Ordering::Equal, Some(row)) => row.standing(),
            _ => Standing::Lost,
        }
    }

    pub(super) fn get(&self, id: CallId) -> Option<&Row> {
        self.rows.get(&id.connection).filter(|row| row.id == id)
    }

    pub(super) fn has_row_for(&self, connection: Connection) -> bool {
        self.rows.contains_key(&connection)
    }

    /// Returns the row that it replaces, which may be of the connection's last call.
    pub(super) fn put(&mut self, row: Row) -> Option<Row> {
        self.rows.insert(row.id.connection, row)
    }

    /// Collects the idle rows that are due by `time`.
    pub(super) fn collect(&mut self, time: u64) {
        for (_, row) in self.rows.extract_if(.., |_, row| row.state == State::Idle && row.until <= time) {
            self.upper = self.upper.max(row.id.stamp);
        }
    }
}
