//! Starts a node's parts, and stops them in order.

use std::{io::IsTerminal, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::{info, level_filters::LevelFilter, warn};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{
    config::Config, driver::Driver, http, identity::Identity, link::Links, metrics::Metrics, store::DataDir,
};

/// How long a stop waits for the store to close. All that was answered is on disk whether it does or not.
const CLOSE_PATIENCE: Duration = Duration::from_secs(20);

/// Runs a node until SIGTERM or SIGINT, or until its store fails.
pub fn serve(config: Config) -> anyhow::Result<()> {
    start_logging(&config);
    raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let result = runtime.block_on(run(config));
    // A DNS lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn run(config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let dir = DataDir::lock(&config.data_dir)?;
    let identity = Identity::load_or_create(&config.key_file)?;
    config.check_own_key(identity.public_key())?;
    let listener = http::bind(config.http_listen)?;
    let socket = Links::bind(config.link.listen)?;

    let metrics = Arc::new(Metrics::new()?);
    let cache_size = config.cache_size.try_into().unwrap_or(usize::MAX);
    let (engine, mut engine_ended) =
        Driver::start(dir, config.engine_settings(), cache_size, metrics.clone())?;
    let name = engine.introduction().map(|introduction| introduction.name);
    if let Some(name) = name.as_ref().filter(|name| config.peers.contains_key(name)) {
        anyhow::bail!("peers.{name} has this node's own name; set node.name");
    }
    let links = Links::start(socket, &config, &identity, engine.clone(), metrics.clone())?;
    info!(
        name = name.as_ref().map(tracing::field::display),
        http = %listener.local_addr()?,
        link = %links.local_address(),
        key = %identity.public_key(),
        data_dir = ?config.data_dir,
        version = env!("CARGO_PKG_VERSION"),
        "node started",
    );
    let stop = CancellationToken::new();
    let app = http::App::new(&config, identity.public_key(), engine.clone(), links.clone(), metrics);
    let server = tokio::spawn(http::serve(listener, app, stop.clone()));

    let mut outcome = Ok(());
    let ended_early = tokio::select! {
        _ = terminate.recv() => None,
        _ = interrupt.recv() => None,
        ended = &mut engine_ended => Some(ended),
        () = links.failed() => {
            outcome = Err(anyhow!("the UDP socket {} has failed", links.local_address()));
            None
        }
    };

    info!("stopping");
    stop.cancel();
    engine.drain();
    server.await?;
    links.stop().await;
    engine.stop();
    let ended = match ended_early {
        Some(ended) => ended,
        None => tokio::time::timeout(CLOSE_PATIENCE, engine_ended)
            .await
            .context("the store's disk does not answer")?,
    };
    ended.context("the engine has crashed")??;
    info!("stopped");
    outcome
}

fn start_logging(config: &Config) {
    // Other crates speak up only when asked for everything: quinn warns of each failed send.
    let others = if config.log_level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::ERROR };
    let filter = Targets::new().with_target("onceq", config.log_level).with_default(others);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let logs = tracing_subscriber::registry().with(filter);
    if config.log_json {
        logs.with(format.json().flatten_event(true)).init();
    } else {
        logs.with(
            format.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()),
        )
        .init();
    }
}

/// The usual soft limit of 1,024 is below the limit on HTTP connections.
fn raise_descriptor_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!(%error, "cannot raise the limit on open files");
    }
}
