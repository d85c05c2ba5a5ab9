//! The command line's grammar. Each command's own flags stand beside its code.

use std::path::PathBuf;

use clap::{
    CommandFactory, Parser, Subcommand,
    error::{ContextKind, ContextValue, ErrorKind},
};

use crate::{
    answer, bench, call, connection::Connection, dead, demo, health, node, peer, postgres, queue, recv, send,
    session, status, store, subscription, ttl,
};

/// Commands of other programs, and what does that here.
const MEANT: &[(&[&str], &str)] = &[
    (&["consume", "receive", "get", "pull", "read", "listen", "sub"], "`onceq recv QUEUE` takes messages"),
    (&["produce", "put", "push", "enqueue"], "`onceq send ADDRESS BODY` sends a message"),
    (&["pub"], "`onceq publish TOPIC BODY` publishes a message, and `onceq send ADDRESS BODY` sends one"),
    (&["subscribe", "topic"], "see `onceq subscription set` and `onceq publish`"),
    (&["reload"], "a node reloads its settings on SIGHUP: run `systemctl reload onceq`, or `kill -HUP PID`"),
    (&["start", "run", "daemon"], "`onceq serve` runs a node"),
    (&["stop", "restart"], "a node stops on SIGTERM: use `systemctl`, or `kill PID`"),
    (&["invite", "join"], "see `onceq peer invite` and `onceq peer join`"),
    (&["backup", "restore"], "see `onceq store backup` and `onceq store restore`"),
];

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

impl Args {
    /// Exits with status 2 if the command line is wrong.
    pub(crate) fn read() -> Self {
        Self::try_parse().unwrap_or_else(|error| {
            if postgres::quotes_connection_string(&error) {
                let why =
                    "a connection string is out of place; give it as one word, in quotes, after --postgres";
                Self::command().error(error.kind(), why).exit();
            }
            let word = match error.get(ContextKind::InvalidSubcommand) {
                Some(ContextValue::String(word)) if is_first_command(word) => word.as_str(),
                _ => "",
            };
            match MEANT.iter().find(|(words, _)| words.contains(&word)) {
                Some((_, meant)) => Self::command()
                    .error(ErrorKind::InvalidSubcommand, format!("there is no command `{word}`; {meant}"))
                    .exit(),
                None => error.exit(),
            }
        })
    }
}

/// Whether no command of ours comes before this word, as one does in `onceq queue get`.
fn is_first_command(word: &str) -> bool {
    let command = Args::command();
    std::env::args_os()
        .skip(1)
        .take_while(|given| given != word)
        .all(|given| command.find_subcommand(given).is_none())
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
    /// Print this node's public key, making it if need be; or that of the node at --url
    Key(node::Settings),
    /// Check or show a node's settings
    #[command(subcommand)]
    Config(node::ConfigCommand),
    Send(Box<send::SendCommand>),
    Publish(Box<send::PublishCommand>),
    Recv(Box<recv::Recv>),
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
    /// Choose which queues get what is published under which topics
    #[command(subcommand)]
    Subscription(subscription::SubscriptionCommand),
    /// Look at or delete the sessions of MQTT clients
    #[command(subcommand)]
    Session(session::SessionCommand),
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
