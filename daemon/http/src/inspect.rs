//! The routes that describe a node.

use std::time::Duration;

use onceq_access::Right;
use onceq_api::{self as api, Code, Name, Problem};
use onceq_common::build;
use onceq_driver::Scrape;
use onceq_engine::{Answer, Request, Status};

use super::{App, Failure, HttpRequest, Result, ask, response};

/// How long a scrape waits for the engine. The counters matter most when the engine is stuck.
const SCRAPE_PATIENCE: Duration = Duration::from_secs(3);

/// What of the node's state the caller may see. With no right to read, that is no queue.
async fn visible_status(request: &mut HttpRequest) -> Result<Status> {
    let mut status = ask!(request, Request::Status, Answer::Status(status) => status)?;
    status.queues.retain(|queue| request.grant.has(Right::Read) && request.sees(&queue.address));
    status.mqtt.listen = request.app.fronts.mqtt_address().map(|address| address.to_string());
    status.services.retain(|service| request.grant.has(Right::Read) && request.sees(&service.name));
    status.queues.iter_mut().for_each(|queue| complete(request, queue));
    for peer in &mut status.peers {
        request.app.fronts.describe_peer(peer);
        if !request.grant.covers_all() {
            (peer.queues, peer.forward, peer.topics) = (None, None, None);
            // The words after the cause name queues.
            if let Some(why) = peer.reported.as_mut().and_then(|report| report.blocked.as_mut()) {
                why.truncate(why.find(':').unwrap_or_default());
            }
        }
    }
    Ok(status)
}

/// Makes a queue, as the engine describes it, into what the caller is shown.
pub(super) fn complete(request: &HttpRequest, queue: &mut api::Queue) {
    request.app.fronts.describe_queue(queue);
    if let Some(url) = queue.settings.webhook.as_mut().filter(|_| request.require_full_admin().is_err()) {
        *url = onceq_store::webhook::origin(url);
    }
}

async fn status(request: &mut HttpRequest) -> Result<Status> {
    request.require(Right::Read)?;
    visible_status(request).await
}

/// A standby has nothing to show but itself.
async fn status_of_any_role(request: &mut HttpRequest) -> Result<Status> {
    match status(request).await {
        Err(Failure(problem)) if problem.status == 503 && request.app.engine.is_standby() => {
            Ok(Status::default())
        }
        other => other,
    }
}

pub(super) async fn find_peer(request: &mut HttpRequest, name: &Name) -> Result<api::Peer> {
    let found = status(request).await?.peers.into_iter().find(|peer| peer.name == name.as_str());
    let absent = || {
        Problem::new(
            Code::UnknownPeer,
            format!("this node has no peer `{name}`; `onceq peer list` shows its peers"),
        )
    };
    Ok(found.ok_or_else(absent)?)
}

/// List queues and outboxes
#[utoipa::path(get, path = "/v1/queues", tag = "inspect",
    responses((status = 200, description = "By address", body = api::Queues)))]
pub(super) async fn queues(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    response::json(&build!(api::Queues { queues: status(&mut request).await?.queues }))
}

/// Show a queue or outbox
#[utoipa::path(get, path = "/v1/queues/{address}", tag = "inspect",
    params(("address" = String, Path, description = "`queue` or `queue@node`")),
    responses((status = 200, description = "The queue", body = api::Queue)))]
pub(super) async fn queue(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let command = Request::Queue(request.address(Right::Read)?);
    let mut queue = ask!(request, command, Answer::Queue(queue) => queue)?;
    complete(&request, &mut queue);
    response::json(&queue)
}

/// List peers
#[utoipa::path(get, path = "/v1/peers", tag = "inspect",
    responses((status = 200, description = "By name", body = api::Peers)))]
pub(super) async fn peers(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    response::json(&build!(api::Peers { peers: status(&mut request).await?.peers }))
}

/// Show a peer
#[utoipa::path(get, path = "/v1/peers/{name}", tag = "inspect",
    params(("name" = String, Path, example = "hq")),
    responses((status = 200, description = "The peer", body = api::Peer)))]
pub(super) async fn peer(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let name = request.path("name")?;
    response::json(&find_peer(&mut request, &name).await?)
}

/// Show this node
#[utoipa::path(get, path = "/v1/node", tag = "inspect",
    responses((status = 200, description = "The node", body = api::Node)))]
pub(super) async fn node(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let status = status_of_any_role(&mut request).await?;
    response::json(&describe_node(&request.app, &status)?)
}

/// Show all of this node, and what is stuck
#[utoipa::path(get, path = "/v1/status", tag = "inspect",
    responses((status = 200, description = "As `onceq status` shows it", body = api::Overview)))]
pub(super) async fn overview(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let status = status_of_any_role(&mut request).await?;
    let node = describe_node(&request.app, &status)?;
    let stuck = onceq_common::trouble::troubles(&node, &status.peers, &status.queues);
    response::json(&build!(api::Overview {
        node: node,
        stuck: stuck,
        peers: status.peers,
        queues: status.queues,
        services: status.services,
        calls: request.app.metrics.call_counts()
    }))
}

fn describe_node(app: &App, status: &Status) -> Result<api::Node> {
    let name = app.engine.name().ok_or_else(|| Problem::new(Code::Unavailable, "the store is not open"))?;
    let (udp, tcp) = app.fronts.link_addresses();
    Ok(build!(api::Node {
        name: name.to_string(),
        key: app.key.to_string(),
        version: env!("CARGO_PKG_VERSION").into(),
        link: udp.to_string(),
        link_tcp: tcp.map(ToString::to_string),
        link_error: app.fronts.link_error(),
        store_id: app.engine.introduction().map(|own| own.hello().store.to_string()).unwrap_or_default(),
        uptime_seconds: app.started.elapsed().as_millis() as f64 / 1000.0,
        store_bytes: status.store_bytes,
        disk_full: status.is_disk_full,
        max_message_size: app.max_message_size,
        subscriptions: status.subscriptions,
        mqtt: Some(status.mqtt.clone()).filter(|mqtt| *mqtt != Default::default()),
        role: if app.engine.is_standby() { api::Role::Standby } else { api::Role::Active },
        failover: app.engine.failover().map(|failover| failover.shown),
    }))
}

/// Is the process alive?
#[utoipa::path(get, path = "/healthz", tag = "monitor", responses((status = 200, description = "It is", body = Object)))]
pub(super) async fn healthz() -> Result {
    response::json(&serde_json::json!({ "status": "ok" }))
}

/// Can the store commit?
#[utoipa::path(get, path = "/readyz", tag = "monitor", responses((status = 200, description = "It can", body = Object)))]
pub(super) async fn readyz(request: HttpRequest) -> Result {
    match request.app.engine.trouble() {
        Some(trouble) => Err(Problem::new(Code::Unavailable, trouble).into()),
        None => healthz().await,
    }
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "monitor",
    responses((status = 200, description = "The text format", body = String, content_type = "text/plain")))]
pub(super) async fn metrics(mut request: HttpRequest) -> Result {
    let status =
        tokio::time::timeout(SCRAPE_PATIENCE, visible_status(&mut request)).await.ok().and_then(Result::ok);
    let engine = &request.app.engine;
    let text = request.app.metrics.render(&Scrape {
        name: engine.name(),
        is_ready: engine.trouble().is_none(),
        is_standby: engine.is_standby(),
        failover: engine.failover().map(|failover| failover.shown),
        is_disk_full: engine.is_disk_full(),
        hides_queues: !request.grant.has(Right::Read),
        status,
    });
    let text = text.map_err(|error| Problem::new(Code::Other, error.to_string()))?;
    Ok(response::typed("text/plain; version=0.0.4; charset=utf-8", text))
}
