//! Failover: several processes are one node, and PostgreSQL has its commits and says which of them is active.
//! `docs/failover-internals.md` has the rules.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

mod active;
mod appender;
mod database;
mod images;
mod plan;
mod process;
mod report;
mod setback;
mod settings;
mod standby;
mod term;
mod trimming;

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use onceq_api::Name;
use onceq_driver::EngineHandle;
use onceq_store::DataDir;
use process::Process;
pub use settings::{DatabaseSource, FailoverConfig};
use tokio::{sync::oneshot, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

/// How long a stop waits for a standby's store to close, or for the database to hear that this process has left.
const LEAVE_PATIENCE: Duration = Duration::from_secs(10);

/// Who this process is.
pub struct Member {
    pub name: Name,
    /// The node's public key.
    pub key: String,
    /// Tells it from the node's other processes, for people.
    pub host: String,
    pub dir: Arc<DataDir>,
    pub cache_size: usize,
}

pub struct Failover {
    ended: oneshot::Receiver<anyhow::Result<()>>,
    /// Is cancelled when the thread ends.
    has_ended: CancellationToken,
}

impl Failover {
    /// After `stop` it no longer takes over. If it is active, it stays so until the engine has stopped.
    ///
    /// It has threads of its own, so that a busy node cannot delay its heartbeats, and so that it may wait for the disk.
    pub fn start(
        config: FailoverConfig,
        member: Member,
        engine: EngineHandle,
        stop: CancellationToken,
    ) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("postgres")
            .enable_all()
            .build()?;
        let process = Process::new(config, member, engine, stop)?;
        let ((report, ended), has_ended) = (oneshot::channel(), CancellationToken::new());
        let guard = has_ended.clone().drop_guard();
        std::thread::Builder::new().name("failover".into()).spawn(move || {
            drop((report.send(runtime.block_on(process.run())), guard));
            runtime.shutdown_background();
        })?;
        Ok(Self { ended, has_ended })
    }

    /// Returns if this process cannot be one of the node's. [`Self::leave`] then says why.
    pub async fn failed(&self) {
        self.has_ended.cancelled().await;
    }

    /// For when the engine has stopped. Once it returns, a standby may take over at once.
    pub async fn leave(self) -> anyhow::Result<()> {
        match timeout(LEAVE_PATIENCE, self.ended).await {
            Ok(ended) => ended.context("failover has crashed")?,
            Err(_) => {
                warn!("stopping without waiting any longer for the database");
                Ok(())
            }
        }
    }
}
