//! The processes of a node that fails over.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// It does the node's work. A node without failover is always active.
    #[default]
    Active,
    /// It refuses all work, and takes over when it can.
    Standby,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What a process last learned from its database.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Failover {
    /// Without its password.
    pub database: String,
    /// It rises each time that a process becomes active.
    pub epoch: u64,
    /// Why this process cannot use the database or take over, or null.
    pub error: Option<String>,
    /// The server's settings that put commits at risk.
    pub warnings: Vec<String>,
    /// If the database was found to have gone back in time within the last day, how long ago that was.
    pub restored_seconds: Option<f64>,
    /// Those that are running, with this one.
    pub processes: Vec<Process>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Process {
    /// Its machine's name and its HTTP port.
    pub name: String,
    pub version: String,
    pub role: Role,
    /// Whether it is the one that answers.
    pub is_this: bool,
    /// How many of the database's commits its store lacks.
    pub lag_commits: u64,
    /// How long ago the database had just the commits that its store has now.
    pub lag_seconds: f64,
}

impl Failover {
    pub fn standbys(&self) -> impl Iterator<Item = &Process> {
        self.processes.iter().filter(|process| process.role == Role::Standby)
    }
}
