//! What handlers know of the client at the far end of their connection.
//!
//! One that has closed its side may have gone, or may be waiting for its answer, as `nc -N` does. The two look
//! the same until something is written. So it is answered, but nothing waits long for it.

use std::{net::SocketAddr, sync::Mutex, time::Duration};

use onceq_common::lock;
use onceq_engine::Request;
use tokio_util::sync::CancellationToken;

/// Waiting for a receipt takes nothing from anyone, so it may go on for this long.
const RECEIPT_GRACE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Client {
    pub(super) address: Option<SocketAddr>,
    closed: CancellationToken,
    undo: Mutex<Option<Request>>,
}

impl Client {
    pub(super) fn at(address: Option<SocketAddr>) -> Self {
        Self { address, ..Self::default() }
    }

    pub(super) fn note_closed(&self) {
        self.closed.cancel();
    }

    pub(super) fn has_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Completes when the request should wait no longer.
    pub(super) fn end_of_wait(&self, request: &Request) -> impl Future<Output = ()> + use<'_> {
        let grace = matches!(request, Request::Receipt(_)).then_some(RECEIPT_GRACE);
        async move {
            self.closed.cancelled().await;
            if let Some(grace) = grace {
                tokio::time::sleep(grace).await;
            }
        }
    }

    /// The engine is to be given `request` if the answer turns out to have had no reader.
    pub(super) fn undo_if_gone(&self, request: Request) {
        *lock(&self.undo) = Some(request);
    }

    pub(super) fn take_undo(&self) -> Option<Request> {
        lock(&self.undo).take()
    }
}
