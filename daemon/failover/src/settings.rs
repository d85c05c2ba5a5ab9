//! The settings under `[failover]`.

use std::{fs::File, io::Read, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use onceq_api::{Failover, Name};
use onceq_common::build;
use onceq_driver::FailoverStatus;
use onceq_postgres::Database;

/// It stops a wrong path from being read into memory.
const MOST_FILE_BYTES: u64 = 64 << 10;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FailoverConfig {
    pub database: DatabaseSource,
    /// How long the active process may be silent before a standby takes over.
    pub timeout: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum DatabaseSource {
    Given(Box<Database>),
    /// It is read for each connection, so that a password can be changed.
    File(PathBuf),
}

impl FailoverConfig {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

    /// How a process stands until the database has answered.
    pub fn first_status(&self, name: &Name) -> anyhow::Result<FailoverStatus> {
        let shown = build!(Failover { database: self.database.load()?.to_string() });
        Ok(FailoverStatus { name: name.clone(), shown, active_until: None })
    }

    /// Between heartbeats. Several may then be late or lost.
    pub(crate) fn heartbeat(&self) -> Duration {
        (self.timeout / 10).min(Duration::from_secs(1))
    }
}

impl DatabaseSource {
    pub fn load(&self) -> anyhow::Result<Database> {
        let path = match self {
            Self::Given(database) => return Ok(Database::clone(database)),
            Self::File(path) => path,
        };
        let read = || {
            let mut bytes = Vec::new();
            File::open(path)?.take(MOST_FILE_BYTES + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 <= MOST_FILE_BYTES, "it is too large to be a URL");
            let text = onceq_common::text::decode(&bytes);
            ensure!(!text.trim().is_empty(), "it is empty");
            Ok(text.trim().parse()?)
        };
        read().with_context(|| format!("failover.postgres_file: {}", path.display()))
    }
}
