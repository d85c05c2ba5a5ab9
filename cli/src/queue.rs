//! `onceq queue`.

use anyhow::{Context, Result};
use onceq_client::{Address, Client, Listed, Queue, QueueChange};
use serde_json::{Map, Value, json};

use crate::{
    confirm::Confirm,
    exit::Exit,
    output::{self, Output, age, counted, fields, note, or_dash, or_note, size},
};

pub(crate) const NONE: &str = "No queues yet; one comes into being with its first send or receive.";
/// How much of a body a table shows.
const BODY_CHARS: usize = 60;

#[derive(clap::Subcommand)]
pub(crate) enum QueueCommand {
    /// List queues and outboxes
    #[command(after_help = "Example:\n  onceq queue list --json")]
    List,
    /// Show a queue or outbox, with its settings
    #[command(after_help = "Example:\n  onceq queue show orders@hq")]
    Show(Place),
    /// Look at messages without taking them
    #[command(after_help = "Example:\n  onceq queue peek orders --max 5 --json")]
    Peek(Look),
    /// Change settings. Any value may be `default`, and a limit or ttl may be `none`
    #[command(after_help = "\
Examples:
  onceq queue set orders --max-attempts 5 --lease 2m
  onceq queue set readings@hq --max-bytes 2GiB --ttl 7d --on-expiry drop
  onceq queue set alarms@hq --priority 9
  onceq queue set orders --max-attempts default
  onceq queue set orders --webhook http://127.0.0.1:8080/orders --webhook-secret-file orders.secret")]
    Set(Box<Set>),
    /// Stop a queue handing out and taking from peers, or an outbox sending
    #[command(after_help = "Example:\n  onceq queue pause orders")]
    Pause(Place),
    /// Undo a pause
    #[command(after_help = "Example:\n  onceq queue resume orders")]
    Resume(Place),
    /// Remove all messages
    #[command(after_help = "Example:\n  onceq queue purge orders --yes")]
    Purge(Doomed),
    /// Remove a queue or outbox with its messages, dead letters, settings, keys and producers
    #[command(after_help = "Example:\n  onceq queue delete orders@hq --yes")]
    Delete(Doomed),
}

#[derive(clap::Args)]
pub(crate) struct Place {
    /// `queue`, or `queue@node` for an outbox
    pub(crate) address: Address,
}

#[derive(clap::Args)]
pub(crate) struct Doomed {
    /// `queue`, or `queue@node` for an outbox
    pub(crate) address: Address,
    #[command(flatten)]
    pub(crate) confirm: Confirm,
}

#[derive(clap::Args)]
pub(crate) struct Look {
    /// `queue`, or `queue@node` for an outbox
    address: Address,
    /// How many to show
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    max: u16,
    /// Go on from where an earlier page ended
    #[arg(long, value_name = "NEXT")]
    after: Option<String>,
}

#[derive(clap::Args, serde::Serialize)]
pub(crate) struct Set {
    /// `queue`, or `queue@node` for an outbox
    #[serde(skip)]
    address: Address,
    /// Refuse messages beyond this many
    #[arg(long, value_name = "N")]
    max_depth: Option<String>,
    /// Refuse messages beyond this size in all
    #[arg(long, value_name = "SIZE")]
    max_bytes: Option<String>,
    /// Make a dead letter of a message that has been leased this often
    #[arg(long, value_name = "N")]
    max_attempts: Option<String>,
    /// The ttl of new messages that have none of their own
    #[arg(long, value_name = "DURATION")]
    ttl: Option<String>,
    /// Keep expired messages as dead letters, or drop them
    #[arg(long, value_parser = ["dead", "drop", "default"])]
    on_expiry: Option<String>,
    /// The length of a lease when a receive names none
    #[arg(long, value_name = "DURATION")]
    lease: Option<String>,
    /// How long a key is remembered
    #[arg(long, value_name = "DURATION")]
    key_window: Option<String>,
    /// Whether each origin has its own keys, or all share them
    #[arg(long, value_parser = ["origin", "queue", "default"])]
    key_scope: Option<String>,
    /// Outboxes of a higher priority go first on their link; 5 by default
    #[arg(long, value_name = "0-9")]
    priority: Option<String>,
    /// Until when an outbox keeps a message, to send it again if its destination loses it
    #[arg(long, value_parser = ["delivered", "consumed", "default"])]
    keep: Option<String>,
    /// Push the queue's messages to this URL, or to `none`
    #[arg(long, value_name = "URL")]
    webhook: Option<String>,
    /// A file with the secret that signs them: whsec_ and the base64 of 24 to 64 bytes
    #[arg(long, value_name = "FILE")]
    #[serde(rename = "webhook_secret")]
    webhook_secret_file: Option<String>,
    /// How many requests to the webhook may be under way at once
    #[arg(long, value_name = "N")]
    webhook_jobs: Option<String>,
}

impl Set {
    fn change(&self) -> Result<QueueChange> {
        let mut given: Map<String, Value> = serde_json::from_value(json!(self))?;
        given.retain(|_, value| !value.is_null());
        given.values_mut().filter(|value| *value == "default").for_each(|value| *value = Value::Null);
        // Not the secret itself, since any user of the machine can read a command line.
        if let Some(Value::String(file)) = given.get_mut("webhook_secret") {
            let bytes = std::fs::read(&*file).with_context(|| format!("cannot read {file}"))?;
            *file = onceq_common::text::decode(&bytes).into();
        }
        if given.is_empty() {
            return Err(
                Exit::Usage("name a setting to change; `onceq queue set --help` lists them".into()).into()
            );
        }
        Ok(serde_json::from_value(given.into())?)
    }
}

pub(crate) async fn run(client: Client, command: QueueCommand, out: Output) -> Result<()> {
    let show = |queue: Queue| out.print(&queue, || describe(&queue));
    match command {
        QueueCommand::List => {
            let mut queues = client.queues().await?;
            out.print(&json!({ "queues": queues }), || {
                queues.sort_by_cached_key(|queue| output::natural_order(&queue.address));
                or_note(table(&queues, true), NONE)
            })
        }
        QueueCommand::Show(Place { address }) => show(client.queue(&address).await?),
        QueueCommand::Peek(look) => look.show(&client, false, out).await,
        QueueCommand::Set(set) => show(client.configure(&set.address, &set.change()?).await?),
        QueueCommand::Pause(Place { address }) => pause(&client, &address, true, out).await,
        QueueCommand::Resume(Place { address }) => pause(&client, &address, false, out).await,
        QueueCommand::Purge(Doomed { address, confirm }) => {
            confirm
                .ask(async || {
                    Ok(format!(
                        "remove {} from {address}",
                        counted(client.queue(&address).await?.depth, "message")
                    ))
                })
                .await?;
            let (kept, purged) = (about_kept(&client, &address).await, client.purge(&address).await?);
            note(format_args!("Purged {} from {address}.{kept}", counted(purged, "message")));
            out.print(&json!({ "purged": purged }), String::new)
        }
        QueueCommand::Delete(Doomed { address, confirm }) => {
            let deed = |queue: Queue| {
                format!(
                    "delete {address}, with {} and {}",
                    counted(queue.depth, "message"),
                    counted(queue.dead, "dead letter")
                )
            };
            confirm.ask(async || Ok(deed(client.queue(&address).await?))).await?;
            let (kept, purged) = (about_kept(&client, &address).await, client.delete_queue(&address).await?);
            note(format_args!("Deleted {address}, with {}.{kept}", counted(purged, "message")));
            out.print(&json!({ "purged": purged }), String::new)
        }
    }
}

/// What a purge or a delete is about to do to the messages that an outbox keeps.
async fn about_kept(client: &Client, address: &Address) -> String {
    match client.queue(address).await.map_or(0, |queue| queue.kept) {
        0 => String::new(),
        kept => format!(
            " Its peer already has {}, which a purge does not call back; only the copies here are dropped.",
            counted(kept, "more message")
        ),
    }
}

async fn pause(client: &Client, address: &Address, paused: bool, out: Output) -> Result<()> {
    // A slip of the name would else make a new queue, and leave the real one as it was.
    client.queue(address).await?;
    let mut change = QueueChange::default();
    change.paused = Some(Some(paused));
    let queue = client.configure(address, &change).await?;
    note(format_args!("{address} is {}.", if paused { "paused" } else { "no longer paused" }));
    out.print(&queue, String::new)
}

impl Look {
    pub(crate) async fn show(&self, client: &Client, dead: bool, out: Output) -> Result<()> {
        let (address, max, after) = (&self.address, self.max.into(), self.after.as_deref());
        let page = if dead {
            client.dead_letters(address, max, after).await
        } else {
            client.peek(address, max, after).await
        }?;
        let row = |message: &Listed| {
            let third = if dead { &message.reason } else { &message.group };
            let sent_at = or_dash(message.sent_at.as_ref());
            [
                message.id.clone(),
                message.from.clone(),
                or_dash(third.as_ref()),
                sent_at,
                glimpse(message),
                message.error.clone().unwrap_or_default(),
            ]
        };
        let headings = ["ID", "FROM", if dead { "REASON" } else { "GROUP" }, "SENT", "BODY", "ERROR"];
        out.print(&page, || {
            let table =
                (!page.messages.is_empty()).then(|| output::table(headings, page.messages.iter().map(row)));
            or_note(
                table,
                format_args!("{address} has no {}.", if dead { "dead letters" } else { "messages" }),
            )
        })?;
        if let Some(next) = page.next.filter(|_| !out.json) {
            note(format_args!("There are more; add --after {next}."));
        }
        Ok(())
    }
}

fn glimpse(message: &Listed) -> String {
    match (&message.body, message.bytes()) {
        (Some(text), _) if text.chars().nth(BODY_CHARS).is_some() => {
            text.chars().take(BODY_CHARS).chain("...".chars()).collect()
        }
        (Some(text), _) => text.clone(),
        (None, Ok(bytes)) => format!("({}, not text)", size(bytes.len() as u64)),
        (None, Err(_)) => "(corrupt)".into(),
    }
}

fn oldest(queue: &Queue) -> String {
    or_dash((queue.depth > 0).then(|| age(queue.oldest_age_seconds)))
}

pub(crate) fn table(queues: &[Queue], says_why: bool) -> Option<String> {
    let any_keeps = queues.iter().any(|queue| queue.kept > 0);
    let row = |queue: &Queue| {
        let [depth, leased, delayed, dead, kept] =
            [queue.depth, queue.leased, queue.delayed, queue.dead, queue.kept].map(|count| count.to_string());
        let blocked = queue.blocked.as_deref().or(queue.settings.paused.then_some("paused"));
        let blocked = blocked.and_then(|why| if says_why { Some(why) } else { why.split(':').next() });
        [
            queue.address.clone(),
            depth,
            leased,
            delayed,
            dead,
            if any_keeps { kept } else { String::new() },
            size(queue.bytes),
            oldest(queue),
            or_dash(blocked),
        ]
    };
    let headings =
        ["QUEUE", " DEPTH", " LEASED", " DELAYED", " DEAD", " KEPT", " SIZE", " OLDEST", "BLOCKED"];
    (!queues.is_empty()).then(|| output::table(headings, queues.iter().map(row)))
}

fn describe(queue: &Queue) -> String {
    let (settings, none) = (&queue.settings, || "none".to_owned());
    fields([
        ("address", queue.address.clone()),
        ("depth", queue.depth.to_string()),
        ("kept", queue.kept.to_string()),
        ("leased", queue.leased.to_string()),
        ("delayed", queue.delayed.to_string()),
        ("consumers", queue.consumers.to_string()),
        ("dead", queue.dead.to_string()),
        ("size", size(queue.bytes)),
        ("oldest", oldest(queue)),
        ("blocked", or_dash(queue.blocked.as_ref())),
        ("paused", if settings.paused { "yes" } else { "no" }.into()),
        ("max_depth", settings.max_depth.map_or_else(none, |most| most.to_string())),
        ("max_bytes", settings.max_bytes.map_or_else(none, size)),
        ("max_attempts", settings.max_attempts.map_or_else(none, |most| most.to_string())),
        ("ttl", settings.ttl.clone().unwrap_or_else(none)),
        ("on_expiry", settings.on_expiry.to_string()),
        ("lease", settings.lease.clone()),
        ("key_window", settings.key_window.clone()),
        ("key_scope", settings.key_scope.to_string()),
        ("priority", settings.priority.to_string()),
        ("keep", settings.keep.to_string()),
        ("webhook", settings.webhook.clone().unwrap_or_else(none)),
        ("webhook_jobs", settings.webhook_jobs.to_string()),
    ])
}
