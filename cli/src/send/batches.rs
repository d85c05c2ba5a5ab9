//! Sends whatever records have been read while the last batch was on its way.

use std::{collections::VecDeque, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use onceq_api::limits;
use onceq_client::{BatchEntry, Client, Code, Error, Message, Name, Until};
use onceq_protocol::MessageId;
use serde::Serialize;
use tokio::{sync::mpsc, time::timeout};

use super::{
    Send,
    checkpoint::{Checkpoint, Tracked},
};
use crate::output::{counted, note};

/// Large enough to spread the cost of a commit, and small enough to leave the node's memory alone.
const BATCH_BYTES: usize = 1 << 20;
/// The node forgets an idle producer, so one whose input is quiet speaks up this often.
const IDLE: Duration = Duration::from_secs(3600);

#[derive(Default, Serialize)]
pub(super) struct Summary {
    pub(super) sent: u64,
    /// Records that an earlier run had sent.
    pub(super) duplicates: u64,
    last_id: Option<String>,
}

/// The records of each read, and then any error.
pub(super) type Reads = mpsc::Receiver<Result<Vec<Tracked>>>;

pub(super) struct Producer<'a> {
    client: Client,
    send: &'a Send,
    /// The one that was asked for, or one made up for this run.
    name: Name,
    /// Whether the node keeps a checkpoint for it.
    has_checkpoints: bool,
    last_seq: u64,
    /// What it has sent of its input, as far as this run knows.
    pub(super) sent: Option<Checkpoint>,
    /// Whether a request may still be on its way to the node, so that the producer must not be ended.
    pub(super) has_strays: bool,
    pub(super) summary: Summary,
    /// With `--until`, the ids to wait for: the first of each span, and its length.
    spans: Vec<(MessageId, u64)>,
    /// Duplicates whose ids the node no longer has.
    nameless: u64,
}

impl<'a> Producer<'a> {
    pub(super) fn new(client: Client, send: &'a Send) -> Result<Self> {
        let name = match &send.flags.producer {
            Some(name) => name.clone(),
            None => onceq_client::unique_key()?.parse()?,
        };
        Ok(Self {
            client,
            send,
            name,
            has_checkpoints: false,
            last_seq: 0,
            sent: None,
            has_strays: false,
            summary: Summary::default(),
            spans: Vec::new(),
            nameless: 0,
        })
    }

    /// Asks the node how far the producer has come.
    pub(super) async fn look_up(&mut self) -> Result<()> {
        // A wrong address or a missing node shows now, not when a quiet pipe first speaks.
        self.request(1, None, &[]).await?;
        if self.send.flags.producer.is_none() {
            return Ok(());
        }
        let (name, noun) = (&self.name, self.send.flags.format.noun());
        match self.client.sender(&self.send.to).producer(name).await {
            Ok(known) => {
                // A follower whose producer has been ended or deleted goes on from where it is.
                self.sent = Checkpoint::of(&known).or(self.sent.filter(|_| self.send.flags.follow));
                (self.has_checkpoints, self.last_seq) = (true, known.last_seq);
                if let Some(sent) = self.sent.filter(|sent| sent.records > 0 && sent.digest.is_none()) {
                    let count = counted(sent.records, noun);
                    note(format_args!(
                        "warning: `{name}` has sent {count} with no checkpoint, so this time they are only counted"
                    ));
                }
            }
            Err(error) if error.code() == Some(Code::MethodNotAllowed) => {
                ensure!(
                    !self.send.flags.follow && !self.send.flags.start_over,
                    "the node is too old to keep a place in a file; upgrade it"
                );
                note(format_args!(
                    "warning: the node is too old to compare {noun}s, so they are only counted"
                ));
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Has the node keep the place from which a follower starts, in case the file is rotated before its first record.
    pub(super) async fn begin_at(&mut self, start: Checkpoint) -> Result<()> {
        if self.sent.is_none() && self.has_checkpoints {
            self.request(self.last_seq + 1, Some(start), &[]).await?;
        }
        self.sent.get_or_insert(start);
        Ok(())
    }

    /// Forgets what has been counted as sent before, since the input is to be read again.
    pub(super) fn start_again(&mut self) {
        (self.summary.duplicates, self.nameless) = (0, 0);
    }

    pub(super) async fn send_all(&mut self, mut reads: Reads, progress: &ProgressBar) -> Result<()> {
        let (mut waiting, mut failure) = (VecDeque::<Tracked>::new(), None);
        loop {
            let (mut batch, mut bytes) = (Vec::<Tracked>::new(), 0);
            while batch.len() < limits::BATCH_MESSAGES && bytes < BATCH_BYTES {
                let is_alike =
                    |next: &mut Tracked| batch.last().is_none_or(|last| last.is_repeat == next.is_repeat);
                if let Some(tracked) = waiting.pop_front_if(is_alike) {
                    bytes += tracked.record.bytes.len();
                    batch.push(tracked);
                    continue;
                }
                let read = match batch.is_empty() {
                    true => self.next_read(&mut reads).await,
                    false => waiting.is_empty().then(|| reads.try_recv().ok()).flatten(),
                };
                match read {
                    Some(Ok(records)) => waiting = records.into(),
                    Some(Err(error)) => failure = Some(error),
                    None => break,
                }
            }
            if batch.is_empty() {
                return failure.map_or(Ok(()), Err);
            }
            self.send_batch(batch).await?;
            progress.set_message(counted(
                self.summary.sent + self.summary.duplicates,
                self.send.flags.format.noun(),
            ));
        }
    }

    async fn next_read(&self, reads: &mut Reads) -> Option<Result<Vec<Tracked>>> {
        loop {
            match timeout(IDLE, reads.recv()).await {
                Ok(read) => return read,
                Err(_) => drop(
                    self.client
                        .clone()
                        .retry_for(Duration::ZERO)
                        .sender(&self.send.to)
                        .send_numbered(&self.name, 1, &[])
                        .await,
                ),
            }
        }
    }

    /// A batch that is too large for the node or its queue is halved until it fits, or one record is found to be at fault.
    ///
    /// Repeats go to the node too. It answers with their ids, and takes again any that an accident has lost.
    async fn send_batch(&mut self, batch: Vec<Tracked>) -> Result<()> {
        let is_repeat = batch[0].is_repeat;
        self.warn_if_unfinished(&batch[batch.len() - 1]);
        let parts =
            |Tracked { record, checkpoint, .. }| ((record.line, checkpoint), self.send.message(record.bytes));
        let (places, messages): (Vec<_>, Vec<_>) = batch.into_iter().map(parts).unzip();
        let (mut done, mut step) = (0, messages.len());
        while done < messages.len() {
            let part = &messages[done..messages.len().min(done + step)];
            let ((first_line, first), (last_line, last)) = (places[done], places[done + part.len() - 1]);
            let sent = self.sent.unwrap_or_default();
            let (seq, checkpoint) = match is_repeat {
                true => (self.last_seq - sent.records + first.records, None),
                false => (self.last_seq + 1, self.has_checkpoints.then_some(last)),
            };
            match self.request(seq, checkpoint, part).await {
                Ok(entries) => {
                    // With a checkpoint, a duplicate can only be this run's own retry.
                    let may_be_old = self.send.flags.producer.is_some() && checkpoint.is_none();
                    entries.into_iter().for_each(|entry| self.record(entry, may_be_old));
                    if !is_repeat {
                        (self.last_seq, self.sent) = (self.last_seq + part.len() as u64, Some(last));
                    } else if sent.digest.is_none() && last.records == sent.records {
                        self.request(self.last_seq + 1, Some(last), &[]).await?;
                    }
                    (done, step) = (done + part.len(), 2 * part.len());
                }
                Err(error)
                    if matches!(error.code(), Some(Code::TooLarge | Code::QueueFull)) && part.len() > 1 =>
                {
                    step = part.len() / 2
                }
                Err(error) if error.code() == Some(Code::TooLarge) && self.send.flags.producer.is_some() => {
                    return Err(anyhow!(
                        "line {first_line} and those after it were not sent: {error}\nRaise that limit, and run the same command again to go on."
                    ));
                }
                Err(error @ Error::InDoubt { .. }) => {
                    let advice = super::advice_for_doubt("--producer", self.send.flags.producer.is_some());
                    return Err(anyhow!(
                        "{error}\nLines {first_line} to {last_line} may or may not be stored. {advice}"
                    ));
                }
                Err(error) => {
                    return Err(error).context(format!("line {first_line} and those after it were not sent"));
                }
            }
        }
        Ok(())
    }

    fn warn_if_unfinished(&self, Tracked { record, is_repeat, .. }: &Tracked) {
        if record.is_unfinished && !is_repeat && self.send.flags.producer.is_some() {
            note(format_args!(
                "warning: line {} has no end, and is sent as it is; for a file that is still being written, use --follow",
                record.line
            ));
        }
    }

    async fn request(
        &mut self,
        seq: u64,
        checkpoint: Option<Checkpoint>,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        let (to, name, checkpoint) = (&self.send.to, &self.name, checkpoint.as_ref().map(Checkpoint::text));
        let attempt = async |client: &Client| match &checkpoint {
            Some(checkpoint) => client.sender(to).send_with_checkpoint(name, seq, checkpoint, messages).await,
            None => client.sender(to).send_numbered(name, seq, messages).await,
        };
        match attempt(&self.client.clone().retry_for(Duration::ZERO)).await {
            // Fewer may fit now, and this many may never.
            Err(error) if error.code() == Some(Code::QueueFull) && messages.len() > 1 => Err(error),
            Err(error) => {
                self.has_strays = true;
                if self.send.flags.follow
                    && (matches!(error, Error::Unreachable { .. })
                        || error.code().is_some_and(is_lack_of_room))
                {
                    note(format_args!("{error}; still trying."));
                }
                attempt(&self.client).await.map_err(|last| {
                    if matches!(error, Error::InDoubt { .. }) && last.code().is_none() { error } else { last }
                })
            }
            sent => sent,
        }
    }

    fn record(&mut self, entry: BatchEntry, may_be_old: bool) {
        *(if entry.duplicate && may_be_old {
            &mut self.summary.duplicates
        } else {
            &mut self.summary.sent
        }) += 1;
        if let Some(id) =
            self.send.flags.until.and(entry.id.as_ref()).and_then(|id| id.parse::<MessageId>().ok())
        {
            match self.spans.last_mut() {
                Some((first, count)) if first.plus(*count) == id => *count += 1,
                _ => self.spans.push((id, 1)),
            }
        }
        self.nameless += u64::from(entry.id.is_none());
        self.summary.last_id = entry.id;
    }

    pub(super) async fn wait(&self, until: Until) -> Result<()> {
        let noun = self.send.flags.format.noun();
        if self.nameless > 0 {
            let why = format!(
                "{} went so long ago that there are no receipts to wait for",
                counted(self.nameless, noun)
            );
            ensure!(!self.spans.is_empty(), why);
            note(format_args!("warning: {why}"));
        }
        let spans = self.spans.iter().map(|(first, count)| (first.to_string(), *count)).collect();
        self.send.await_receipts(&self.client, until, spans, noun, self.summary.duplicates > 0).await
    }

    /// Only tidiness: the node forgets an idle producer in the end.
    pub(super) async fn close(self) {
        if self.send.flags.producer.is_none() && !self.has_strays {
            drop(self.client.retry_for(Duration::ZERO).sender(&self.send.to).end_producer(&self.name).await);
        }
    }
}

fn is_lack_of_room(code: Code) -> bool {
    matches!(code, Code::QueueFull | Code::DiskFull)
}
