//! `onceq send --lines`: sends whatever lines have arrived while the last batch was on its way.

use std::{
    collections::VecDeque,
    io::{ErrorKind, IsTerminal, Read},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use onceq_api::limits;
use onceq_client::{BatchEntry, Client, Code, Error, Message, Name, Until};
use onceq_protocol::MessageId;
use serde::Serialize;
use tokio::sync::mpsc;

use super::{
    Input, Send, judge,
    splitter::{Line, Splitter},
};
use crate::output::{Output, counted, note};

const READ_BYTES: usize = 128 << 10;
/// How many reads may wait to be sent. Beyond that, the pipe fills and holds up its writer.
const READS_AHEAD: usize = 16;
/// Large enough to spread the cost of a commit, and small enough to leave the node's memory alone.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Default, Serialize)]
struct Summary {
    sent: u64,
    /// Lines that an earlier run had sent.
    duplicates: u64,
    last_id: Option<String>,
}

struct Job<'a> {
    client: Client,
    send: &'a Send,
    /// The one that was asked for, or one made up for this run.
    producer: Name,
    /// Whether a request may still be on its way to the node, so that the producer must not be ended.
    has_strays: bool,
    summary: Summary,
    /// With `--until`, the ids to wait for: the first of each span, and its length.
    spans: Vec<(MessageId, u64)>,
    /// Duplicates whose ids the node no longer has.
    nameless: u64,
}

pub(super) async fn run(client: Client, send: &Send, input: Input, out: Output) -> Result<()> {
    let producer = match &send.producer {
        Some(producer) => producer.clone(),
        None => onceq_client::unique_key()?.parse()?,
    };
    let mut job = Job {
        client,
        send,
        producer,
        has_strays: false,
        summary: Summary::default(),
        spans: Vec::new(),
        nameless: 0,
    };
    // A wrong address or a missing node shows now, not when a quiet pipe first speaks.
    job.request(&[]).await?;
    let progress = progress_bar(&input)?;
    let result = job.send_all(input, &progress).await;
    progress.finish_and_clear();

    let Summary { sent, duplicates, .. } = job.summary;
    let before = if duplicates > 0 {
        format!("; {} had been sent before", counted(duplicates, "line"))
    } else {
        String::new()
    };
    if !out.json || result.is_err() {
        note(format_args!("Sent {} to {}{before}.", counted(sent, "line"), send.address));
    }
    let verdict = match (result, send.until) {
        (Ok(()), Some(until)) => job.wait(until).await,
        (result, _) => result,
    };
    let printed = out.print(&job.summary, String::new);
    // Only tidiness: the node forgets an idle producer in the end.
    if send.producer.is_none() && !job.has_strays {
        drop(job.client.retry_for(Duration::ZERO).end_producer(&send.address, &job.producer).await);
    }
    verdict.and(printed)
}

fn progress_bar(input: &Input) -> Result<ProgressBar> {
    // It would trample on what is being typed.
    if input.name == "standard input" && std::io::stdin().is_terminal() {
        return Ok(ProgressBar::hidden());
    }
    let (bar, template) = match input.length {
        Some(length) => {
            (ProgressBar::new(length), "{bar:30} {percent:>3}%  {msg}  {binary_bytes_per_sec}  {eta} left")
        }
        None => (ProgressBar::new_spinner(), "{spinner} {msg}  {binary_bytes_per_sec}"),
    };
    let bar = bar.with_style(ProgressStyle::with_template(template)?).with_message("0 lines");
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    Ok(bar)
}

/// Reads on a thread of its own, and passes on the lines of each read.
fn read_ahead(
    mut reader: impl Read + std::marker::Send + 'static,
    name: String,
    may_grow: bool,
) -> mpsc::Receiver<Result<Vec<Line>>> {
    let (sender, reads) = mpsc::channel(READS_AHEAD);
    std::thread::spawn(move || {
        let (mut splitter, mut buffer) = (Splitter::default(), vec![0; READ_BYTES]);
        loop {
            let mut lines = Vec::new();
            let read = match reader.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => Err(error.into()),
                Ok(length) => splitter.feed(&buffer[..length], &mut lines).map(|()| length),
            };
            if may_grow
                && matches!(read, Ok(0))
                && let Some(Line { number, .. }) = lines.last()
            {
                note(format_args!(
                    "warning: line {number} has no end; if it is still being written, a later run will not send the rest of it"
                ));
            }
            match (sender.blocking_send(Ok(lines)), read) {
                (Ok(()), Ok(1..)) => {}
                (Ok(()), Err(error)) => {
                    return drop(sender.blocking_send(Err(error.context(format!("cannot read {name}")))));
                }
                _ => return,
            }
        }
    });
    reads
}

impl Job<'_> {
    async fn send_all(&mut self, input: Input, progress: &ProgressBar) -> Result<()> {
        let mut reads =
            read_ahead(progress.wrap_read(input.reader), input.name, self.send.producer.is_some());
        let (mut waiting, mut failure) = (VecDeque::<Line>::new(), None);
        loop {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while batch.len() < limits::BATCH_MESSAGES && bytes < BATCH_BYTES {
                if let Some(line) = waiting.pop_front() {
                    bytes += line.bytes.len();
                    batch.push(line);
                    continue;
                }
                match if batch.is_empty() { reads.recv().await } else { reads.try_recv().ok() } {
                    Some(Ok(lines)) => waiting = lines.into(),
                    Some(Err(error)) => failure = Some(error),
                    None => break,
                }
            }
            if batch.is_empty() {
                return failure.map_or(Ok(()), Err);
            }
            self.send_batch(batch).await?;
            progress.set_message(counted(self.summary.sent + self.summary.duplicates, "line"));
        }
    }

    /// A batch that is too large for the node or its queue is halved until it fits, or one line is found to be at fault.
    async fn send_batch(&mut self, lines: Vec<Line>) -> Result<()> {
        let (numbers, messages): (Vec<_>, Vec<_>) =
            lines.into_iter().map(|line| (line.number, self.send.message(line.bytes))).unzip();
        let (mut done, mut step) = (0, messages.len());
        while done < messages.len() {
            let part = &messages[done..messages.len().min(done + step)];
            match self.request(part).await {
                Ok(entries) => {
                    entries.into_iter().for_each(|entry| self.record(entry));
                    (done, step) = (done + part.len(), 2 * part.len());
                }
                Err(error)
                    if matches!(error.code(), Some(Code::TooLarge | Code::QueueFull)) && part.len() > 1 =>
                {
                    step = part.len() / 2
                }
                Err(error @ Error::InDoubt { .. }) => {
                    let (first, last) = (numbers[done], numbers[done + part.len() - 1]);
                    let advice = match self.send.producer {
                        Some(_) => "Run the same command again to go on.",
                        None => "With --producer NAME, a run can be repeated safely.",
                    };
                    return Err(anyhow!(
                        "{error}\nLines {first} to {last} may or may not be stored. {advice}"
                    ));
                }
                Err(error) => {
                    return Err(error)
                        .context(format!("line {} and those after it were not sent", numbers[done]));
                }
            }
        }
        Ok(())
    }

    async fn request(&mut self, messages: &[Message]) -> Result<Vec<BatchEntry>, Error> {
        let (address, next) = (&self.send.address, self.summary.sent + self.summary.duplicates + 1);
        let hasty = self.client.clone().retry_for(Duration::ZERO);
        match hasty.send_numbered(address, &self.producer, next, messages).await {
            // Fewer may fit now, and this many may never.
            Err(error) if error.code() == Some(Code::QueueFull) && messages.len() > 1 => Err(error),
            Err(error) => {
                self.has_strays = true;
                let again = self.client.send_numbered(address, &self.producer, next, messages).await;
                again.map_err(|last| {
                    if matches!(error, Error::InDoubt { .. }) && last.code().is_none() { error } else { last }
                })
            }
            sent => sent,
        }
    }

    fn record(&mut self, entry: BatchEntry) {
        *(if entry.duplicate && self.send.producer.is_some() {
            &mut self.summary.duplicates
        } else {
            &mut self.summary.sent
        }) += 1;
        if let Some(id) = self.send.until.and(entry.id.as_ref()).and_then(|id| id.parse::<MessageId>().ok()) {
            match self.spans.last_mut() {
                Some((first, count)) if first.plus(*count) == id => *count += 1,
                _ => self.spans.push((id, 1)),
            }
        }
        self.nameless += u64::from(entry.id.is_none());
        self.summary.last_id = entry.id;
    }

    async fn wait(&self, until: Until) -> Result<()> {
        let (client, started) =
            (self.client.clone().retry_for(self.send.wait.max(self.send.retry_for)), Instant::now());
        if self.nameless > 0 {
            let why = format!(
                "{} went so long ago that there are no receipts to wait for",
                counted(self.nameless, "line")
            );
            ensure!(!self.spans.is_empty(), why);
            note(format_args!("warning: {why}"));
        }
        for (first, count) in &self.spans {
            let left = self.send.wait.saturating_sub(started.elapsed());
            match client.wait_for_all(&first.to_string(), *count, until, left).await {
                Ok(receipt) => judge(&receipt, until)?,
                // Sent by an earlier run, and ended so long ago that the receipts are gone.
                Err(error) if error.code() == Some(Code::NotFound) && self.summary.duplicates > 0 => {}
                Err(error) => {
                    return Err(error).context("the lines are stored, but their receipts are not to be had");
                }
            }
        }
        Ok(())
    }
}
