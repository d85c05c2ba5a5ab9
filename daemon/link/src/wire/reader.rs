//! Reading the frames of one stream, within a budget of memory.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use onceq_common::lock;
use onceq_protocol::Frame;
use quinn::{ReadExactError, RecvStream};
use tokio::{io::AsyncReadExt, sync::OwnedSemaphorePermit as Permit};

use super::{
    Budget, COMPRESSED, Format, HEAD_BYTES, Offers, PIECE_BYTES, PeerPartials, Record, compression,
    partial::MOST_FOR_A_PEER, patch::History,
};

pub(crate) struct Reader {
    stream: RecvStream,
    format: Format,
    budget: Budget,
    history: History,
    partials: PeerPartials,
}

impl Reader {
    pub(crate) fn new(stream: RecvStream, format: Format, budget: Budget, partials: PeerPartials) -> Self {
        Self { stream, format, budget, history: History::default(), partials }
    }

    pub(crate) async fn next(&mut self) -> Result<(Frame, Permit)> {
        let (bytes, mut memory) = loop {
            if let Some(read) = self.record().await? {
                break read;
            }
        };
        let frame = Frame::decode(bytes)?;
        // Marks and ranges take many times more memory than bytes on the wire.
        let more =
            frame.weight().min(self.budget.max_frame).saturating_sub(memory.num_permits() as u64) as u32;
        match memory.semaphore().clone().try_acquire_many_owned(more) {
            Ok(more) => memory.merge(more),
            Err(_) => {
                // Waiting with a part in hand could wait for ever, if every stream did so.
                let all = memory.num_permits() + more as usize;
                drop(memory);
                memory = self.budget.reserve(all).await?;
            }
        }
        Ok((frame, memory))
    }

    /// What follows Hello.
    pub(crate) async fn offers(&mut self) -> Result<Offers> {
        let offers = Offers::default();
        let count = if self.format == Format::Compact { self.number().await? } else { 0 };
        ensure!(count <= MOST_FOR_A_PEER as u64, "it offers to resume too many messages");
        for _ in 0..count {
            let (digest, length) = (self.stream.read_u64().await?, self.number().await?);
            lock(&offers.0).insert(digest, length.try_into()?);
        }
        Ok(offers)
    }

    /// The bytes of a frame, unless the record has none.
    async fn record(&mut self) -> Result<Option<(Bytes, Permit)>> {
        let (record, length) = self.length().await?;
        if record == Record::Large {
            return self.large(length).await;
        }
        if (record, length, self.format) == (Record::Plain, 0, Format::Compact) {
            return Ok(None);
        }
        let memory = self.budget.reserve(length).await?;
        let bytes = match record {
            Record::Compressed => self.unpack(length).await?,
            Record::Patch => {
                let patch = self.read(length).await?;
                self.history.apply(&patch).context("malformed patch")?
            }
            _ => self.read(length).await?,
        };
        Ok(Some((bytes.into(), memory)))
    }

    /// None if the start of the message is no longer here. The sender will then hear of a gap.
    async fn large(&mut self, head_length: usize) -> Result<Option<(Bytes, Permit)>> {
        let digest = self.stream.read_u64().await?;
        let (size, offset) = (self.number().await?, self.number().await?);
        ensure!(head_length <= HEAD_BYTES && offset <= size, "malformed large message");
        let length = self.within_limit(head_length as u64 + size)?;
        let (head, memory) = (self.read(head_length).await?, self.budget.reserve(length).await?);
        let claim = self.partials.claim(digest, size as usize, offset as usize);
        let append = |piece: &[u8]| claim.iter().for_each(|claim| claim.append(piece));
        let mut missing = (size - offset) as usize;
        while missing > 0 {
            let (record, length) = self.length().await?;
            ensure!((1..=missing.min(PIECE_BYTES)).contains(&length), "malformed piece of a message");
            match record {
                Record::Plain => self.read_into(length, append).await?,
                Record::Compressed => append(&self.unpack(length).await?),
                Record::Patch | Record::Large => bail!("malformed piece of a message"),
            }
            missing -= length;
        }
        Ok(claim.and_then(|claim| claim.finish(&head)).map(|bytes| (bytes, memory)))
    }

    async fn length(&mut self) -> Result<(Record, usize)> {
        let number = self.number().await?;
        let (record, length) = match self.format {
            Format::Fixed if number >= COMPRESSED.into() => {
                (Record::Compressed, number - u64::from(COMPRESSED))
            }
            Format::Fixed => (Record::Plain, number),
            Format::Compact => {
                let records = [Record::Plain, Record::Compressed, Record::Patch, Record::Large];
                (records[number as usize & 3], number >> 2)
            }
        };
        Ok((record, self.within_limit(length)?))
    }

    fn within_limit(&self, length: u64) -> Result<usize> {
        ensure!(
            length <= self.budget.max_frame,
            "a frame of {length} bytes exceeds the limit of {}",
            self.budget.max_frame
        );
        Ok(length as usize)
    }

    /// In the compact format, as QUIC writes them: the top two bits give the number's size.
    async fn number(&mut self) -> Result<u64> {
        let mut bytes = [0; 8];
        match self.stream.read_exact(&mut bytes[..1]).await {
            Err(ReadExactError::FinishedEarly(_)) => bail!("the peer ended a stream"),
            other => other?,
        }
        let (size, first) = match self.format {
            Format::Fixed => (4, bytes[0]),
            Format::Compact => (1 << (bytes[0] >> 6), bytes[0] & 0x3f),
        };
        self.stream.read_exact(&mut bytes[1..size]).await?;
        Ok(bytes[1..size].iter().fold(first.into(), |number, byte| number << 8 | u64::from(*byte)))
    }

    async fn unpack(&mut self, length: usize) -> Result<Vec<u8>> {
        let packed = self.number().await?;
        ensure!(packed <= length as u64, "a compressed frame is larger than what it holds");
        compression::unpack(&self.read(packed as usize).await?, length).context("malformed compressed frame")
    }

    async fn read(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        self.read_into(length, |chunk| bytes.extend_from_slice(chunk)).await?;
        Ok(bytes)
    }

    async fn read_into(&mut self, mut length: usize, mut take: impl FnMut(&[u8])) -> Result<()> {
        while length > 0 {
            let chunk =
                self.stream.read_chunk(length, true).await?.context("a stream ended within a frame")?;
            length -= chunk.bytes.len();
            take(&chunk.bytes);
        }
        Ok(())
    }
}
