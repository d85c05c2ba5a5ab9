//! Frames on QUIC streams: each is a 32-bit big-endian length and that many bytes.

use std::sync::Arc;

use anyhow::{Context, ensure};
use onceq_protocol::Frame;
use quinn::{Connection, ConnectionError, ReadExactError, RecvStream, SendStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::tls;

/// What a frame is charged at the least, since a decoded one is larger than its bytes.
const LEAST_CHARGE: u32 = 512;

pub(super) async fn write(
    stream: &mut SendStream,
    frames: impl IntoIterator<Item = Frame>,
) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    for frame in frames {
        let start = bytes.len();
        bytes.extend([0; 4]);
        frame.encode(&mut bytes);
        let length = u32::try_from(bytes.len() - start - 4)?;
        bytes[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
    Ok(stream.write_chunk(bytes.into()).await?)
}

pub(super) struct Reader {
    stream: RecvStream,
    max_frame: u64,
    /// Bytes, held from when a frame is announced until the engine has taken it.
    budget: Arc<Semaphore>,
}

impl Reader {
    pub(super) fn new(stream: RecvStream, max_frame: u64, budget: Arc<Semaphore>) -> Self {
        Self { stream, max_frame, budget }
    }

    /// None at the end of the stream.
    pub(super) async fn next(&mut self) -> anyhow::Result<Option<(Frame, OwnedSemaphorePermit)>> {
        let mut length = [0; 4];
        match self.stream.read_exact(&mut length).await {
            Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
            other => other?,
        }
        let length = u32::from_be_bytes(length);
        ensure!(
            u64::from(length) <= self.max_frame,
            "a frame of {length} bytes exceeds the limit of {}",
            self.max_frame
        );
        let mut memory = self.budget.clone().acquire_many_owned(length.max(LEAST_CHARGE)).await?;
        let mut bytes = Vec::with_capacity(length as usize);
        while bytes.len() < length as usize {
            let chunk = self.stream.read_chunk(length as usize - bytes.len(), true).await?;
            bytes.extend_from_slice(&chunk.context("a stream ended within a frame")?.bytes);
        }
        let frame = Frame::decode(bytes.into())?;
        // Marks and ranges take many times more memory than bytes on the wire.
        let more = frame.weight().min(self.max_frame).saturating_sub(memory.num_permits() as u64) as u32;
        match self.budget.clone().try_acquire_many_owned(more) {
            Ok(more) => memory.merge(more),
            Err(_) => {
                // Waiting with a part in hand could wait for ever, if every stream did so.
                let all = memory.num_permits() as u32 + more;
                drop(memory);
                memory = self.budget.clone().acquire_many_owned(all).await?;
            }
        }
        Ok(Some((frame, memory)))
    }
}

/// Closing twice would hide why a connection first ended.
pub(super) fn close(connection: &Connection, why: &str) {
    if connection.close_reason().is_none() {
        connection.close(0u8.into(), why.as_bytes());
    }
}

/// Why a connection ended, for an operator.
pub(super) fn explain(error: &ConnectionError) -> String {
    let why = match error {
        _ if tls::is_distrusted(error) => {
            "it does not trust this node's key; add this node there with `onceq peer add`, or join it with a ticket".into()
        }
        ConnectionError::ApplicationClosed(close) => {
            format!("the peer closed the link: {}", String::from_utf8_lossy(&close.reason))
        }
        ConnectionError::TimedOut => "the peer fell silent".into(),
        ConnectionError::Reset => "the peer has restarted".into(),
        ConnectionError::LocallyClosed => "this node closed the link".into(),
        other => other.to_string(),
    };
    crate::text::printable(&why).chars().take(300).collect()
}
