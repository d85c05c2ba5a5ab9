//! Accepting HTTP connections. `axum::serve` has no time-outs, no limit and no end to its shutdown.

use std::{collections::VecDeque, fs::File, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    extract::Request,
    http::header::CONNECTION,
    middleware::{self, Next},
    response::IntoResponse,
};
use onceq_api::{Code, Problem};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::{JoinHandle, JoinSet},
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::{App, Failure, connection::Connection, router};
use crate::open_files::ConnectionLimits;

const BACKLOG: u32 = 4096;
/// How long a connection that is over the limit has for its request, if another wants its place.
const OVERFLOW_PATIENCE: Duration = Duration::from_millis(100);
/// After a failure to accept, since trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const WARN_EVERY: Duration = Duration::from_secs(30);
/// How long a stop waits for requests that are under way.
const GRACE: Duration = Duration::from_secs(3);

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen for HTTP on {address} (set by http.listen or --http)"))
}

/// Serves until `stop`. The task is spawned here, so that its code is compiled with this crate.
pub fn start(
    listener: TcpListener,
    app: Arc<App>,
    limits: ConnectionLimits,
    stop: CancellationToken,
) -> JoinHandle<()> {
    tokio::spawn(serve(listener, app, limits, stop))
}

async fn serve(listener: TcpListener, app: Arc<App>, limits: ConnectionLimits, stop: CancellationToken) {
    let (router, busy) = (router(app.clone()), Problem::new(Code::Busy, limits.why_busy()));
    let refusal = busy.clone();
    let busy_router = router
        .clone()
        .layer(middleware::from_fn(move |request, next| turn_away(request, next, refusal.clone())));
    let mut acceptor = Acceptor {
        listener,
        served: Semaphore::new(limits.served).into(),
        overflow: Semaphore::new(limits.overflow).into(),
        overflowed: VecDeque::new(),
        spare_file: spare_file(),
        last_warning: None,
    };
    let mut connections = JoinSet::new();
    while let Some(Admitted { stream, permit, eviction }) = stop.run_until_cancelled(acceptor.next()).await {
        while connections.try_join_next().is_some() {}
        let connection = Connection {
            app: app.clone(),
            router: if eviction.is_some() { &busy_router } else { &router }.clone(),
            stop: stop.clone(),
            eviction: eviction.clone().map(|eviction| (eviction, busy.clone())),
        };
        connections.spawn(async move {
            if let Err(error) = connection.serve(stream).await {
                debug!(%error, "an HTTP connection has failed");
            }
            eviction.inspect(CancellationToken::cancel);
            drop(permit);
        });
    }
    drop(acceptor);
    if timeout(GRACE, connections.join_all()).await.is_err() {
        debug!("cutting off HTTP clients that are still sending or reading");
    }
}

/// Probes and scrapes are still answered, lest a node be restarted for being popular.
async fn turn_away(request: Request, next: Next, busy: Problem) -> impl IntoResponse {
    let response = if matches!(request.uri().path(), "/healthz" | "/readyz" | "/metrics") {
        next.run(request).await
    } else {
        let (head, body) = request.into_parts();
        super::body::decline(&head.headers, body).await;
        Failure::from(busy).into_response()
    };
    ([(CONNECTION, "close")], response)
}

struct Acceptor {
    listener: TcpListener,
    served: Arc<Semaphore>,
    /// For connections that are let in only for a probe, or to be told that the node is busy.
    overflow: Arc<Semaphore>,
    /// Those, oldest first. Each token is cancelled to evict its connection, or once that has ended.
    overflowed: VecDeque<(Instant, CancellationToken)>,
    /// Closed to let a connection in, if links and webhooks have taken all other descriptors.
    spare_file: Option<File>,
    last_warning: Option<Instant>,
}

struct Admitted {
    stream: TcpStream,
    permit: OwnedSemaphorePermit,
    /// Set if it is over the limit.
    eviction: Option<CancellationToken>,
}

fn spare_file() -> Option<File> {
    File::open("/").ok()
}

impl Acceptor {
    async fn next(&mut self) -> Admitted {
        let stream = self.accept().await;
        self.spare_file = self.spare_file.take().or_else(spare_file);
        if self.spare_file.is_some()
            && let Ok(permit) = self.served.clone().try_acquire_owned()
        {
            return Admitted { stream, permit, eviction: None };
        }
        let (permit, eviction) = (self.overflow_permit().await, CancellationToken::new());
        self.overflowed.push_back((Instant::now(), eviction.clone()));
        Admitted { stream, permit, eviction: Some(eviction) }
    }

    async fn accept(&mut self) -> TcpStream {
        loop {
            let error = match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(error) => error,
            };
            if self.last_warning.is_none_or(|last| last.elapsed() >= WARN_EVERY) {
                self.last_warning = Some(Instant::now());
                warn!(%error, "cannot accept an HTTP connection");
            }
            if self.spare_file.take().is_none() {
                sleep(ACCEPT_PAUSE).await;
                self.overflowed.drain(..).for_each(|(_, eviction)| eviction.cancel());
            }
        }
    }

    /// Connections that say nothing must not keep a probe out, so the oldest makes room.
    async fn overflow_permit(&mut self) -> OwnedSemaphorePermit {
        self.overflowed.retain(|(_, eviction)| !eviction.is_cancelled());
        let permit = async || self.overflow.clone().acquire_owned().await.expect("it is never closed");
        if let Some((since, eviction)) = self.overflowed.front() {
            match timeout_at(*since + OVERFLOW_PATIENCE, permit()).await {
                Ok(permit) => return permit,
                Err(_) => eviction.cancel(),
            }
        }
        permit().await
    }
}
