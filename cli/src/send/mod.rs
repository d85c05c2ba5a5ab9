//! `onceq send`.

mod lines;
mod splitter;

use std::{ffi::OsString, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, bail};
use onceq_api::units::{format_duration, parse_duration};
use onceq_client::{Address, Client, Error, Message, Name, Receipt, Sent, State, Until};

use crate::{
    exit::Exit,
    input::Input,
    output::{Output, note},
};

/// Send a message, or one for each line
///
/// It returns once the node has the message on disk, and prints its id. If the node does not answer,
/// it tries again under the same name, so the message is never stored twice.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq send orders@hq '2 apples'
  onceq send orders@hq --file order.json --key order-17 --until delivered
  onceq send sales@hq --lines --producer sales-2026 --file sales.csv
  tail -F app.log | onceq send logs@hq --lines")]
pub(crate) struct Send {
    /// `queue` on this node, or `queue@node` on a peer
    address: Address,
    /// The message. Standard input is read only with no BODY and no --file
    #[arg(allow_negative_numbers = true)]
    body: Option<OsString>,
    /// Read the message, or the lines, from a file
    #[arg(long, short, conflicts_with = "body")]
    file: Option<PathBuf>,
    /// Send each line that is not empty as a message
    #[arg(long, group = "numbered")]
    lines: bool,
    /// A name for the message; sending it again adds nothing
    #[arg(long, conflicts_with = "lines")]
    key: Option<String>,
    /// A name for the lines; a second run sends only those not yet sent
    #[arg(long, value_name = "NAME", requires = "numbered")]
    producer: Option<Name>,
    /// The producer's number for a single message, counting from 1
    #[arg(long, value_name = "N", group = "numbered", requires = "producer", value_parser = clap::value_parser!(u64).range(1..))]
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
    /// A header that travels with the message; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_header)]
    header: Vec<(String, String)>,
    /// Then wait until it is `delivered` or `consumed`
    #[arg(long, value_name = "STATE")]
    until: Option<Until>,
    /// The longest wait for --until
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "30s", requires = "until")]
    wait: Duration,
    /// How long to keep trying while the node is away or busy
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "15s")]
    pub(crate) retry_for: Duration,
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
    fn message(&self, body: Vec<u8>) -> Message {
        let mut message = Message::new(body);
        (message.key, message.content_type) = (self.key.clone(), self.content_type.clone());
        (message.ttl, message.delay) = (self.ttl.map(format_duration), self.delay.map(format_duration));
        message.group.clone_from(&self.group);
        message.headers = self.header.iter().cloned().collect();
        message
    }
}

pub(crate) async fn run(client: Client, mut send: Send, out: Output) -> Result<()> {
    let input = Input::open(send.body.take(), send.file.as_deref())?;
    if send.lines {
        return lines::run(client, &send, input, out).await;
    }
    let body = input.read_whole()?;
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
        (Some(until), Some(id)) => {
            match client.retry_for(send.wait.max(send.retry_for)).wait(id, until, send.wait).await {
                Ok(receipt) => {
                    verdict = judge(&receipt, until);
                    (sent.state, sent.reason) = (Some(receipt.state), receipt.reason);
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
