//! Starts a node's parts, and stops them in order.

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use futures_util::future::{FusedFuture, FutureExt, OptionFuture, try_join_all};
use onceq_driver::{Driver, EngineHandle, Metrics};
use onceq_engine::Request;
use onceq_failover::{Failover, Member};
use onceq_http::{App, ConnectionLimits};
use onceq_link::Links;
use onceq_peer::{Identity, PublicKey};
use onceq_store::DataDir;
use onceq_webhook::Webhooks;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use crate::{
    config::{Config, LoadedAccess, Sources},
    fronts::Fronts,
    log::Log,
    systemd,
};

/// How long a stop waits for the store to close. All that was answered is on disk whether it does or not.
const CLOSE_PATIENCE: Duration = Duration::from_secs(20);
/// Closing a link drops what it has yet to send, and a caller that misses its report is left in doubt.
const LAST_REPORTS: Duration = Duration::from_millis(300);
/// With failover, a stop waits no longer than this for slow clients before it lets a standby take over.
const HANDOVER_PATIENCE: Duration = Duration::from_millis(500);
/// More threads than this for HTTP and links would only wait for the engine, each with memory of its own.
const MOST_WORKERS: usize = 8;

/// Runs a node until SIGTERM or SIGINT, or until its store fails. SIGHUP reads `sources` again.
pub fn serve(sources: Sources) -> anyhow::Result<()> {
    keep_large_buffers();
    let config = Config::load(&sources)?;
    let metrics = Arc::new(Metrics::new()?);
    let log = Log::start(&config, &metrics.log_lines_dropped)?;
    // One core is left to the engine.
    let workers =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).clamp(1, MOST_WORKERS));
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    let result = runtime.block_on(run(sources, config, metrics, log.clone()));
    // A DNS lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    log.finish();
    result
}

/// glibc gives freed memory back to the kernel once there is twice as much as the largest block that it has seen freed.
/// Without this, each large message would be read into pages that must be faulted in and cleared.
fn keep_large_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(3 << 20)));
}

async fn run(sources: Sources, config: Config, metrics: Arc<Metrics>, log: Log) -> anyhow::Result<()> {
    let connections = ConnectionLimits::claim(
        config.limits.max_connections,
        config.mqtt.listen.map_or(0, |_| config.mqtt.max_connections),
    );
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let hangups = signal(SignalKind::hangup())?;
    let access = load_access(&config)?;
    let dir = Arc::new(DataDir::lock(&config.data_dir)?);
    let identity = Identity::load_or_create(&config.key_file)?;
    config.check_own_key(identity.public_key())?;
    let listener = onceq_http::bind(config.http.listen)?;
    let mqtt_listener = config.mqtt.listen.map(onceq_mqtt::bind).transpose()?;
    let mqtt_address = mqtt_listener.as_ref().map(|listener| listener.local_addr()).transpose()?;
    let sockets = Links::bind(&config.link)?;

    let cache_size = config.limits.cache_size.try_into().unwrap_or(usize::MAX);
    let failover = config.failover.clone().zip(config.name.clone());
    let standby = failover.as_ref().map(|(failover, name)| failover.first_status(name)).transpose()?;
    let settings = config.engine_settings(identity.public_key());
    let (engine, mut engine_ended) =
        Driver::start(dir.clone(), standby, settings, cache_size, metrics.clone())?;
    let name = engine.name();
    if let Some(name) = name.as_ref().filter(|name| config.peers.contains_key(name)) {
        anyhow::bail!("peers.{name} has this node's own name; set node.name");
    }
    let links =
        Links::start(sockets, &config.link, &config.data_dir, &identity, engine.clone(), metrics.clone())?;
    info!(
        name = name.as_ref().map(tracing::field::display),
        http = %listener.local_addr()?,
        link = %links.udp_address(),
        link_tcp = links.tcp_address().map(tracing::field::display),
        mqtt = mqtt_address.map(tracing::field::display),
        key = %identity.public_key(),
        data_dir = %onceq_common::text::printable(&config.data_dir.to_string_lossy()),
        version = env!("CARGO_PKG_VERSION"),
        "node started",
    );
    let status = format!("HTTP on {}, links on {}", listener.local_addr()?, links.udp_address());
    let stop = CancellationToken::new();
    let host = format!("{}:{}", gethostname::gethostname().to_string_lossy(), listener.local_addr()?.port());
    let failover = failover
        .map(|(config, name)| {
            let member = Member { name, key: identity.public_key().to_string(), host, dir, cache_size };
            Failover::start(config, member, engine.clone(), stop.clone())
        })
        .transpose()?;
    let webhooks = Webhooks::new(engine.clone(), metrics.clone());
    let pushing = webhooks.start(stop.clone());
    let fronts = Box::new(Fronts { links: links.clone(), webhooks, mqtt: mqtt_address });
    let app = App::new(
        config.limits.max_message_size,
        access.http,
        identity.public_key(),
        engine.clone(),
        fronts,
        metrics.clone(),
    );
    let server = onceq_http::start(listener, app.clone(), connections, stop.clone());
    let mqtt = onceq_mqtt::Server::new(access.mqtt, engine.clone(), metrics.clone(), stop.clone());
    let mqtt_server = mqtt_listener.map(|listener| mqtt.start(listener, connections.mqtt));
    let reloader = Reloader {
        sources,
        running: config,
        key: identity.public_key(),
        engine: engine.clone(),
        app,
        mqtt,
        log,
    };
    systemd::ready(&status);
    tokio::spawn(stop.clone().run_until_cancelled_owned(reloader.run(hangups, metrics.clone(), status)));
    tokio::spawn(systemd::feed_watchdog(engine.clone()));

    let mut outcome = Ok(());
    let ended_early = tokio::select! {
        _ = terminate.recv() => None,
        _ = interrupt.recv() => None,
        ended = &mut engine_ended => Some(ended),
        () = links.failed() => {
            outcome = Err(anyhow!("a socket for links has failed"));
            None
        }
        Some(()) = OptionFuture::from(failover.as_ref().map(Failover::failed)) => None,
    };

    info!("stopping");
    stop.cancel();
    systemd::stopping();
    engine.drain();
    let mut fronts = pin!(try_join_all([server, pushing].into_iter().chain(mqtt_server)).fuse());
    let patience = if failover.is_some() { HANDOVER_PATIENCE } else { Duration::MAX };
    tokio::time::timeout(patience, &mut fronts).await.ok().transpose()?;
    if metrics.has_had_calls() {
        tokio::time::sleep(LAST_REPORTS).await;
    }
    links.stop().await;
    engine.stop();
    let ended = match ended_early {
        Some(ended) => ended,
        None => tokio::time::timeout(CLOSE_PATIENCE, engine_ended)
            .await
            .context("the store's disk does not answer")?,
    };
    let handed_over = OptionFuture::from(failover.map(Failover::leave)).await.transpose();
    ended.context("the engine has crashed")??;
    handed_over?;
    if !fronts.is_terminated() {
        fronts.await?;
    }
    info!("stopped");
    outcome
}

struct Reloader {
    sources: Sources,
    running: Config,
    key: PublicKey,
    engine: EngineHandle,
    app: Arc<App>,
    mqtt: Arc<onceq_mqtt::Server>,
    log: Log,
}

impl Reloader {
    async fn run(self, mut hangups: Signal, metrics: Arc<Metrics>, status: String) {
        while hangups.recv().await.is_some() {
            systemd::reloading();
            let result = self.reload().await;
            match &result {
                Ok(()) => {
                    info!("reloaded the configuration");
                    systemd::ready(&status);
                }
                Err(why) => {
                    error!(error = format!("{why:#}"), "cannot reload; the old settings stay in force");
                    systemd::ready(&format!("{status}; the last reload failed, and the log says why"));
                }
            }
            metrics.reloads.with_label_values(&[if result.is_ok() { "ok" } else { "failed" }]).inc();
        }
    }

    /// Everything that can fail comes before anything takes effect.
    async fn reload(&self) -> anyhow::Result<()> {
        let mut config = tokio::task::block_in_place(|| Config::load(&self.sources))?;
        let need_restart = config.keep_fixed(&self.running);
        config.check_own_key(self.key)?;
        let access = tokio::task::block_in_place(|| load_access(&config))?;
        self.engine.ask(Request::Reload(config.engine_settings(self.key).into()), None).await?;
        self.app.set_access(access.http);
        self.mqtt.set_policy(access.mqtt);
        self.log.reload(&config)?;
        if !need_restart.is_empty() {
            warn!(settings = need_restart.join(", "), "these take effect at the next start");
        }
        Ok(())
    }
}

fn load_access(config: &Config) -> anyhow::Result<LoadedAccess> {
    config.load_access().inspect(|access| access.warnings.iter().for_each(|warning| warn!("{warning}")))
}
