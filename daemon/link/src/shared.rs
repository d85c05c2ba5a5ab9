//! What all the tasks of this crate share.

use std::sync::Arc;

use onceq_driver::EngineHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{quic::Quic, roster::Roster, udp::Ports, wire::Partials};

pub(crate) struct Shared {
    pub(crate) quic: Arc<Quic>,
    pub(crate) ports: Ports,
    pub(crate) roster: Arc<Roster>,
    pub(crate) partials: Arc<Partials>,
    pub(crate) engine: EngineHandle,
    pub(crate) started: Instant,
    pub(crate) stop: CancellationToken,
}

impl Shared {
    /// A task that ends when the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }
}
