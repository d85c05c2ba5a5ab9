//! Sharing out the process's limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{debug, warn};

const MOST_OVERFLOW: usize = 256;

/// How many connections there may be.
#[derive(Debug, Clone, Copy)]
pub struct ConnectionLimits {
    /// For HTTP.
    pub served: usize,
    /// Beyond those, this many are let in only for a probe, or to be told that the node is busy.
    pub overflow: usize,
    pub mqtt: usize,
    /// The limit on open files, if it allows fewer than `limits.max_connections`.
    lowered_by: Option<usize>,
}

impl ConnectionLimits {
    /// Raises the limit on open files as far as it goes, and fits the connections that are wanted into that.
    pub fn claim(http: u64, mqtt: u64) -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
            debug!(%error, "cannot raise the limit on open files");
        }
        let open_files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let limits = Self::fit(http as usize, mqtt as usize, open_files);
        for (setting, wanted, given) in [("limits", http, limits.served), ("mqtt", mqtt, limits.mqtt)] {
            if (given as u64) < wanted {
                warn!(
                    open_files,
                    max_connections = given,
                    "{setting}.max_connections is lowered to fit the limit on open files; raise that with `ulimit -n` or LimitNOFILE"
                );
            }
        }
        limits
    }

    fn fit(http: usize, mqtt: usize, open_files: usize) -> Self {
        // For the store, the links and the webhooks.
        let others = (open_files / 8).clamp(32, 2048);
        let overflow = (open_files / 16).clamp(4, MOST_OVERFLOW);
        let left = open_files.saturating_sub(others + overflow).max(1);
        let served = http.min((left.saturating_mul(http) / (http + mqtt)).max(1));
        Self {
            served,
            overflow,
            mqtt: mqtt.min(left - served),
            lowered_by: (served < http).then_some(open_files),
        }
    }

    pub fn why_busy(&self) -> String {
        let cause =
            self.lowered_by.map(|limit| format!(", as lowered to fit its limit of {limit} open files"));
        let (served, cause) = (self.served, cause.unwrap_or_default());
        format!("the node takes no more connections; limits.max_connections is {served}{cause}")
    }
}
