//! `onceq call`.

use std::{
    ffi::OsString,
    io::{ErrorKind, IsTerminal, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result};
use onceq_api::{
    limits,
    units::{format_duration, parse_duration},
};
use onceq_client::{Address, CallError, Client, Message};
use serde::Serialize;

use crate::{
    exit::Exit,
    input::Input,
    output::{Output, for_terminal},
};

/// Call a service, and print its reply
///
/// The call runs at most once, and does not start after --timeout. With no reply, it says `not_run` and
/// exits with 1, or `outcome_unknown` and exits with 3. Only after `not_run` is it safe to call again.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq call gate@site-4 open
  onceq call resize@hq --file photo.jpg --timeout 2m > small.jpg")]
pub(crate) struct Call {
    /// `service@node` on a peer, or `service` on this node
    service: Address,
    /// What to send. Standard input is read only with no BODY and no --file
    #[arg(allow_negative_numbers = true)]
    body: Option<OsString>,
    /// Read the body from a file
    #[arg(long, short, conflicts_with = "body")]
    file: Option<PathBuf>,
    /// How long to wait for the reply
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_timeout)]
    timeout: Duration,
    /// How long to keep trying while this node is away or busy
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_duration)]
    pub(crate) retry_for: Duration,
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        timeout if (Duration::from_millis(1)..=limits::WAIT).contains(&timeout) => Ok(timeout),
        _ => Err(format!("it must be from 1ms to {}", format_duration(limits::WAIT))),
    }
}

#[derive(Serialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
enum Outcome {
    Replied(Message),
    NotRun {
        detail: String,
    },
    #[serde(rename = "outcome_unknown")]
    Unknown {
        detail: String,
    },
}

pub(crate) async fn run(client: Client, call: Call, out: Output) -> Result<()> {
    let body = Input::open(call.body, call.file.as_deref())?.read_whole()?;
    let (outcome, error) = match client.call(&call.service, body, call.timeout).await {
        Ok(reply) if out.json => {
            return print((serde_json::to_string(&Outcome::Replied(Message::new(reply)))? + "\n").into());
        }
        Ok(reply) => return print(reply),
        Err(CallError::NotRun(error)) => {
            (Outcome::NotRun { detail: error.to_string() }, anyhow::Error::from(error).context("not_run"))
        }
        Err(CallError::OutcomeUnknown(detail)) => {
            let error = Exit::WaitedInVain(format!("outcome_unknown: {detail}"));
            (Outcome::Unknown { detail }, error.into())
        }
    };
    // A reader that has left must not turn this into a success.
    drop(out.print(&outcome, String::new));
    Err(error)
}

fn print(mut reply: Vec<u8>) -> Result<()> {
    let mut stdout = std::io::stdout();
    if stdout.is_terminal() {
        reply = for_terminal(&reply);
        reply.extend(reply.last().is_some_and(|last| *last != b'\n').then_some(b'\n'));
    }
    match stdout.write_all(&reply).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Exit::ReaderLeft.into()),
        // Not status 1, which says that the call has not run.
        other => {
            other.context(Exit::WaitedInVain("the call has run, but its reply cannot be written".into()))
        }
    }
}
