//! `onceq demo`: two real nodes, a lossy link, two crashes, and a count.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use onceq_client::{Address, Client, Message, Receive, State, Until};
use onceq_protocol::MessageId;
use onceq_rig::{Faults, Node};
use serde::Serialize;
use tokio::sync::watch;

use crate::{
    output::{Output, counted, fields, note},
    signals,
};

const BATCH: u64 = 50;
/// How long nothing may arrive before whatever is still missing is counted as lost.
const PATIENCE: Duration = Duration::from_secs(60);

/// Watch two nodes deliver exactly once through packet loss and crashes
///
/// It runs on loopback in a temporary directory, and leaves nothing behind.
#[derive(clap::Args)]
pub(crate) struct Demo {
    /// How many messages to send
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1000..=1_000_000))]
    messages: u64,
    /// The share of packets that the link drops, in percent
    #[arg(long, value_name = "PERCENT", default_value_t = 20, value_parser = clap::value_parser!(u8).range(0..=50))]
    loss: u8,
}

#[derive(Serialize)]
struct Report {
    sent: u64,
    received: u64,
    lost: u64,
    repeated: u64,
    out_of_order: u64,
    /// Messages whose receipt at the sender says `consumed`.
    receipts: u64,
    kills: u64,
    /// Without the nodes' probes for a larger MTU, which no link of this size carries.
    packets: u64,
    packets_dropped: u64,
    seconds: f64,
}

pub(crate) async fn run(demo: Demo, out: Output) -> Result<()> {
    let stop = signals::stop_requested()?;
    let report = tokio::select! {
        report = perform(&demo) => report?,
        () = stop => bail!("interrupted"),
    };
    out.print(&report, || {
        let dropped = 100.0 * report.packets_dropped as f64 / report.packets.max(1) as f64;
        fields([
            ("sent", report.sent.to_string()),
            ("received", report.received.to_string()),
            ("lost", report.lost.to_string()),
            ("repeated", report.repeated.to_string()),
            ("out of order", report.out_of_order.to_string()),
            ("receipts", format!("{} say consumed", report.receipts)),
            ("packets dropped", format!("{} of {} ({dropped:.0}%)", report.packets_dropped, report.packets)),
            ("nodes killed", report.kills.to_string()),
        ])
    })?;
    let flawless = report.lost + report.repeated + report.out_of_order == 0 && report.receipts == report.sent;
    ensure!(flawless, "the guarantee did not hold; please report this as a bug");
    note(format_args!("Every message arrived exactly once and in order, in {:.1} s.", report.seconds));
    Ok(())
}

async fn perform(demo: &Demo) -> Result<Report> {
    let folder = tempfile::Builder::new()
        .prefix("onceq-demo")
        .tempdir()
        .context("cannot make a temporary directory")?;
    let binary = std::env::current_exe()?;
    let node = |name| Node::new(&binary, folder.path().join(name), name);
    let (mut shop, mut hq) = (node("shop")?, node("hq")?);
    // Compressed, the orders would fill so few packets that the share of them dropped could be anything.
    shop.set("link.compression", false);
    let relay = shop.dial(&mut hq)?;
    relay.set(Faults {
        loss: f64::from(demo.loss) / 100.0,
        delay: Duration::from_millis(2),
        ..Faults::default()
    });
    hq.start().await?;
    shop.start().await?;
    let (total, started) = (demo.messages, Instant::now());
    note(format_args!(
        "Started the nodes shop and hq, on a link that drops {}% of packets each way.",
        demo.loss
    ));
    note(format_args!(
        "Sending {} from shop to orders@hq, where a consumer takes them.",
        counted(total, "message")
    ));

    let (producer, consumer) = (shop.client()?.retry_for(PATIENCE), hq.client()?.retry_for(PATIENCE));
    let (arrived, progress) = watch::channel(0);
    let received = RefCell::new(Vec::new());
    let crashes = async {
        let mut kills = 0;
        for (node, thirds) in [(&mut shop, 1), (&mut hq, 2)] {
            let count = *progress.clone().wait_for(|count| *count >= total * thirds / 3).await?;
            let pid = node.pid().unwrap_or_default();
            node.kill();
            note(format_args!(
                "  {count:>7} received: killed {} (process {pid}) with SIGKILL, and restarting it",
                node.name
            ));
            node.start().await?;
            kills += 1;
        }
        Ok(kills)
    };
    let (ids, (), kills) = tokio::try_join!(
        produce(&producer, total, progress.clone()),
        consume(&consumer, total, &received, arrived),
        crashes
    )?;

    let mut receipts = 0;
    for span in ids.chunk_by(|earlier, later| earlier.plus(1) == *later) {
        let receipt =
            producer.wait_for_all(&span[0].to_string(), span.len() as u64, Until::Consumed, PATIENCE).await?;
        receipts += if receipt.state == State::Consumed { span.len() as u64 } else { 0 };
    }
    // With every receipt in, anything still in the queue is a repeat.
    while take(&consumer, Duration::ZERO, &received).await? > 0 {}

    let (received, traffic) = (received.into_inner(), relay.traffic());
    let distinct = received.iter().collect::<BTreeSet<_>>();
    Ok(Report {
        sent: total,
        received: received.len() as u64,
        lost: (1..=total).filter(|number| !distinct.contains(number)).count() as u64,
        repeated: (received.len() - distinct.len()) as u64,
        out_of_order: received.windows(2).filter(|pair| pair[0] > pair[1]).count() as u64,
        receipts,
        kills,
        packets: traffic.packets - traffic.oversized,
        packets_dropped: traffic.dropped - traffic.oversized,
        seconds: started.elapsed().as_secs_f64(),
    })
}

/// Stays a little ahead of the consumer, so that each crash finds it at work.
async fn produce(client: &Client, total: u64, mut arrived: watch::Receiver<u64>) -> Result<Vec<MessageId>> {
    let (address, producer): (Address, _) = ("orders@hq".parse()?, "till".parse()?);
    let mut ids = Vec::new();
    for seq in (1..=total).step_by(BATCH as usize) {
        arrived.wait_for(|count| seq <= count + total / 5).await?;
        let order = |number| Message::new(format!("{number} {}", "an order of apples and pears ".repeat(6)));
        let batch: Vec<_> = (seq..=total).take(BATCH as usize).map(order).collect();
        let entries = client.send_numbered(&address, &producer, seq, &batch).await?;
        ids.extend(entries.iter().filter_map(|entry| entry.id.as_ref()?.parse::<MessageId>().ok()));
    }
    Ok(ids)
}

async fn consume(
    client: &Client,
    total: u64,
    received: &RefCell<Vec<u64>>,
    arrived: watch::Sender<u64>,
) -> Result<()> {
    while (received.borrow().len() as u64) < total && take(client, PATIENCE, received).await? > 0 {
        arrived.send_replace(received.borrow().len() as u64);
    }
    // Even if messages went missing, the rest of the demo must run to its count.
    arrived.send_replace(total);
    Ok(())
}

/// Receives and acks one batch, and notes the number in each body.
async fn take(client: &Client, wait: Duration, received: &RefCell<Vec<u64>>) -> Result<usize> {
    let queue = "orders".parse()?;
    let messages =
        client.receive(&queue, Receive::up_to(BATCH as usize).wait(wait).lease(2 * PATIENCE)).await?;
    for message in &messages {
        let number = message.body.as_deref().and_then(|body| body.split(' ').next()?.parse().ok());
        received.borrow_mut().push(number.context("a message arrived damaged")?);
    }
    client.ack(&queue, messages.iter().map(|message| &message.lease)).await?;
    Ok(messages.len())
}
