//! `onceq send` and `onceq publish`.

mod batches;
mod checkpoint;
mod files;
mod flags;
mod follow;
mod postgres;
mod reader;
mod records;
mod stream;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use flags::Flags;
pub(crate) use flags::{PublishCommand, SendCommand};
use onceq_api::units::format_duration;
use onceq_client::{Client, Code, Error, Message, Receipt, Sent, Target, Until};

use crate::{
    exit::Exit,
    input::Input,
    output::{Output, counted, note},
    receipt::judge,
};

/// One run of `send` or `publish`.
pub(crate) struct Send {
    to: Target,
    flags: Flags,
}

impl Send {
    pub(crate) fn patience(&self) -> Duration {
        self.flags.retry_for.unwrap_or(if self.flags.follow {
            Duration::MAX
        } else {
            Duration::from_secs(15)
        })
    }

    /// A wait for receipts goes on through a restart of the node.
    fn waiting_client(&self, client: &Client) -> Client {
        client.clone().retry_for(self.flags.wait.max(self.patience()))
    }

    /// Waits under one deadline for each span of ids, which is its first and their count. With `may_be_old`,
    /// some may have ended so long ago that their receipts are gone.
    async fn await_receipts(
        &self,
        client: &Client,
        until: Until,
        spans: Vec<(String, u64)>,
        noun: &str,
        may_be_old: bool,
    ) -> Result<()> {
        let (client, started) = (self.waiting_client(client), Instant::now());
        for (first, count) in spans {
            match client
                .wait_for_all(&first, count, until, self.flags.wait.saturating_sub(started.elapsed()))
                .await
            {
                Ok(receipt) => judge(&receipt, until)?,
                Err(error) if may_be_old && error.code() == Some(Code::NotFound) => {}
                Err(error) => {
                    return Err(error)
                        .context(format!("the {noun}s are stored, but their receipts are not to be had"));
                }
            }
        }
        Ok(())
    }

    fn note_counts(&self, noun: &str, sent: u64, duplicates: u64) {
        let before =
            (duplicates > 0).then(|| format!("; {} had been sent before", counted(duplicates, noun)));
        note(format_args!("Sent {} to {}{}.", counted(sent, noun), self.to, before.unwrap_or_default()));
    }

    fn input(&self) -> Result<Input> {
        Input::open(self.flags.body.clone(), self.flags.file.first().map(PathBuf::as_path))
    }

    fn has_records(&self) -> bool {
        self.flags.format.is_given() || self.flags.follow
    }

    /// The paths, if each file is to be a message with its name.
    fn named_files(&self) -> Option<&[PathBuf]> {
        match &self.flags.file[..] {
            [] => Some(&self.flags.files[..]).filter(|files| !files.is_empty()),
            [one] if !one.is_dir() => None,
            several => Some(several),
        }
    }

    /// What clap cannot tell, since it depends on the paths or on one of several flags.
    fn check_flags(&self) -> Result<(), String> {
        let (has_records, has_files) = (self.has_records(), self.named_files().is_some());
        match self.flags.format.detail() {
            _ if has_files && has_records => Err("records are read from one file; for several, or a folder, run it once for each".into()),
            _ if has_files && self.flags.producer.is_some() => {
                Err("--producer numbers the records of one file; for files, --key NAME makes a second run safe".into())
            }
            _ if self.flags.producer.is_some() && !has_records && self.flags.seq.is_none() => {
                Err("--producer needs one of --lines, --csv, --json-array and --follow, or --seq for a single message".into())
            }
            Some(flag) if !has_records => Err(format!("{flag} needs one of --lines, --csv, --json-array and --follow")),
            _ => Ok(()),
        }
    }

    fn message(&self, body: Vec<u8>) -> Message {
        let mut message = Message::new(body);
        message.content_type =
            self.flags.content_type.as_deref().or(self.flags.format.content_type()).map(str::to_owned);
        (message.key, message.content_encoding) =
            (self.flags.key.clone(), self.flags.content_encoding.clone());
        (message.ttl, message.delay) =
            (self.flags.ttl.map(format_duration), self.flags.delay.map(format_duration));
        message.group.clone_from(&self.flags.group);
        message.headers = self.flags.header.iter().cloned().collect();
        message
    }
}

pub(crate) async fn run(client: Client, send: Send, out: Output) -> Result<()> {
    if let Some(url) = &send.flags.database.postgres {
        return postgres::run(client, &send, url, out).await;
    }
    send.check_flags().map_err(Exit::Usage)?;
    if let Some(paths) = send.named_files() {
        let result = files::run(client.clone(), &send, paths, out).await;
        drop(client.retry_for(Duration::ZERO).close().await);
        return result;
    }
    if send.has_records() {
        return stream::run(client, &send, out).await;
    }
    let body = send.input()?.read_whole()?;
    let mut sent = send_one(&client, &send, send.message(body)).await?;
    if sent.duplicate {
        note("It had been sent before; nothing was added.");
    }

    // Even if the wait fails, the message is safe and its id is wanted.
    let mut verdict = Ok(());
    match (send.flags.until, &sent.id) {
        // It has ended, and its receipt may be another node's.
        (Some(until), Some(id)) if let (Some(state), Some(_)) = (sent.state, &sent.reason) => {
            let mut receipt = Receipt::default();
            (receipt.id, receipt.state, receipt.reason) = (id.clone(), state, sent.reason.clone());
            (receipt.at, receipt.destinations) = (sent.at.clone(), sent.destinations.clone());
            verdict = judge(&receipt, until);
        }
        (Some(until), Some(id)) => {
            match send.waiting_client(&client).wait(id, until, send.flags.wait).await {
                Ok(receipt) => {
                    verdict = judge(&receipt, until);
                    (sent.state, sent.reason) = (Some(receipt.state), receipt.reason);
                    (sent.at, sent.destinations) = (receipt.at, receipt.destinations);
                }
                Err(error) => {
                    verdict =
                        Err(anyhow!(error).context("the message is stored, but its receipt is not to be had"))
                }
            }
        }
        (Some(_), None) => {
            verdict = Err(anyhow!("the node no longer has its id, so there is no receipt to wait for"))
        }
        (None, _) => {}
    }
    let printed = out.print(&sent, || sent.id.clone().unwrap_or_default());
    verdict.and(printed)
}

async fn send_one(client: &Client, send: &Send, mut message: Message) -> Result<Sent> {
    if let (Some(producer), Some(seq)) = (&send.flags.producer, send.flags.seq) {
        let mut sent = Sent::default();
        if let Some(entry) = client.sender(&send.to).send_numbered(producer, seq, &[message]).await?.pop() {
            (sent.id, sent.duplicate) = (entry.id, entry.duplicate);
        }
        if let Some(receipt) = async { client.receipt(sent.id.as_ref()?).await.ok() }.await {
            (sent.state, sent.reason) = (Some(receipt.state), receipt.reason);
        }
        return Ok(sent);
    }
    // Chosen here and not by the library, so that the user can be told it.
    let key = message.key.get_or_insert(onceq_client::unique_key()?).clone();
    match client.sender(&send.to).send(&message).await {
        Ok(mut sent) => {
            sent.duplicate &= send.flags.key.is_some();
            Ok(sent)
        }
        Err(error @ Error::InDoubt { .. }) => {
            bail!(
                "{error}\nThe message may or may not be stored. It is safe to send it again with --key {key:?}."
            )
        }
        Err(error) => Err(error.into()),
    }
}

/// What to do about a run that has ended in doubt. `flag` is the one that makes a repeat safe.
fn advice_for_doubt(flag: &str, has_flag: bool) -> String {
    match has_flag {
        true => "Run the same command again to go on.".into(),
        false => format!("With {flag} NAME, a run can be repeated safely."),
    }
}
