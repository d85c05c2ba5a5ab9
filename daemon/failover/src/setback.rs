//! Why a process must begin again, or stop.

use onceq_store::StoreError;

pub(crate) type Result<T = ()> = std::result::Result<T, Setback>;

#[derive(Debug)]
pub(crate) enum Setback {
    Database(onceq_postgres::Error),
    /// It may mend by itself.
    Passing(String),
    /// Only the operator can mend it, so the process exits.
    Fatal(anyhow::Error),
}

impl From<onceq_postgres::Error> for Setback {
    fn from(error: onceq_postgres::Error) -> Self {
        Self::Database(error)
    }
}

impl From<StoreError> for Setback {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Replica(why) => Self::Passing(why),
            error if error.is_disk_full() => Self::Passing("its disk is full".into()),
            error => Self::Fatal(anyhow::Error::new(error).context("cannot use the store")),
        }
    }
}

impl std::fmt::Display for Setback {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Database(error) => write!(f, "cannot use the database: {error}"),
            Self::Passing(why) => f.write_str(why),
            Self::Fatal(error) => write!(f, "{error:#}"),
        }
    }
}
