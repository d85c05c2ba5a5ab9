//! Sharing out the process's limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{debug, warn};

const MOST_OVERFLOW: usize = 256;

/// How many HTTP connections there may be.
#[derive(Debug, Clone, Copy)]
pub struct ConnectionLimits {
    pub served: usize,
    /// Beyond those, this many are let in only for a probe, or to be told that the node is busy.
    pub overflow: usize,
    /// The limit on open files, if it allows fewer than `limits.max_connections`.
    lowered_by: Option<usize>,
}

impl ConnectionLimits {
    /// Raises the limit on open files as far as it goes, and fits `max_connections` into that.
    pub fn claim(max_connections: u64) -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
            debug!(%error, "cannot raise the limit on open files");
        }
        let open_files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let limits = Self::fit(max_connections as usize, open_files);
        if limits.lowered_by.is_some() {
            warn!(
                open_files,
                max_connections = limits.served,
                "limits.max_connections is lowered to fit the limit on open files; raise that with `ulimit -n` or LimitNOFILE"
            );
        }
        limits
    }

    fn fit(wanted: usize, open_files: usize) -> Self {
        // For the store, the links and the webhooks.
        let others = (open_files / 8).clamp(32, 2048);
        let overflow = (open_files / 16).clamp(4, MOST_OVERFLOW);
        let served = wanted.min(open_files.saturating_sub(others + overflow).max(1));
        Self { served, overflow, lowered_by: (served < wanted).then_some(open_files) }
    }

    pub fn why_busy(&self) -> String {
        let cause =
            self.lowered_by.map(|limit| format!(", as lowered to fit its limit of {limit} open files"));
        let (served, cause) = (self.served, cause.unwrap_or_default());
        format!("the node takes no more connections; limits.max_connections is {served}{cause}")
    }
}
