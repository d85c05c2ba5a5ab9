//! Streaming a backup.

use std::io::{self, BufWriter, Write};

use axum::body::Body;
use bytes::Bytes;
use onceq_api::{Code, Problem};
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::{HttpRequest, Result, audit::Audit, response};

const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_AHEAD: usize = 4;

/// Back up the store
///
/// A copy as of one commit, for `onceq store restore`. The node's key is not in it.
#[utoipa::path(get, path = "/v1/backup", tag = "admin",
    responses((status = 200, description = "The backup", content_type = "application/octet-stream")))]
pub(super) async fn backup(request: HttpRequest) -> Result {
    request.require_full_admin()?;
    request.parameters(&[])?;
    let only = request
        .app
        .backups
        .clone()
        .try_acquire_owned()
        .map_err(|_| Problem::new(Code::Busy, "another backup is under way"))?;
    // It changes nothing, but hands over every message.
    let own = request.app.engine.introduction().map(|own| own.name.to_string()).unwrap_or_default();
    let snapshot = Audit::begin(&request, "backup", own).end(request.app.engine.snapshot().await)?;
    let (chunks, mut stream) = mpsc::channel(CHUNKS_AHEAD);
    tokio::task::spawn_blocking(move || {
        let written = snapshot.write_to(BufWriter::with_capacity(CHUNK_BYTES, Chunks(&chunks)));
        drop(only);
        match written {
            Ok(()) => info!("a backup has been read"),
            Err(error) => {
                warn!(error = format!("{error:#}"), "a backup was cut short");
                // This breaks the connection, so that the client does not take what it has for whole.
                drop(chunks.blocking_send(Err(io::Error::other(error))));
            }
        }
    });
    let body = Body::from_stream(futures_util::stream::poll_fn(move |context| stream.poll_recv(context)));
    Ok(response::typed("application/octet-stream", body))
}

struct Chunks<'a>(&'a mpsc::Sender<io::Result<Bytes>>);

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes)));
        sent.map(|()| bytes.len())
            .map_err(|_| io::Error::new(io::ErrorKind::BrokenPipe, "the client has left"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
