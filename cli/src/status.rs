//! `onceq status`.

use std::time::Duration;

use anyhow::Result;
use onceq_api::units::parse_duration;
use onceq_client::{Client, Node, Peer, PeerState, Queue, Until};
use serde::Serialize;
use serde_json::json;

use crate::{
    output::{Output, age, counted, fields, or_dash, size, table},
    peer, queue,
    send::{describe, judge},
};

/// A queue that nobody has taken from for this long is worth a look.
const UNATTENDED_SECONDS: f64 = 300.0;
/// Beyond this many, a list is left to its own command.
const ROWS: usize = 20;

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

pub(crate) async fn run(client: Client, status: Status, out: Output) -> Result<()> {
    let Some(id) = status.id else {
        let (node, peers, queues) = tokio::try_join!(client.node(), client.peers(), client.queues())?;
        let troubles = troubles(&node, &peers, &queues);
        let all = json!({ "node": node, "stuck": troubles, "peers": peers, "queues": queues });
        return out.print(&all, || overview(&node, &troubles, peers, queues));
    };
    let mut receipt = client.receipt(&id).await?;
    if let Some(until) = status.until {
        receipt = client.retry_for(status.wait).wait(&id, until, status.wait).await?;
    }
    let printed = out.print(&receipt, || describe(&receipt));
    status.until.map_or(Ok(()), |until| judge(&receipt, until)).and(printed)
}

/// Something that needs an operator.
#[derive(Serialize)]
struct Trouble {
    #[serde(rename = "where")]
    place: String,
    seconds: Option<f64>,
    why: String,
}

fn troubles(node: &Node, peers: &[Peer], queues: &[Queue]) -> Vec<Trouble> {
    let mut troubles = Vec::new();
    let mut add =
        |place: &str, seconds, why: String| troubles.push(Trouble { place: place.into(), seconds, why });
    if node.disk_full {
        add(
            "this node",
            None,
            "the disk is nearly full, so sends are refused; consume messages or free some disk".into(),
        );
    }
    for peer in peers {
        let place = format!("peer {}", peer.name);
        if peer.state != PeerState::Up {
            let why = peer.last_error.as_deref().unwrap_or("dialling");
            add(
                &place,
                Some(peer.state_seconds),
                format!("{}, with {} waiting: {why}", peer.state, counted(peer.backlog, "message")),
            );
        }
        if peer.cloned {
            add(&place, None, "two copies of it are running; stop one".into());
        }
        if peer.missing > 0 {
            add(
                &place,
                None,
                format!("{} missing, since a store was wiped or restored", counted(peer.missing, "message")),
            );
        }
    }
    for queue in queues {
        let (address, waiting) = (&queue.address, queue.depth.saturating_sub(queue.delayed));
        let is_outbox = address.contains('@');
        if let Some(why) = &queue.blocked {
            add(
                address,
                queue.blocked_seconds,
                format!("{why}; {} waiting", counted(queue.depth, "message")),
            );
        } else if queue.settings.paused {
            add(address, None, format!("paused; `onceq queue resume {address}` goes on"));
        } else if queue.settings.max_depth.is_some_and(|most| queue.depth >= most) {
            add(address, Some(queue.oldest_age_seconds), "full, at its max_depth".into());
        } else if queue
            .settings
            .max_bytes
            .is_some_and(|most| most.saturating_sub(queue.bytes) < queue.bytes / queue.depth.max(1))
        {
            // It has no room for one more like those that it has.
            add(address, Some(queue.oldest_age_seconds), "full, at its max_bytes".into());
        } else if !is_outbox
            && waiting > 0
            && queue.leased + queue.delayed == 0
            && queue.oldest_age_seconds > UNATTENDED_SECONDS
        {
            add(
                address,
                Some(queue.oldest_age_seconds),
                format!("no consumer is taking its {}", counted(waiting, "message")),
            );
        }
        if queue.dead > 0 {
            add(
                address,
                None,
                format!("{}; `onceq dead list {address}` says why", counted(queue.dead, "dead letter")),
            );
        }
    }
    troubles
}

fn overview(node: &Node, troubles: &[Trouble], mut peers: Vec<Peer>, mut queues: Vec<Queue>) -> String {
    let head = fields([
        ("node", format!("{} (onceq {}, up {})", node.name, node.version, age(node.uptime_seconds))),
        ("key", node.key.clone()),
        ("link", format!("{} (UDP)", node.link)),
        ("store", size(node.store_bytes)),
    ]);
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
