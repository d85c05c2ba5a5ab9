//! `onceq send`.

mod batches;
mod checkpoint;
mod files;
mod follow;
mod reader;
mod records;
mod stream;

use std::{
    ffi::OsString,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use onceq_api::units::{format_duration, parse_duration};
use onceq_client::{Address, Client, Code, Error, Message, Name, Receipt, Sent, State, Until};

use crate::{
    exit::Exit,
    input::Input,
    output::{Output, counted, note},
};

/// Send a message, or one for each line, row, item or file
///
/// It returns once the node has the message on disk, and prints its id. If the node does not answer,
/// it tries again under the same name, so the message is never stored twice.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq send orders@hq '2 apples'
  onceq send orders@hq --file order.json --key order-17 --until delivered
  onceq send sales@hq --csv --csv-header repeat --producer sales-2026 --file sales.csv
  onceq send orders@hq --json-array --file orders.json
  onceq send logs@hq --follow --producer app-log --file app.log
  onceq send scans@hq --files scans/ *.pdf
  journalctl -f | onceq send logs@hq --lines")]
pub(crate) struct Send {
    /// `queue` on this node, or `queue@node` on a peer
    address: Address,
    /// The message. Standard input is read only with no BODY and no --file
    #[arg(allow_negative_numbers = true)]
    body: Option<OsString>,
    /// Read the message, or the records, from a file. A folder, or several, is as --files
    #[arg(long, short, conflicts_with = "body")]
    file: Vec<PathBuf>,
    /// Send each of these files, and each file in these folders, with its name
    #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with_all = ["body", "file"])]
    files: Vec<PathBuf>,
    /// A name for the message; sending it again adds nothing. For files, the start of each one's key
    #[arg(long, conflicts_with_all = ["kind", "follow"])]
    key: Option<String>,
    /// A name for the records of one input; a second run sends only those not yet sent
    #[arg(long, value_name = "NAME")]
    producer: Option<Name>,
    /// The producer's number for a single message, counting from 1
    #[arg(long, value_name = "N", conflicts_with_all = ["kind", "follow"], requires = "producer", value_parser = clap::value_parser!(u64).range(1..))]
    seq: Option<u64>,
    /// Let it expire if it has not been received by then
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Keep it from consumers until then
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    delay: Option<Duration>,
    /// Messages of one group are leased one at a time, in order
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The content type, such as application/json
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// How the body is compressed already, such as gzip
    #[arg(long, value_name = "CODING", conflicts_with_all = ["kind", "follow"])]
    content_encoding: Option<String>,
    /// A header that travels with the message; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_header)]
    header: Vec<(String, String)>,
    /// Then wait until it is `delivered` or `consumed`
    #[arg(long, value_name = "STATE")]
    until: Option<Until>,
    /// The longest wait for --until
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "30s", requires = "until")]
    wait: Duration,
    /// How long to keep trying while the node is away or busy [default: 15s, or no limit with --follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    retry_for: Option<Duration>,
    #[command(flatten)]
    format: records::Format,
    /// Go on as the file grows, is rotated or is truncated, until stopped. Records are lines, unless --csv is given
    #[arg(long, requires = "file", conflicts_with_all = ["json_array", "until", "body", "files"])]
    follow: bool,
    /// If the file no longer starts with what the producer has sent, send all of it as a new one
    #[arg(long, requires_all = ["producer", "file"], conflicts_with_all = ["follow", "seq"])]
    start_over: bool,
}

fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(['=', ':']).ok_or("write it as NAME=VALUE")?;
    if name.trim().is_empty()
        || !name.trim().bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c))
    {
        return Err("a header's name is made of letters, digits and - _ .");
    }
    Ok((name.trim().to_ascii_lowercase(), value.trim().into()))
}

impl Send {
    pub(crate) fn patience(&self) -> Duration {
        self.retry_for.unwrap_or(if self.follow { Duration::MAX } else { Duration::from_secs(15) })
    }

    /// A wait for receipts goes on through a restart of the node.
    fn waiting_client(&self, client: &Client) -> Client {
        client.clone().retry_for(self.wait.max(self.patience()))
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
            match client.wait_for_all(&first, count, until, self.wait.saturating_sub(started.elapsed())).await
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
        note(format_args!("Sent {} to {}{}.", counted(sent, noun), self.address, before.unwrap_or_default()));
    }

    fn input(&self) -> Result<Input> {
        Input::open(self.body.clone(), self.file.first().map(PathBuf::as_path))
    }

    fn has_records(&self) -> bool {
        self.format.is_given() || self.follow
    }

    /// The paths, if each file is to be a message with its name.
    fn named_files(&self) -> Option<&[PathBuf]> {
        match &self.file[..] {
            [] => Some(&self.files[..]).filter(|files| !files.is_empty()),
            [one] if !one.is_dir() => None,
            several => Some(several),
        }
    }

    /// What clap cannot tell, since it depends on the paths or on one of several flags.
    fn check_flags(&self) -> Result<(), String> {
        let (has_records, has_files) = (self.has_records(), self.named_files().is_some());
        match self.format.detail() {
            _ if has_files && has_records => Err("records are read from one file; for several, or a folder, run it once for each".into()),
            _ if has_files && self.producer.is_some() => {
                Err("--producer numbers the records of one file; for files, --key NAME makes a second run safe".into())
            }
            _ if self.producer.is_some() && !has_records && self.seq.is_none() => {
                Err("--producer needs one of --lines, --csv, --json-array and --follow, or --seq for a single message".into())
            }
            Some(flag) if !has_records => Err(format!("{flag} needs one of --lines, --csv, --json-array and --follow")),
            _ => Ok(()),
        }
    }

    fn message(&self, body: Vec<u8>) -> Message {
        let mut message = Message::new(body);
        message.content_type = self.content_type.as_deref().or(self.format.content_type()).map(str::to_owned);
        (message.key, message.content_encoding) = (self.key.clone(), self.content_encoding.clone());
        (message.ttl, message.delay) = (self.ttl.map(format_duration), self.delay.map(format_duration));
        message.group.clone_from(&self.group);
        message.headers = self.header.iter().cloned().collect();
        message
    }
}

pub(crate) async fn run(client: Client, send: Send, out: Output) -> Result<()> {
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
    match (send.until, &sent.id) {
        // It has ended, and its receipt may be another node's.
        (Some(until), Some(id)) if let (Some(state), Some(_)) = (sent.state, &sent.reason) => {
            let mut receipt = Receipt::default();
            (receipt.id, receipt.state, receipt.reason) = (id.clone(), state, sent.reason.clone());
            verdict = judge(&receipt, until);
        }
        (Some(until), Some(id)) => match send.waiting_client(&client).wait(id, until, send.wait).await {
            Ok(receipt) => {
                verdict = judge(&receipt, until);
                (sent.state, sent.reason) = (Some(receipt.state), receipt.reason);
            }
            Err(error) => {
                verdict =
                    Err(anyhow!(error).context("the message is stored, but its receipt is not to be had"))
            }
        },
        (Some(_), None) => {
            verdict = Err(anyhow!("the node no longer has its id, so there is no receipt to wait for"))
        }
        (None, _) => {}
    }
    let printed = out.print(&sent, || sent.id.clone().unwrap_or_default());
    verdict.and(printed)
}

async fn send_one(client: &Client, send: &Send, mut message: Message) -> Result<Sent> {
    if let (Some(producer), Some(seq)) = (&send.producer, send.seq) {
        let mut sent = Sent::default();
        if let Some(entry) = client.send_numbered(&send.address, producer, seq, &[message]).await?.pop() {
            (sent.id, sent.duplicate) = (entry.id, entry.duplicate);
        }
        if let Some(receipt) = async { client.receipt(sent.id.as_ref()?).await.ok() }.await {
            (sent.state, sent.reason) = (Some(receipt.state), receipt.reason);
        }
        return Ok(sent);
    }
    // Chosen here and not by the library, so that the user can be told it.
    let key = message.key.get_or_insert(onceq_client::unique_key()?).clone();
    match client.send(&send.address, &message).await {
        Ok(mut sent) => {
            sent.duplicate &= send.key.is_some();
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

pub(crate) fn describe(receipt: &Receipt) -> String {
    match &receipt.reason {
        Some(reason) => format!("{} ({reason})", receipt.state),
        None => receipt.state.to_string(),
    }
}

/// Turns the receipt at the end of a wait into an exit status.
pub(crate) fn judge(receipt: &Receipt, until: Until) -> Result<()> {
    let (id, state) = (&receipt.id, describe(receipt));
    match receipt.state {
        reached if until.is_met_by(reached) => Ok(()),
        State::Queued | State::Delivered if receipt.reason.is_none() => {
            let why = format!(
                "The wait is over, and {id} is {state}, not yet {until}. It is safe, and stays on its way."
            );
            Err(Exit::WaitedInVain(why).into())
        }
        _ => bail!("{id} has ended as {state}"),
    }
}

/// What to do about a run that has ended in doubt. `flag` is the one that makes a repeat safe.
fn advice_for_doubt(flag: &str, has_flag: bool) -> String {
    match has_flag {
        true => "Run the same command again to go on.".into(),
        false => format!("With {flag} NAME, a run can be repeated safely."),
    }
}
