//! `onceq peer`.

use std::{io::Read, time::Duration};

use anyhow::Result;
use onceq_api::{
    name_or_pattern,
    units::{format_duration, format_rate, parse_duration},
};
use onceq_client::{Client, Code, Invite, Join, Name, Peer, PeerChange, PeerReport};
use serde_json::json;

use crate::{
    confirm::Confirm,
    output::{self, Output, age, counted, fields, note, or_dash, or_note},
    tickets,
};

pub(crate) const NONE: &str = "No peers; link to one with `onceq peer invite` or `onceq peer join`.";
/// How long these commands wait for a node that is only just starting.
const STARTING: Duration = Duration::from_secs(3);

#[derive(clap::Subcommand)]
pub(crate) enum PeerCommand {
    /// List peers
    #[command(after_help = "Example:\n  onceq peer list --json")]
    List,
    /// Show a peer
    #[command(after_help = "Example:\n  onceq peer show hq")]
    Show { name: Name },
    /// Print a ticket with which one node, or many, can join this one
    #[command(after_help = "\
Examples:
  onceq peer invite shop-17
  onceq peer invite shop-17 --address hq.example.com --queues 'orders,sales.*' --ttl 2d
  onceq peer invite 'shop-*' --uses 200 --ttl 7d")]
    Invite {
        /// What this node is to call it; or a pattern, under which each node joins with its own name
        #[arg(value_parser = name_or_pattern)]
        name: String,
        /// For a pattern, how many nodes may join [default: 1]
        #[arg(long, value_name = "N")]
        uses: Option<u64>,
        /// Where it can reach this node: HOST[:PORT], ws://... or wss://..., with commas between [default: this machine's own addresses]
        #[arg(long, value_name = "ADDRESSES")]
        address: Option<String>,
        /// How long the ticket is good for
        #[arg(long, alias = "expires", value_name = "DURATION", value_parser = parse_duration, default_value = "1h")]
        ttl: Duration,
        #[command(flatten)]
        allowed: Allowed,
    },
    /// List the tickets that can still be used
    #[command(alias = "invites", after_help = "Example:\n  onceq peer tickets --json")]
    Tickets,
    /// Revoke the open tickets that have this name or pattern
    #[command(after_help = "Example:\n  onceq peer revoke 'shop-*'")]
    Revoke {
        #[arg(value_parser = name_or_pattern)]
        name: String,
    },
    /// Link this node to the one that printed a ticket
    #[command(after_help = "Examples:\n  onceq peer join onceq1-...\n  onceq peer join - < ticket.txt")]
    Join {
        /// The ticket, or - to read it from standard input
        ticket: String,
        /// What this node is to call it [default: its own name]
        #[arg(long)]
        name: Option<Name>,
        /// Where to dial it [default: the addresses in the ticket]
        #[arg(long, value_name = "ADDRESSES")]
        address: Option<String>,
        #[command(flatten)]
        allowed: Allowed,
    },
    /// Add a peer by its key, or change a peer's key, address, rights or rate
    #[command(after_help = "\
Examples:
  onceq peer add hq --key \"$KEY\" --address hq.example.com
  onceq peer add hq --address 'hq.example.com, wss://hq.example.com/onceq'
  onceq peer add hq --address none
  onceq peer add line-1 --forward 'orders@hq'
  onceq peer add hq --max-rate 2Mbit/s")]
    Add {
        name: Name,
        /// What `onceq key` prints on the peer
        #[arg(long)]
        key: Option<String>,
        /// Where to dial it: HOST[:PORT], ws://... or wss://..., with commas between; or `none` if it dials this node
        #[arg(long, value_name = "ADDRESSES")]
        address: Option<String>,
        /// The most to send it, such as 2Mbit/s or 250KB/s, or `none`
        #[arg(long, value_name = "RATE")]
        max_rate: Option<String>,
        #[command(flatten)]
        allowed: Allowed,
    },
    /// Close a peer's link and stop trusting it, or revoke its unused ticket. Its backlog stays
    #[command(after_help = "Example:\n  onceq peer remove shop-17 --yes")]
    Remove {
        name: Name,
        #[command(flatten)]
        confirm: Confirm,
    },
}

#[derive(clap::Args)]
pub(crate) struct Allowed {
    /// The queues and services here that it may use, where * matches anything [default: all]
    #[arg(long, value_name = "PATTERNS", value_delimiter = ',')]
    queues: Option<Vec<String>>,
    /// The addresses here that it may send on to, such as 'orders@hq' or '*@hq'; '' for none [default: none]
    #[arg(long, value_name = "PATTERNS", value_delimiter = ',')]
    forward: Option<Vec<String>>,
    /// The topics that it may publish here, such as 'sales/#' [default: all, unless --queues limits it]
    #[arg(long, value_name = "FILTERS", value_delimiter = ',')]
    topics: Option<Vec<String>>,
}

impl Allowed {
    /// Its queues, forward and topics.
    fn lists(self) -> [Option<Vec<String>>; 3] {
        let tidy = |list: Vec<String>| {
            list.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
        };
        [self.queues, self.forward, self.topics].map(|list| list.map(tidy))
    }
}

pub(crate) async fn run(client: Client, command: PeerCommand, out: Output) -> Result<()> {
    let show = |peer: Peer| out.print(&peer, || describe(&peer));
    match command {
        PeerCommand::List => {
            let mut peers = client.peers().await?;
            out.print(&json!({ "peers": peers }), || {
                peers.sort_by_cached_key(|peer| output::natural_order(&peer.name));
                or_note(table(&peers, true), NONE)
            })
        }
        PeerCommand::Show { name } => show(client.peer(&name).await?),
        PeerCommand::Invite { name, uses, address, ttl, allowed } => {
            let mut invite = Invite::default();
            (invite.name, invite.uses, invite.address) = (name, uses, address);
            [invite.queues, invite.forward, invite.topics] = allowed.lists();
            invite.ttl = Some(format_duration(ttl));
            let made = client.retry_for(STARTING).invite(&invite).await?;
            tickets::explain(&invite, &made, ttl);
            out.print(&made, || made.ticket.clone())
        }
        PeerCommand::Tickets => tickets::list(&client, out).await,
        PeerCommand::Revoke { name } => tickets::revoke(&client, &name, out).await,
        PeerCommand::Join { ticket, name, address, allowed } => {
            let mut join = Join::default();
            (join.name, join.address) = (name.map(|name| name.to_string()), address);
            [join.queues, join.forward, join.topics] = allowed.lists();
            join.ticket = if ticket == "-" { read_ticket()? } else { ticket };
            let peer = client.retry_for(STARTING).join(&join).await?;
            note(format_args!(
                "Joined {0}, and the link is {1}. Try `onceq send QUEUE@{0} hello`.",
                peer.name, peer.state
            ));
            out.print(&peer, String::new)
        }
        PeerCommand::Add { name, key, address, max_rate, allowed } => {
            let mut change = PeerChange::default();
            (change.key, change.max_rate) = (key, max_rate.map(Some));
            [change.queues, change.forward, change.topics] = allowed.lists();
            change.address = address.map(|address| (address != "none").then_some(address));
            show(client.retry_for(STARTING).set_peer(&name, &change).await?)
        }
        PeerCommand::Remove { name, confirm } => {
            let peer = match client.peer(&name).await {
                Err(error) if error.code() == Some(Code::UnknownPeer) => None,
                peer => Some(peer?),
            };
            confirm.ask_about(&match &peer {
                Some(peer) => format!("cut off {name}, which has a backlog of {}", peer.backlog),
                None => format!("revoke any ticket for {name}, which is not a peer"),
            })?;
            let backlog = client.remove_peer(&name).await?;
            match peer {
                Some(_) => note(format_args!("Removed {name}.")),
                None => note(format_args!("Revoked the ticket for {name}, which had not joined.")),
            }
            if backlog > 0 {
                let waiting = counted(backlog, "message");
                note(format_args!(
                    "Its outboxes keep {waiting}, until it is added again or `onceq queue delete` removes them."
                ));
            }
            out.print(&json!({ "backlog": backlog }), String::new)
        }
    }
}

fn read_ticket() -> Result<String> {
    let mut bytes = Vec::new();
    std::io::stdin().take(32 << 10).read_to_end(&mut bytes)?;
    Ok(onceq_common::text::decode(&bytes).into())
}

fn round_trip(peer: &Peer) -> String {
    or_dash(peer.rtt_seconds.map(|rtt| format!("{:.1}ms", rtt * 1000.0)))
}

pub(crate) fn table(peers: &[Peer], says_why: bool) -> Option<String> {
    let row = |peer: &Peer| {
        let trouble = peer.cloned.then_some("cloned").or(peer.last_error.as_deref().filter(|_| says_why));
        let [backlog, missing] = [peer.backlog, peer.missing].map(|count| count.to_string());
        [
            peer.name.clone(),
            peer.state.to_string(),
            age(peer.state_seconds),
            or_dash(peer.transport),
            round_trip(peer),
            backlog,
            or_dash(peer.reported.as_ref().map(|report| report.backlog)),
            missing,
            or_dash(peer.reported.as_ref().map(|report| &report.version)),
            trouble.unwrap_or("").into(),
        ]
    };
    (!peers.is_empty()).then(|| {
        output::table(
            ["PEER", "STATE", " FOR", "VIA", " RTT", " BACKLOG", " HELD", " MISSING", "VERSION", ""],
            peers.iter().map(row),
        )
    })
}

fn describe(peer: &Peer) -> String {
    let list = |items: &Option<Vec<String>>| {
        or_dash(items.as_ref().map(|items| if items.is_empty() { "none".into() } else { items.join(", ") }))
    };
    let held = |report: &PeerReport| match (report.backlog, &report.blocked) {
        (0, _) => "nothing".into(),
        (count, why) => {
            let why = why.as_ref().map(|why| format!("; {why}")).unwrap_or_default();
            format!("{}, for up to {}{why}", counted(count, "message"), age(report.oldest_age_seconds))
        }
    };
    let report = peer.reported.as_ref();
    fields([
        ("name", peer.name.clone()),
        ("key", peer.key.clone()),
        ("address", peer.address.clone().unwrap_or_else(|| "none; it dials this node".into())),
        ("may send to", list(&peer.queues)),
        ("may send on to", list(&peer.forward)),
        ("may publish", list(&peer.topics)),
        ("max rate", peer.max_rate.map_or_else(|| "none".into(), format_rate)),
        ("state", format!("{}, for {}", peer.state, age(peer.state_seconds))),
        ("transport", or_dash(peer.transport)),
        ("last error", or_dash(peer.last_error.as_ref())),
        ("round trip", round_trip(peer)),
        ("backlog", peer.backlog.to_string()),
        ("holds for this node", or_dash(report.map(held))),
        ("version", or_dash(report.map(|report| &report.version))),
        ("missing", peer.missing.to_string()),
        ("cloned", if peer.cloned { "yes" } else { "no" }.into()),
    ])
}
