//! The arguments of `onceq send` and `onceq publish`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use onceq_api::units::parse_duration;
use onceq_client::{Address, Name, Target, Topic, Until};

use super::{Send, postgres, records};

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
  onceq send 'prices@shop-*' --file prices.json
  onceq send scans@hq --files scans/ *.pdf
  onceq send orders@hq --follow --postgres dbname=shop --table outbox
  journalctl -f | onceq send logs@hq --lines")]
pub(crate) struct SendCommand {
    /// `queue` here, `queue@node` on a peer, `queue@node@peer` through one, or `queue@shop-*` on all that match
    address: Address,
    #[command(flatten)]
    flags: Flags,
}

/// Publish a message under a topic, or one for each line, row, item or file
///
/// Every address that subscribes to the topic gets a copy, in one commit and under one id.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq publish sales/north '2 apples' --key sale-17 --until consumed
  tail -f readings.log | onceq publish plant/line-1 --lines --allow-none")]
pub(crate) struct PublishCommand {
    /// Levels with / between them, such as sales/north
    topic: Topic,
    /// Succeed even if no subscription matches
    #[arg(long)]
    allow_none: bool,
    #[command(flatten)]
    flags: Flags,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("followed").args(["file", "postgres"])))]
pub(super) struct Flags {
    /// The message. Standard input is read only with no BODY and no --file
    #[arg(allow_negative_numbers = true)]
    pub(super) body: Option<OsString>,
    /// Read the message, or the records, from a file. A folder, or several, is as --files
    #[arg(long, short, conflicts_with = "body")]
    pub(super) file: Vec<PathBuf>,
    /// Send each of these files, and each file in these folders, with its name
    #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with_all = ["body", "file"])]
    pub(super) files: Vec<PathBuf>,
    /// A name for the message; sending it again adds nothing. For files, the start of each one's key
    #[arg(long, conflicts_with_all = ["kind", "follow"])]
    pub(super) key: Option<String>,
    /// A name for the records of one input; a second run sends only those not yet sent
    #[arg(long, value_name = "NAME")]
    pub(super) producer: Option<Name>,
    /// The producer's number for a single message, counting from 1
    #[arg(long, value_name = "N", conflicts_with_all = ["kind", "follow"], requires = "producer", value_parser = clap::value_parser!(u64).range(1..))]
    pub(super) seq: Option<u64>,
    /// Let it expire if it has not been received by then
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(super) ttl: Option<Duration>,
    /// Keep it from consumers until then
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(super) delay: Option<Duration>,
    /// Messages of one group are leased one at a time, in order
    #[arg(long, value_name = "NAME")]
    pub(super) group: Option<String>,
    /// The content type, such as application/json
    #[arg(long, value_name = "TYPE")]
    pub(super) content_type: Option<String>,
    /// How the body is compressed already, such as gzip
    #[arg(long, value_name = "CODING", conflicts_with_all = ["kind", "follow"])]
    pub(super) content_encoding: Option<String>,
    /// A header that travels with the message; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_header)]
    pub(super) header: Vec<(String, String)>,
    /// Then wait until it is `delivered` or `consumed`
    #[arg(long, value_name = "STATE")]
    pub(super) until: Option<Until>,
    /// The longest wait for --until
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "30s", requires = "until")]
    pub(super) wait: Duration,
    /// How long to keep trying while the node or the database is away or busy [default: 15s, or no limit with --follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(super) retry_for: Option<Duration>,
    #[command(flatten)]
    pub(super) format: records::Format,
    /// Go on as the file grows, is rotated or is truncated, until stopped. Records are lines, unless --csv is given. With --postgres, go on as rows come
    #[arg(long, requires = "followed", conflicts_with_all = ["json_array", "until", "body", "files"])]
    pub(super) follow: bool,
    /// If the file no longer starts with what the producer has sent, send all of it as a new one
    #[arg(long, requires_all = ["producer", "file"], conflicts_with_all = ["follow", "seq"])]
    pub(super) start_over: bool,
    #[command(flatten)]
    pub(super) database: postgres::Options,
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

impl From<SendCommand> for Send {
    fn from(SendCommand { address, flags }: SendCommand) -> Self {
        Self { to: address.into(), flags }
    }
}

impl From<PublishCommand> for Send {
    fn from(PublishCommand { topic, allow_none, flags }: PublishCommand) -> Self {
        let to = Target::from(topic);
        Self { to: if allow_none { to.allow_none() } else { to }, flags }
    }
}
