//! `onceq health`.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use onceq_api::units::parse_duration;
use onceq_client::{Client, Error};
use onceq_daemon::config::HttpConfig;
use serde_json::json;

use crate::{args::Connection, node::Settings, output::Output};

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
    #[command(flatten)]
    settings: Settings,
}

pub(crate) async fn run(connection: &Connection, health: Health, out: Output) -> Result<()> {
    let client = match connection.given_url() {
        Some(url) => connection.anonymous_client(url)?,
        None => own_client(&health.settings.load()?.http)?,
    };
    let client = client.retry_for(health.wait);
    match tokio::time::timeout(health.wait.saturating_add(ANSWER_PATIENCE), client.ready()).await {
        Ok(Ok(())) => out.print(&json!({ "ready": true }), || "ready".into()),
        Ok(Err(Error::InDoubt { url, cause, .. })) => bail!("the node at {url} is not ready: {cause}"),
        Ok(Err(error)) => Err(error.into()),
        Err(_) => bail!("the node does not answer"),
    }
}

fn own_client(http: &HttpConfig) -> Result<Client> {
    let address = match http.listen {
        SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
        SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
        address => address,
    };
    let Some((certificate, _)) = &http.tls else { return Ok(Client::new(&format!("http://{address}"))?) };
    // The node's own certificate is trusted whatever names it has.
    let pem = std::fs::read(certificate).with_context(|| format!("cannot read {}", certificate.display()))?;
    Ok(Client::new(&format!("https://{address}"))?.with_ca(&pem)?)
}
