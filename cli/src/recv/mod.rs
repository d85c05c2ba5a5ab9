//! `onceq recv`.

mod exec;
mod folder;
mod postgres;
mod sink;
mod target;
mod variables;

use std::{
    io::ErrorKind,
    path::PathBuf,
    pin::{Pin, pin},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use onceq_api::units::parse_duration;
use onceq_client::{Client, Delivery, Name, Receive};
use target::Target;
use tokio::time::{Instant, interval_at, timeout};

use crate::{
    exit::Exit,
    output::{Output, counted, note},
    shutdown::LAST_MOMENT,
    signals,
};

/// The most messages leased at once. Batches start at one, and grow while they are written within
/// `BRISK`, so that a slow reader holds few messages and has each acked soon.
const BATCH: u64 = 4096;
const BRISK: Duration = Duration::from_millis(250);
const LEASE: Duration = Duration::from_secs(30);
/// When told to stop, how long to wait for the node to take the last ack.
const LAST_ACK: Duration = Duration::from_secs(10);

/// Print messages from a queue on this node, save them as files, or hand them to a command or a database, and ack them
///
/// A message is acked only after it has been written out, its command has succeeded, or its
/// transaction is committed. Any other goes back to the queue.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq recv orders --wait 30s
  onceq recv orders --max 100 --json
  onceq recv logs --follow >> app.log
  onceq recv photos --raw > photo.jpg
  onceq recv scans --dir inbox --follow
  onceq recv orders --follow --postgres dbname=hq --sql 'INSERT INTO orders (body) VALUES ($1)'
  onceq recv photos --follow --jobs 4 --exec 'convert - -resize 200 \"small/$ONCEQ_ID.jpg\"'")]
#[command(group(clap::ArgGroup::new("handler").args(["command", "postgres"])))]
pub(crate) struct Recv {
    queue: onceq_client::Address,
    /// Stop after this many messages [default: 1, or no limit with --follow, --dir or --postgres]
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    max: Option<u64>,
    /// Stop once no message has come for this long [default: 0s, or no limit with --follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
    /// Go on until stopped, through restarts of the node
    #[arg(long, short)]
    follow: bool,
    /// Write each body exactly, with no line end after it
    #[arg(long)]
    raw: bool,
    /// Save each message as a file in this folder, under the name that it was sent with, or else its id
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["raw", "command", "jobs", "timeout", "lease", "dead_status"])]
    dir: Option<PathBuf>,
    /// Replace a file of the same name. Without this, both are kept
    #[arg(long, requires = "dir", conflicts_with_all = ["raw", "command"])]
    overwrite: bool,
    /// How long to keep trying while the node or the database is away [default: 15s, or no limit with --follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    retry_for: Option<Duration>,
    #[command(flatten)]
    exec: exec::Options,
    #[command(flatten)]
    database: postgres::Options,
}

impl Recv {
    pub(crate) fn patience(&self) -> Duration {
        let endless = self.follow && self.wait.is_none();
        self.retry_for.unwrap_or(if endless { Duration::MAX } else { Duration::from_secs(15) })
    }

    fn max(&self) -> u64 {
        let takes_all = self.follow || self.dir.is_some() || self.database.postgres.is_some();
        self.max.unwrap_or(if takes_all { u64::MAX } else { 1 })
    }

    fn wait(&self) -> Duration {
        self.wait.unwrap_or(if self.follow { Duration::MAX } else { Duration::ZERO })
    }
}

/// Why a run ends before it has all that was asked for.
enum Stop {
    Signal,
    Output(std::io::Error),
}

pub(crate) async fn run(client: Client, recv: Recv, out: Output) -> Result<()> {
    if recv.raw && out.json {
        return Err(Exit::Usage("--raw and --json cannot be used together".into()).into());
    }
    let queue = local_queue(&client, &recv).await?;
    if let Some(command) = &recv.exec.command {
        return exec::run(&client, &queue, &recv, command, out).await;
    }
    if let Some(url) = &recv.database.postgres {
        return postgres::run(&client, &queue, &recv, url, out).await;
    }
    let target = Target::open(&recv, out)?;
    let (signal, closed) = (signals::stop_requested()?, target.closed());
    let mut stop = pin!(async {
        tokio::select! {
            () = signal => Stop::Signal,
            () = closed => Stop::Output(ErrorKind::BrokenPipe.into()),
        }
    });
    let (max, wait) = (recv.max(), recv.wait());

    let (mut taken, mut stopped, mut size) = (0, None, 1);
    while taken < max && stopped.is_none() {
        let count = (max - taken).min(size);
        let mut receiving =
            pin!(client.receive(&queue, Receive::up_to(count as usize).wait(wait).lease(LEASE)));
        let messages = tokio::select! {
            biased;
            why = &mut stop => {
                stopped = Some(why);
                timeout(LAST_MOMENT, receiving).await.ok().and_then(Result::ok).unwrap_or_default()
            }
            received = &mut receiving => received?,
        };
        if messages.is_empty() {
            break;
        }
        let batch = Batch { client: &client, queue: &queue, messages: &messages };
        let (mut written, started) = (0, Instant::now());
        if stopped.is_none() {
            (written, stopped) = batch.write(&target, stop.as_mut()).await;
        }
        size =
            if started.elapsed() < BRISK { (4 * written as u64).clamp(1, BATCH) } else { (size / 4).max(1) };
        let mut settling = pin!(batch.settle(written));
        if stopped.is_none() {
            tokio::select! {
                settled = &mut settling => settled?,
                why = &mut stop => stopped = Some(why),
            }
        }
        if stopped.is_some() {
            let settled = timeout(LAST_ACK, settling).await;
            settled.context("the node does not answer, so the last messages may come again")??;
        }
        taken += written as u64;
    }
    match stopped {
        Some(Stop::Output(error)) if taken == 0 || error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("cannot write the output; what was not written is still in the queue")
        }
        None if taken == 0 => Err(Exit::WaitedInVain(format!("No message in {queue}.")).into()),
        _ => Ok(()),
    }
}

/// `queue@node` is allowed if that is the node being asked.
async fn local_queue(client: &Client, recv: &Recv) -> Result<Name> {
    let queue = &recv.queue.queue;
    if let Some(node) = &recv.queue.node
        && client.node().await?.name != node.as_str()
    {
        return Err(anyhow!(
            "{queue}@{node} is on another node; run `onceq recv {queue}` there, or give its --url"
        ));
    }
    Ok(queue.clone())
}

/// Messages under one lease.
struct Batch<'a> {
    client: &'a Client,
    queue: &'a Name,
    messages: &'a [Delivery],
}

impl Batch<'_> {
    /// Writes them, and keeps the lease for as long as that takes. Returns how many got out.
    async fn write(
        &self,
        target: &Target,
        stop: Pin<&mut impl Future<Output = Stop>>,
    ) -> (usize, Option<Stop>) {
        let mut writing = pin!(target.write(self.messages));
        let keep_lease = async {
            let mut ticks = interval_at(Instant::now() + LEASE / 3, LEASE / 3);
            loop {
                ticks.tick().await;
                // If this fails for long enough, the ack finds its leases stale and says so.
                drop(
                    self.client
                        .extend(self.queue, self.messages.iter().map(|message| &message.lease), LEASE)
                        .await,
                );
            }
        };
        let stopped = tokio::select! {
            // The count of the last batch stands until the writing has begun.
            biased;
            written = &mut writing => written.err().map(Stop::Output),
            why = stop => {
                target.interrupt();
                drop(timeout(LAST_MOMENT, writing).await);
                Some(why)
            }
            () = keep_lease => None,
        };
        (target.written(), stopped)
    }

    async fn settle(&self, written: usize) -> Result<()> {
        let leases: Vec<_> = self.messages.iter().map(|message| &message.lease).collect();
        let (done, rest) = leases.split_at(written);
        if !done.is_empty() {
            let acked = self.client.ack(self.queue, done).await;
            let stale =
                acked.context("messages were written but not acked, so they may come again")?.stale.len();
            if stale > 0 {
                note(format_args!(
                    "warning: {} also went to another consumer",
                    counted(stale as u64, "message")
                ));
            }
        }
        if !rest.is_empty() {
            let returned = self.client.give_back(self.queue, rest).await;
            returned.context("messages that were not written will come back when their lease ends")?;
        }
        Ok(())
    }
}
