//! Being asked to stop.

use tokio::signal::unix::{SignalKind, signal};

/// From this call on, SIGINT and SIGTERM complete the future and no longer end the process.
pub(crate) fn stop_requested() -> std::io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
