//! `onceq status`.

use std::time::Duration;

use anyhow::Result;
use onceq_api::{Trouble, units::parse_duration};
use onceq_client::{Address, Client, Node, Peer, Queue, Target, Topic, Until};
use onceq_common::trouble::troubles;
use serde_json::json;

use crate::{
    output::{Output, age, fields, or_dash, size, table},
    peer, queue,
    receipt::{describe, describe_found, judge},
    session,
};

/// Beyond this many, a list is left to its own command.
const ROWS: usize = 20;

/// Show the node at a glance, or one message's receipt
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq status
  onceq status orders@hq --key A-17
  onceq status \"$id\" --until consumed --wait 5m")]
pub(crate) struct Status {
    /// A message's id, as `send` printed it; or with --key, an address
    #[arg(value_name = "ID|ADDRESS")]
    id: Option<String>,
    /// Look the message up by its key, at its sender or its destination
    #[arg(long, requires = "id")]
    key: Option<String>,
    /// With --key: it was published, and this is its topic in place of an address
    #[arg(long, requires = "key")]
    topic: bool,
    /// Wait until the message is `delivered` or `consumed`
    #[arg(long, value_name = "STATE", requires = "id")]
    until: Option<Until>,
    /// The longest wait for --until
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "30s", requires = "until")]
    wait: Duration,
}

pub(crate) async fn run(client: Client, status: Status, out: Output) -> Result<()> {
    let Some(id) = status.id else {
        let (node, peers, queues) = tokio::try_join!(client.node(), client.peers(), client.queues())?;
        let troubles = troubles(&node, &peers, &queues);
        let all = json!({ "node": node, "stuck": troubles, "peers": peers, "queues": queues });
        return out.print(&all, || overview(&node, &troubles, peers, queues));
    };
    let id = match &status.key {
        Some(key) => {
            let target: Target =
                if status.topic { id.parse::<Topic>()?.into() } else { id.parse::<Address>()?.into() };
            let found = client.find_by_key(target, key).await?;
            if status.until.is_none() {
                return out.print(&found, || describe_found(&found));
            }
            found.receipt.id
        }
        None => id,
    };
    let mut receipt = client.receipt(&id).await?;
    if let Some(until) = status.until {
        receipt = client.retry_for(status.wait).wait(&id, until, status.wait).await?;
    }
    let printed = out.print(&receipt, || describe(&receipt));
    status.until.map_or(Ok(()), |until| judge(&receipt, until)).and(printed)
}

fn overview(node: &Node, troubles: &[Trouble], mut peers: Vec<Peer>, mut queues: Vec<Queue>) -> String {
    let tcp = node.link_tcp.as_ref().map(|address| format!(", {address} (WebSocket)"));
    let head = fields(
        [
            ("node", format!("{} (onceq {}, up {})", node.name, node.version, age(node.uptime_seconds))),
            ("key", node.key.clone()),
            ("link", format!("{} (UDP){}", node.link, tcp.unwrap_or_default())),
            ("store", size(node.store_bytes)),
        ]
        .into_iter()
        .chain(node.mqtt.as_ref().map(|mqtt| ("mqtt", session::summary(mqtt)))),
    );
    let more = |count: usize, command: &str| {
        if count > ROWS {
            format!("\n... and {} more; see `onceq {command}`", count - ROWS)
        } else {
            String::new()
        }
    };
    let row =
        |trouble: &Trouble| [trouble.place.clone(), or_dash(trouble.seconds.map(age)), trouble.why.clone()];
    let stuck = match troubles {
        [] => "Nothing is stuck.".into(),
        _ => {
            table(["STUCK", " FOR", "WHY"], troubles.iter().take(ROWS).map(row))
                + &more(troubles.len(), "status --json")
        }
    };
    let (more_peers, more_queues) = (more(peers.len(), "peer list"), more(queues.len(), "queue list"));
    peers.sort_by_key(|peer| std::cmp::Reverse(peer.backlog));
    queues.sort_by_key(|queue| std::cmp::Reverse(queue.depth));
    peers.truncate(ROWS);
    queues.truncate(ROWS);
    let peers = peer::table(&peers, false).unwrap_or_else(|| peer::NONE.into()) + &more_peers;
    [head, stuck, peers, queue::table(&queues, false).unwrap_or_else(|| queue::NONE.into()) + &more_queues]
        .join("\n\n")
}
