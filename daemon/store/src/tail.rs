//! Where a store has the commits that came after its last checkpoint, whatever its format.

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

use super::{
    StoreError,
    commit_log::{self, Heading, Mark, Replayed, SharedFile},
    legacy::journal::{self, JournalMark},
    panics::guarded,
    row::{Record, unseal},
    tables::{COMMIT_LOG, JOURNAL, Table},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

pub(super) enum Tail {
    CommitLog(Mark),
    /// In format 2, if its node was busy.
    Journal(JournalMark),
    None,
}

impl Tail {
    pub(super) fn find(db: &Database) -> Result<Self> {
        match guarded(|| read_only_row(db, COMMIT_LOG)) {
            Ok(Some(mark)) => Ok(Self::CommitLog(mark)),
            no_mark => match guarded(|| read_only_row(db, JOURNAL))? {
                Some(mark) => Ok(Self::Journal(mark)),
                None => no_mark.map(|_| Self::None),
            },
        }
    }

    /// Whether it is in the commit log that has this heading.
    pub(super) fn is_in(&self, heading: Option<Heading>) -> bool {
        matches!(self, Self::CommitLog(_)) && self.mismatch(heading).is_none()
    }

    pub(super) fn mismatch(&self, heading: Option<Heading>) -> Option<&'static str> {
        if let Self::CommitLog(mark) = self { mark.mismatch(heading) } else { None }
    }

    /// Hands over the rows of each commit, in order.
    pub(super) fn replay(
        &self,
        commit_log: &SharedFile,
        journal: &[u8],
        each: &mut dyn FnMut(&[u8]) -> Result,
    ) -> Result<Replayed> {
        match self {
            Self::CommitLog(mark) => commit_log::replay(commit_log, mark, each),
            Self::Journal(mark) => {
                Ok(Replayed { damage: journal::replay(journal, *mark, each)?, ..Replayed::default() })
            }
            Self::None => Ok(Replayed::default()),
        }
    }
}

/// For a table with at most one.
fn read_only_row<V: Record>(db: &Database, table: Table<(), V>) -> Result<Option<V>> {
    match db.begin_read()?.open_table(TableDefinition::<&[u8], &[u8]>::new(table.name())) {
        Ok(rows) => rows.get(&[][..])?.map(|row| unseal(table.name(), &[], row.value())).transpose(),
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
