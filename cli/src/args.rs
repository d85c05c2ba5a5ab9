//! The command line's grammar. Each command's own flags stand beside its code.

use std::time::Duration;

use clap::{Parser, Subcommand};
use onceq_client::Client;

use crate::{demo, exit::Exit, inspect, node, recv, send, store};

/// A message queue that delivers between nodes exactly once and in order
#[derive(Parser)]
#[command(
    name = "onceq",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  onceq demo                          See it work through packet loss and crashes
  onceq serve                         Run a node
  onceq send orders@hq '2 apples'     Send to the queue `orders` on the peer `hq`
  onceq recv orders --follow          Print and ack messages as they come

Exit status: 0 done, 1 failed, 2 wrong usage, 3 waited in vain."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) connection: Connection,
    /// Print JSON
    #[arg(long, global = true, help_heading = "Global options")]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a node
    #[command(after_help = "\
Examples:
  onceq serve
  onceq serve --config /etc/onceq/onceq.toml
  onceq serve --name hq --data-dir hq --http 127.0.0.1:7430 --link 0.0.0.0:7431")]
    Serve(node::Settings),
    /// Print this node's public key, making it if need be
    Key(node::Settings),
    /// Check or show a node's settings
    #[command(subcommand)]
    Config(node::ConfigCommand),
    Send(send::Send),
    Recv(recv::Recv),
    Status(inspect::Status),
    /// Look at queues and outboxes
    #[command(subcommand)]
    Queue(inspect::QueueCommand),
    /// Look at peers
    #[command(subcommand)]
    Peer(inspect::PeerCommand),
    /// Look after the store of a node that is stopped
    #[command(subcommand)]
    Store(store::StoreCommand),
    Demo(demo::Demo),
}

#[derive(clap::Args)]
pub(crate) struct Connection {
    /// The node to talk to
    #[arg(
        long,
        global = true,
        env = "ONCEQ_URL",
        default_value = "http://127.0.0.1:7420",
        help_heading = "Global options"
    )]
    url: String,
}

impl Connection {
    pub(crate) fn client(&self, retry_for: Duration) -> anyhow::Result<Client> {
        let client =
            Client::new(&self.url).map_err(|error| Exit::Usage(error.to_string()))?.retry_for(retry_for);
        // Not a flag, since any user of the machine can read a command line.
        Ok(match std::env::var("ONCEQ_TOKEN") {
            Ok(token) if !token.is_empty() => client.with_token(&token)?,
            _ => client,
        })
    }
}
