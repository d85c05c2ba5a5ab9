//! The commands that look at a running node: `status`, `queue` and `peer`.

use std::time::Duration;

use anyhow::Result;
use onceq_api::units::parse_duration;
use onceq_client::{Address, Client, Name, Node, Peer, Queue, Until};
use serde_json::json;

use crate::{
    output::{Output, age, fields, note, size, table},
    send::{describe, judge},
};

/// Show the node at a glance, or one message's receipt
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq status
  onceq status \"$id\" --until consumed --wait 5m")]
pub(crate) struct Status {
    /// A message's id, as `send` printed it
    id: Option<String>,
    /// Wait until the message is `delivered` or `consumed`
    #[arg(long, value_name = "STATE", requires = "id")]
    until: Option<Until>,
    /// The longest wait for --until
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "30s", requires = "until")]
    wait: Duration,
}

#[derive(clap::Subcommand)]
pub(crate) enum QueueCommand {
    /// List queues and outboxes
    List,
    /// Show a queue or an outbox
    Show {
        /// `queue`, or `queue@node` for an outbox
        address: Address,
    },
}

#[derive(clap::Subcommand)]
pub(crate) enum PeerCommand {
    /// List peers
    List,
    /// Show a peer
    Show { name: Name },
}

pub(crate) async fn status(client: Client, status: Status, out: Output) -> Result<()> {
    let Some(id) = status.id else {
        let (node, peers, queues) = tokio::try_join!(client.node(), client.peers(), client.queues())?;
        let all = json!({ "node": node, "peers": peers, "queues": queues });
        return out.print(&all, || overview(&node, &peers, &queues));
    };
    let mut receipt = client.receipt(&id).await?;
    if let Some(until) = status.until {
        receipt = client.retry_for(status.wait).wait(&id, until, status.wait).await?;
    }
    let printed = out.print(&receipt, || describe(&receipt));
    status.until.map_or(Ok(()), |until| judge(&receipt, until)).and(printed)
}

pub(crate) async fn queue(client: Client, command: QueueCommand, out: Output) -> Result<()> {
    match command {
        QueueCommand::List => {
            let queues = client.queues().await?;
            out.print(&json!({ "queues": queues }), || or_note(queue_table(&queues), NO_QUEUES))
        }
        QueueCommand::Show { address } => {
            let queue = client.queue(&address).await?;
            out.print(&queue, || queue_fields(&queue))
        }
    }
}

pub(crate) async fn peer(client: Client, command: PeerCommand, out: Output) -> Result<()> {
    match command {
        PeerCommand::List => {
            let peers = client.peers().await?;
            out.print(&json!({ "peers": peers }), || or_note(peer_table(&peers), NO_PEERS))
        }
        PeerCommand::Show { name } => {
            let peer = client.peer(&name).await?;
            out.print(&peer, || peer_fields(&peer))
        }
    }
}

const NO_QUEUES: &str = "No queues yet; one comes into being with its first send or receive.";
const NO_PEERS: &str = "No peers; list them under [peers] in the configuration.";

fn or_note(table: Option<String>, otherwise: &str) -> String {
    table.unwrap_or_else(|| {
        note(otherwise);
        String::new()
    })
}

fn overview(node: &Node, peers: &[Peer], queues: &[Queue]) -> String {
    let full = if node.disk_full { "; the disk is nearly full, so sends are refused" } else { "" };
    let head = fields([
        ("node", format!("{} (onceq {}, up {})", node.name, node.version, age(node.uptime_seconds))),
        ("key", node.key.clone()),
        ("link", format!("{} (UDP)", node.link)),
        ("store", format!("{}{full}", size(node.store_bytes))),
    ]);
    let peers = peer_table(peers).unwrap_or_else(|| NO_PEERS.into());
    [head, peers, queue_table(queues).unwrap_or_else(|| NO_QUEUES.into())].join("\n\n")
}

fn or_dash(text: Option<String>) -> String {
    text.unwrap_or_else(|| "-".into())
}

fn oldest(queue: &Queue) -> String {
    or_dash((queue.depth > 0).then(|| age(queue.oldest_age_seconds)))
}

fn round_trip(peer: &Peer) -> String {
    or_dash(peer.rtt_seconds.map(|rtt| format!("{:.1}ms", rtt * 1000.0)))
}

fn queue_table(queues: &[Queue]) -> Option<String> {
    let row = |queue: &Queue| {
        let [depth, leased, delayed, dead] =
            [queue.depth, queue.leased, queue.delayed, queue.dead].map(|n| n.to_string());
        [
            queue.address.clone(),
            depth,
            leased,
            delayed,
            dead,
            size(queue.bytes),
            oldest(queue),
            or_dash(queue.blocked.clone()),
        ]
    };
    let headings = ["QUEUE", " DEPTH", " LEASED", " DELAYED", " DEAD", " SIZE", " OLDEST", "BLOCKED"];
    (!queues.is_empty()).then(|| table(headings, queues.iter().map(row)))
}

fn queue_fields(queue: &Queue) -> String {
    fields([
        ("address", queue.address.clone()),
        ("depth", queue.depth.to_string()),
        ("leased", queue.leased.to_string()),
        ("delayed", queue.delayed.to_string()),
        ("dead", queue.dead.to_string()),
        ("size", size(queue.bytes)),
        ("oldest", oldest(queue)),
        ("blocked", or_dash(queue.blocked.clone())),
        ("lease", queue.settings.lease.clone()),
        ("key window", queue.settings.key_window.clone()),
    ])
}

fn peer_table(peers: &[Peer]) -> Option<String> {
    let row = |peer: &Peer| {
        let cloned = peer.cloned.then(|| "cloned: two copies of it are running".to_owned());
        let trouble = or_dash(cloned.or(peer.last_error.clone()));
        [
            peer.name.clone(),
            peer.state.to_string(),
            round_trip(peer),
            peer.backlog.to_string(),
            peer.missing.to_string(),
            trouble,
        ]
    };
    (!peers.is_empty())
        .then(|| table(["PEER", "STATE", " RTT", " BACKLOG", " MISSING", "TROUBLE"], peers.iter().map(row)))
}

fn peer_fields(peer: &Peer) -> String {
    fields([
        ("name", peer.name.clone()),
        ("key", peer.key.clone()),
        ("address", peer.address.clone().unwrap_or_else(|| "none; it dials this node".into())),
        ("state", peer.state.to_string()),
        ("last error", or_dash(peer.last_error.clone())),
        ("round trip", round_trip(peer)),
        ("backlog", peer.backlog.to_string()),
        ("missing", peer.missing.to_string()),
        ("cloned", if peer.cloned { "yes" } else { "no" }.into()),
    ])
}
