//! The HTTP API. Handlers check a request, ask the engine, and write its answer as JSON or CBOR.

mod access;
mod admin;
mod audit;
mod backup;
mod body;
mod body_memory;
mod cbor;
mod client;
mod connection;
mod console;
mod consume;
mod content;
mod encoding;
mod format;
mod fronts;
mod gate;
mod inspect;
mod invites;
mod json;
mod list_writer;
mod listing;
mod open_files;
mod openapi;
mod peers;
mod produce;
mod publish;
mod receipts;
mod request;
mod response;
mod server;
mod services;
mod sessions;
mod settings;
mod socket;
mod subscriptions;
mod trace_context;

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

pub use access::Access;
use axum::{
    Router,
    routing::{delete, get, post},
};
pub use fronts::OtherFronts;
use onceq_api::{Code, Problem, limits};
use onceq_common::lock;
use onceq_driver::{EngineHandle, Metrics};
use onceq_peer::PublicKey;
pub use open_files::ConnectionLimits;
use request::HttpRequest;
use response::{Failure, Result};
pub use server::{bind, start};
pub use settings::HttpConfig;
use tokio::sync::Semaphore;

/// What the bodies of all requests may hold at once, unless one message may be larger still.
const BODIES_BYTES: u64 = 2 * limits::BATCH_BYTES as u64;

pub struct App {
    engine: EngineHandle,
    fronts: Box<dyn OtherFronts>,
    metrics: Arc<Metrics>,
    key: PublicKey,
    max_message_size: u64,
    /// One permit for each byte.
    bodies: Arc<Semaphore>,
    started: Instant,
    access: Mutex<Arc<Access>>,
    /// One permit, since a backup pins the pages of the store.
    backups: Arc<Semaphore>,
}

impl App {
    pub fn new(
        max_message_size: u64,
        access: Access,
        key: PublicKey,
        engine: EngineHandle,
        fronts: Box<dyn OtherFronts>,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let bodies = Arc::new(Semaphore::new(BODIES_BYTES.max(max_message_size) as usize));
        Arc::new(Self {
            engine,
            fronts,
            metrics,
            key,
            max_message_size,
            bodies,
            started: Instant::now(),
            access: Mutex::new(access.into()),
            backups: Semaphore::new(1).into(),
        })
    }

    pub fn set_access(&self, access: Access) {
        *lock(&self.access) = access.into();
    }

    fn access(&self) -> Arc<Access> {
        lock(&self.access).clone()
    }
}

const SEND_ROUTE: &str = "/v1/queues/{address}/messages";

fn router(app: Arc<App>) -> Router {
    Router::new()
        .route(SEND_ROUTE, post(produce::send).get(admin::peek).delete(admin::purge))
        .route("/v1/queues/{address}/dead", get(admin::dead).delete(admin::purge_dead))
        .route("/v1/queues/{address}/dead/redrive", post(admin::redrive))
        .route("/v1/queues/{address}/batch", post(produce::batch))
        .route(
            "/v1/queues/{address}/producers/{name}",
            get(produce::producer_status).delete(produce::end_producer),
        )
        .route("/v1/queues/{address}/keys/{*key}", get(receipts::by_key))
        .route("/v1/publish/keys/{*key}", get(publish::by_key))
        .route("/v1/publish", post(publish::publish))
        .route("/v1/publish/batch", post(publish::batch))
        .route("/v1/publish/producers/{name}", get(publish::producer_status).delete(publish::end_producer))
        .route("/v1/subscriptions", get(subscriptions::list))
        .route(
            "/v1/subscriptions/{name}",
            get(subscriptions::show).put(subscriptions::put).delete(subscriptions::delete),
        )
        .route("/v1/sessions", get(sessions::list))
        .route("/v1/sessions/{*client_id}", delete(sessions::delete))
        .route("/v1/messages/{id}", get(receipts::receipt))
        .route("/v1/queues/{address}/receive", post(consume::receive))
        .route("/v1/queues/{address}/ack", post(consume::ack))
        .route("/v1/queues/{address}/nack", post(consume::nack))
        .route("/v1/queues/{address}/extend", post(consume::extend))
        .route("/v1/services/{address}/call", post(services::place))
        .route("/v1/services/{address}/next", post(services::next))
        .route("/v1/calls/{id}/reply", post(services::reply))
        .route("/v1/calls/{id}/fail", post(services::fail))
        .route("/v1/queues", get(inspect::queues))
        .route("/v1/queues/{address}", get(inspect::queue).patch(admin::configure).delete(admin::delete))
        .route("/v1/peers", get(inspect::peers))
        .route("/v1/peers/{name}", get(inspect::peer).put(peers::put).delete(peers::remove))
        .route("/v1/invites", post(invites::invite).get(invites::list))
        .route("/v1/invites/{name}", delete(invites::revoke))
        .route("/v1/join", post(peers::join))
        .route("/v1/backup", get(backup::backup))
        .route("/v1/node", get(inspect::node))
        .route("/v1/status", get(inspect::overview))
        .route("/healthz", get(inspect::healthz))
        .route("/readyz", get(inspect::readyz))
        .route("/metrics", get(inspect::metrics))
        .route("/openapi.json", get(openapi::document))
        .merge(console::routes())
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .with_state(app)
}

async fn no_route(request: HttpRequest) -> Failure {
    Problem::new(
        Code::NotFound,
        format!("there is no route {}; /openapi.json lists them", request.head.uri.path()),
    )
    .into()
}

async fn wrong_method(request: HttpRequest) -> Failure {
    let (method, path) = (&request.head.method, request.head.uri.path());
    Problem::new(
        Code::MethodNotAllowed,
        format!("{path} does not take {method}; the Allow header says what it takes"),
    )
    .into()
}

fn invalid(detail: impl Into<String>) -> Failure {
    Problem::new(Code::Invalid, detail).into()
}

fn too_large(detail: impl Into<String>) -> Failure {
    Problem::new(Code::TooLarge, detail).into()
}

/// Asks the engine, and takes the kind of answer that the request has.
macro_rules! ask {
    ($request:expr, $command:expr, $answer:pat => $value:expr) => {
        match $request.ask($command).await {
            Ok($answer) => Ok($value),
            Ok(_) => Err(onceq_api::Problem::new(
                onceq_api::Code::Other,
                "the engine gave the wrong kind of answer",
            )),
            Err(problem) => Err(problem),
        }
    };
}
use ask;

fn header_text<'a>(name: &str, value: &'a [u8]) -> Result<&'a str> {
    str::from_utf8(value).map_err(|_| invalid(format!("the header {name} is not UTF-8")))
}
