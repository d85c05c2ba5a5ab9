//! `onceq health`.

use std::time::Duration;

use anyhow::{Result, bail};
use onceq_api::units::parse_duration;
use onceq_client::{Code, Error};
use serde_json::json;

use crate::{connection::Connection, node::Settings, output::Output};

/// A node answers this without its engine, so at once or not at all.
const ANSWER_PATIENCE: Duration = Duration::from_secs(5);

/// Exit with 0 if the node can commit, and else with 1
///
/// It needs no token. Without --url it finds the node as `serve` would, from the file and the variables.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  onceq health\n  onceq health --url hq:7420 --wait 1m")]
pub(crate) struct Health {
    /// How long to wait for it to become ready
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "0s")]
    wait: Duration,
    /// Also exit with 0 if it is a standby
    #[arg(long, conflicts_with = "wait")]
    or_standby: bool,
    #[command(flatten)]
    settings: Settings,
}

pub(crate) async fn run(connection: &Connection, health: Health, out: Output) -> Result<()> {
    let settings = &health.settings;
    let client = match connection
        .given_url()
        .filter(|_| connection.has_url_flag() || !settings.names_a_port())
    {
        Some(url) => {
            settings.warn_unless_among(&[], &format!("the node at {url} is asked"));
            connection.anonymous_client(&url)?
        }
        None => {
            let http = settings.load()?.http;
            settings
                .warn_unless_among(&["--config", "--http"], &format!("the node at {} is asked", http.listen));
            connection.local_client(&http)?
        }
    };
    let client = client.retry_for(health.wait);
    match tokio::time::timeout(health.wait.saturating_add(ANSWER_PATIENCE), client.ready()).await {
        Ok(Ok(())) => out.print(&json!({ "ready": true }), || "ready".into()),
        Ok(Err(Error::InDoubt { url, cause, .. })) => bail!("the node at {url} is not ready: {cause}"),
        Ok(Err(Error::Refused(problem))) if problem.code == Code::Standby && health.or_standby => {
            out.print(&json!({ "ready": false, "role": "standby" }), || "standby".into())
        }
        Ok(Err(error)) => Err(error.into()),
        Err(_) => bail!("the node does not answer"),
    }
}
