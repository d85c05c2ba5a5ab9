//! `onceq status`.

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use onceq_api::{Trouble, units::parse_duration};
use onceq_client::{
    Address, Client, Code, Found, Node, Peer, PeerState, Process, Queue, Receipt, Role, State, Target, Topic,
    Until,
};
use onceq_common::{text::counted, trouble::troubles};
use serde_json::json;

use crate::{
    output::{Output, age, fields, natural_order, or_dash, size, table},
    peer, queue,
    receipt::{describe, describe_found, judge},
    session,
};

/// Beyond this many, a list is left to its own command.
const ROWS: usize = 20;
/// Between lookups of a key, while waiting at its destination.
const LOOK_EVERY: Duration = Duration::from_millis(250);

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
    #[arg(long, requires = "id", value_parser = clap::builder::NonEmptyStringValueParser::new())]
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
        let node = client.node().await?;
        let (peers, queues) = match node.role {
            Role::Standby => Default::default(),
            _ => tokio::try_join!(client.peers(), client.queues())?,
        };
        let troubles = troubles(&node, &peers, &queues);
        let all = json!({ "node": node, "stuck": troubles, "peers": peers, "queues": queues });
        return out.print(&all, || overview(&node, &troubles, peers, queues));
    };
    let receipt = match (&status.key, status.until) {
        (None, None) => client.receipt(&id).await?,
        (None, Some(until)) => await_id(client, &id, until, status.wait).await?,
        (Some(key), until) => {
            let target: Target =
                if status.topic { id.parse::<Topic>()?.into() } else { id.parse::<Address>()?.into() };
            let found = client.find_by_key(target.clone(), key).await?;
            let Some(until) = until else { return out.print(&found, || describe_found(&found)) };
            await_key(client, &target, key, found, until, status.wait).await?
        }
    };
    let printed = out.print(&receipt, || describe(&receipt));
    status.until.map_or(Ok(()), |until| judge(&receipt, until)).and(printed)
}

async fn await_id(
    client: Client,
    id: &str,
    until: Until,
    wait: Duration,
) -> Result<Receipt, onceq_client::Error> {
    client.receipt(id).await?;
    client.retry_for(wait).wait(id, until, wait).await
}

/// Only the sender has a receipt to wait on. At the destination, the key is looked up again and again.
async fn await_key(
    client: Client,
    target: &Target,
    key: &str,
    mut found: Found,
    until: Until,
    wait: Duration,
) -> Result<Receipt> {
    let started = Instant::now();
    match await_id(client.clone(), &found.receipt.id, until, wait).await {
        Err(error) if error.code() == Some(Code::NotFound) => {}
        receipt => return Ok(receipt?),
    }
    loop {
        let (Receipt { state, reason, .. }, left) = (&found.receipt, wait.saturating_sub(started.elapsed()));
        let goes_on = matches!(state, State::Queued | State::Delivered) && reason.is_none();
        if until.is_met_by(*state) || !goes_on || left.is_zero() {
            return Ok(found.receipt);
        }
        tokio::time::sleep(LOOK_EVERY.min(left)).await;
        let mut first = client.clone().retry_for(left).find_by_key(target.clone(), key).await?;
        // Another sender may have used the key meanwhile.
        let others = std::mem::take(&mut first.others);
        let same = [first].into_iter().chain(others).find(|again| again.receipt.id == found.receipt.id);
        found = same.with_context(|| format!("{} is no longer found by its key", found.receipt.id))?;
    }
}

/// The node itself comes first and peers that are down last, since a large fleet always has some.
fn by_urgency(troubles: &[Trouble], peers: &[Peer]) -> Vec<Trouble> {
    let down = peers.iter().filter(|peer| peer.state != PeerState::Up);
    let down: BTreeSet<_> = down.map(|peer| peer.name.as_str()).collect();
    let mut sorted = troubles.to_vec();
    sorted.sort_by_cached_key(|Trouble { place, .. }| {
        let peer = place.strip_prefix("peer ");
        (place != "this node", peer.map(|name| down.contains(name)), natural_order(place))
    });
    sorted
}

/// Such as `198 up, 2 down`.
fn count_states(peers: &[Peer]) -> String {
    let counts = [PeerState::Up, PeerState::Stalled, PeerState::Down].into_iter().filter_map(|state| {
        let count = peers.iter().filter(|peer| peer.state == state).count();
        (count > 0).then(|| format!("{count} {state}"))
    });
    counts.collect::<Vec<_>>().join(", ")
}

fn overview(node: &Node, troubles: &[Trouble], mut peers: Vec<Peer>, mut queues: Vec<Queue>) -> String {
    let tcp = node.link_tcp.as_ref().map(|address| format!(", {address} (WebSocket)"));
    let head = fields(
        [
            ("node", format!("{} (onceq {}, up {})", node.name, node.version, age(node.uptime_seconds))),
            ("key", node.key.clone()),
            ("link", format!("{} (UDP){}", node.link, tcp.unwrap_or_default())),
        ]
        .into_iter()
        .chain((node.role != Role::Standby).then(|| ("store", size(node.store_bytes))))
        .chain(node.failover.as_ref().map(|failover| {
            ("role", format!("{} (epoch {} in {})", node.role, failover.epoch, failover.database))
        }))
        .chain((peers.len() > ROWS).then(|| ("peers", count_states(&peers))))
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
            table(["STUCK", " FOR", "WHY"], by_urgency(troubles, &peers).iter().take(ROWS).map(row))
                + &more(troubles.len(), "status --json")
        }
    };
    let head = match node.failover.as_ref().filter(|failover| !failover.processes.is_empty()) {
        Some(failover) => format!("{head}\n\n{}", processes(&failover.processes)),
        None => head,
    };
    if node.role == Role::Standby {
        return [head, stuck].join("\n\n");
    }
    let (more_peers, more_queues) = (more(peers.len(), "peer list"), more(queues.len(), "queue list"));
    let stuck_places: BTreeSet<_> = troubles.iter().map(|trouble| &trouble.place).collect();
    peers.sort_by_cached_key(|peer| {
        let held = peer.reported.as_ref().map_or(0, |report| report.backlog);
        (Reverse(peer.backlog.saturating_add(held)), peer.state == PeerState::Up, natural_order(&peer.name))
    });
    queues.sort_by_cached_key(|queue| {
        (!stuck_places.contains(&queue.address), Reverse(queue.depth), natural_order(&queue.address))
    });
    peers.truncate(ROWS);
    queues.truncate(ROWS);
    let peers = peer::table(&peers, false).unwrap_or_else(|| peer::NONE.into()) + &more_peers;
    [head, stuck, peers, queue::table(&queues, false).unwrap_or_else(|| queue::NONE.into()) + &more_queues]
        .join("\n\n")
}

fn processes(processes: &[Process]) -> String {
    let row = |process: &Process| {
        let lag = format!("{}, {}", counted(process.lag_commits, "commit"), age(process.lag_seconds));
        [
            process.name.clone() + if process.is_this { " (this one)" } else { "" },
            process.role.to_string(),
            process.version.clone(),
            or_dash((process.role == Role::Standby).then_some(lag)),
        ]
    };
    table(["PROCESS", "ROLE", "VERSION", "LAG"], processes.iter().map(row))
}
