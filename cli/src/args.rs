//! The command line's grammar. Each command's own flags stand beside its code.

use std::{path::PathBuf, time::Duration};

use anyhow::Context;

use clap::{Parser, Subcommand};
use onceq_client::Client;

use crate::{
    answer, bench, call, dead, demo, exit::Exit, health, node, peer, queue, recv, send, status, store, ttl,
};

const DEFAULT_URL: &str = "http://127.0.0.1:7420";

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
  onceq peer invite shop              Print a ticket; run `onceq peer join TICKET` on shop
  onceq send orders@hq '2 apples'     Send to the queue `orders` on the peer `hq`
  onceq recv orders --follow          Print and ack messages as they come
  onceq call gate@site-4 open         Run a command on a peer now, at most once
  onceq status                        Is anything stuck?

A token is taken from ONCEQ_TOKEN.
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
    Call(call::Call),
    Answer(answer::Answer),
    Status(status::Status),
    Health(health::Health),
    /// Look at and look after queues and outboxes
    #[command(subcommand)]
    Queue(queue::QueueCommand),
    /// Look at, redrive or purge dead letters
    #[command(subcommand)]
    Dead(dead::DeadCommand),
    /// Link this node to others, and look at the links
    #[command(subcommand)]
    Peer(peer::PeerCommand),
    /// Back up, restore, check or repair the store
    #[command(subcommand)]
    Store(store::StoreCommand),
    Bench(bench::Bench),
    Demo(demo::Demo),
    Plan(ttl::Plan),
    Simulate(ttl::Simulate),
    /// Print a script that completes commands in a shell
    #[command(
        after_help = "Example:\n  onceq completions bash > ~/.local/share/bash-completion/completions/onceq"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command into a folder
    #[command(after_help = "Example:\n  onceq manual ~/.local/share/man/man1")]
    Manual {
        folder: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct Connection {
    /// The node to talk to [default: http://127.0.0.1:7420]
    #[arg(long, global = true, env = "ONCEQ_URL", help_heading = "Global options")]
    url: Option<String>,
    /// For HTTPS, a PEM file of certificates to trust in place of the system's
    #[arg(long, global = true, env = "ONCEQ_CA_FILE", value_name = "FILE", help_heading = "Global options")]
    ca_file: Option<PathBuf>,
}

impl Connection {
    pub(crate) fn given_url(&self) -> Option<&str> {
        self.url.as_deref()
    }

    pub(crate) fn client(&self, retry_for: Duration) -> anyhow::Result<Client> {
        Ok(self.client_at(self.given_url().unwrap_or(DEFAULT_URL), "ONCEQ_TOKEN")?.retry_for(retry_for))
    }

    pub(crate) fn anonymous_client(&self, url: &str) -> anyhow::Result<Client> {
        let client = Client::new(url).map_err(|error| Exit::Usage(error.to_string()))?;
        let Some(path) = &self.ca_file else { return Ok(client) };
        Ok(client
            .with_ca(&std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?)?)
    }

    pub(crate) fn client_at(&self, url: &str, token_variable: &str) -> anyhow::Result<Client> {
        let client = self.anonymous_client(url)?;
        // Not a flag, since any user of the machine can read a command line.
        Ok(match std::env::var(token_variable) {
            Ok(token) if !token.is_empty() => client.with_token(&token)?,
            _ => client,
        })
    }
}
