//! Frames on QUIC streams: each is a 32-bit big-endian length and that many bytes. If the length's top
//! bit is set, a second length follows, and then that many bytes which decompress to the frame.

use std::sync::Arc;

use anyhow::{Context, ensure};
use bytes::{BufMut, Bytes};
use onceq_protocol::Frame;
use quinn::{Connection, ConnectionError, ReadExactError, RecvStream};
use tokio::{
    io::AsyncReadExt,
    sync::{AcquireError, OwnedSemaphorePermit, Semaphore},
};

use super::{
    compression::{self, Packer},
    tls,
};

/// What a frame is charged at the least, since a decoded one is larger than its bytes.
const LEAST_CHARGE: u32 = 512;

/// What each stream has to itself, for small frames that would else wait behind other streams' large ones.
const SPARE_BYTES: u32 = 16 << 10;

const COMPRESSED: u32 = 1 << 31;

pub(super) fn encode(frames: &[Frame], mut packer: Option<&mut Packer>) -> Bytes {
    let mut bytes = Vec::new();
    for frame in frames {
        let start = bytes.len();
        bytes.put_u32(0);
        frame.encode(&mut bytes);
        // No message comes near 2 GiB.
        let mut length = (bytes.len() - start - 4) as u32;
        if let Some(packed) = packer.as_mut().and_then(|packer| packer.pack(&bytes[start + 4..])) {
            length |= COMPRESSED;
            bytes.truncate(start + 4);
            bytes.put_u32(packed.len() as u32);
            bytes.put_slice(&packed);
        }
        bytes[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
    bytes.into()
}

pub(super) struct Reader {
    stream: RecvStream,
    max_frame: u64,
    /// Bytes, held from when a frame is announced until the engine has taken it.
    budget: Arc<Semaphore>,
    spare: Arc<Semaphore>,
}

impl Reader {
    pub(super) fn new(stream: RecvStream, max_frame: u64, budget: Arc<Semaphore>) -> Self {
        Self { stream, max_frame, budget, spare: Semaphore::new(SPARE_BYTES as usize).into() }
    }

    /// None at the end of the stream.
    pub(super) async fn next(&mut self) -> anyhow::Result<Option<(Frame, OwnedSemaphorePermit)>> {
        let mut length = [0; 4];
        match self.stream.read_exact(&mut length).await {
            Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
            other => other?,
        }
        let (length, is_compressed) =
            (u32::from_be_bytes(length) & !COMPRESSED, u32::from_be_bytes(length) & COMPRESSED != 0);
        ensure!(
            u64::from(length) <= self.max_frame,
            "a frame of {length} bytes exceeds the limit of {}",
            self.max_frame
        );
        let mut memory = self.reserve(length.max(LEAST_CHARGE)).await?;
        let bytes = if is_compressed {
            let packed = self.stream.read_u32().await?;
            ensure!(packed <= length, "a compressed frame is larger than what it holds");
            compression::unpack(&self.read(packed as usize).await?, length as usize)
                .context("malformed compressed frame")?
        } else {
            self.read(length as usize).await?
        };
        let frame = Frame::decode(bytes.into())?;
        // Marks and ranges take many times more memory than bytes on the wire.
        let more = frame.weight().min(self.max_frame).saturating_sub(memory.num_permits() as u64) as u32;
        match memory.semaphore().clone().try_acquire_many_owned(more) {
            Ok(more) => memory.merge(more),
            Err(_) => {
                // Waiting with a part in hand could wait for ever, if every stream did so.
                let all = memory.num_permits() as u32 + more;
                drop(memory);
                memory = self.reserve(all).await?;
            }
        }
        Ok(Some((frame, memory)))
    }

    async fn reserve(&self, bytes: u32) -> Result<OwnedSemaphorePermit, AcquireError> {
        match self.budget.clone().try_acquire_many_owned(bytes) {
            Ok(memory) => Ok(memory),
            Err(_) if bytes <= SPARE_BYTES => self.spare.clone().acquire_many_owned(bytes).await,
            Err(_) => self.budget.clone().acquire_many_owned(bytes).await,
        }
    }

    async fn read(&mut self, length: usize) -> anyhow::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let chunk = self.stream.read_chunk(length - bytes.len(), true).await?;
            bytes.extend_from_slice(&chunk.context("a stream ended within a frame")?.bytes);
        }
        Ok(bytes)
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
