//! `onceq session`.

use anyhow::Result;
use onceq_client::{Client, Mqtt, Session};
use serde_json::json;

use crate::{
    confirm::Confirm,
    output::{Output, age, counted, note, or_dash, or_note, size, table},
};

const PAGE: usize = 1000;

#[derive(clap::Subcommand)]
pub(crate) enum SessionCommand {
    /// List the sessions of MQTT clients, those with the largest backlog first
    #[command(after_help = "Example:\n  onceq session list")]
    List,
    /// Disconnect a client, and remove its subscriptions and backlog
    #[command(after_help = "Example:\n  onceq session delete sensor-7 --yes")]
    Delete {
        client_id: String,
        #[command(flatten)]
        confirm: Confirm,
    },
}

pub(crate) async fn run(client: Client, command: SessionCommand, out: Output) -> Result<()> {
    match command {
        SessionCommand::List => {
            let mut page = client.sessions(PAGE, None).await?;
            let mut sessions = std::mem::take(&mut page.sessions);
            while let Some(after) = page.next {
                page = client.sessions(PAGE, Some(&after)).await?;
                sessions.append(&mut page.sessions);
            }
            sessions.sort_by_key(|session| std::cmp::Reverse(session.backlog));
            let headings = ["CLIENT", "STATE", " FOR", "TOKEN", " BACKLOG", " SIZE", "FILTERS"];
            let shown = || (!sessions.is_empty()).then(|| table(headings, sessions.iter().map(row)));
            out.print(&json!({ "sessions": sessions }), || or_note(shown(), "There is no MQTT session."))
        }
        SessionCommand::Delete { client_id, confirm } => {
            confirm.ask_about(&format!(
                "remove the session {client_id:?}, with any messages that wait for it"
            ))?;
            let session = client.delete_session(&client_id).await?;
            note(format_args!("Deleted the session, with {}.", counted(session.backlog, "message")));
            out.print(&session, String::new)
        }
    }
}

fn row(session: &Session) -> [String; 7] {
    let state = session.connected_from.as_ref().map_or("away".into(), |from| format!("at {from}"));
    let more = if session.subscriptions > session.filters.len() as u64 { " ..." } else { "" };
    [
        session.client_id.clone(),
        state + if session.full { ", full" } else { "" },
        age(session.state_seconds),
        or_dash(session.token.as_ref()),
        session.backlog.to_string(),
        size(session.backlog_bytes),
        session.filters.join(" ") + more,
    ]
}

/// For `onceq status`.
pub(crate) fn summary(mqtt: &Mqtt) -> String {
    let counts = [
        (mqtt.clients, "client"),
        (mqtt.sessions, "session"),
        (mqtt.backlog, "waiting message"),
        (mqtt.retained, "retained message"),
    ];
    format!(
        "{}: {}",
        mqtt.listen.as_deref().unwrap_or("off"),
        counts.map(|(count, noun)| counted(count, noun)).join(", ")
    )
}
