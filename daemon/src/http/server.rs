//! Accepting HTTP connections. `axum::serve` has no time-outs, no limit and no end to its shutdown.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Router,
    extract::Request,
    http::header::CONNECTION,
    middleware::{self, Next},
    response::IntoResponse,
};
use hyper::{server::conn::http1, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use onceq_api::{Code, Problem};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::{App, Failure, router};

const BACKLOG: u32 = 4096;
/// Beyond the limit on connections, this many are let in only to be told that the node is busy.
const TURNED_AWAY: usize = 256;
/// How long a connection may take over a request's head, or sit idle between requests.
const HEAD_PATIENCE: Duration = Duration::from_secs(30);
const TLS_PATIENCE: Duration = Duration::from_secs(10);
/// How long a client may leave a response unread.
const READER_PATIENCE: Duration = Duration::from_secs(60);
/// The most that hyper buffers for one connection, and so the largest head.
const BUFFER_BYTES: usize = 128 << 10;
const HEADER_LINES: usize = 512;
/// How long a stop waits for requests that are under way.
const GRACE: Duration = Duration::from_secs(3);

/// Marks a request whose client had hung up before its connection was accepted, as when the node was
/// frozen meanwhile. hyper would find that out only after it has started the handler.
#[derive(Clone, Copy)]
pub(super) struct Abandoned;

pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen for HTTP on {address} (set by http.listen or --http)"))
}

pub(crate) async fn serve(listener: TcpListener, app: Arc<App>, stop: CancellationToken) {
    let router = router(app.clone());
    let most = app.max_connections;
    let busy = router.clone().layer(middleware::from_fn(move |request, next| turn_away(request, next, most)));
    let (served, turned_away) = (Arc::new(Semaphore::new(most)), Arc::new(Semaphore::new(TURNED_AWAY)));
    let mut connections = JoinSet::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                warn!(%error, "cannot accept an HTTP connection");
                // Most likely there are no descriptors left, and trying again at once would spin.
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let admit = |limit: &Arc<Semaphore>, router: &Router| {
            Some((limit.clone().try_acquire_owned().ok()?, router.clone()))
        };
        if let Some((permit, router)) = admit(&served, &router).or_else(|| admit(&turned_away, &busy)) {
            let (app, stop) = (app.clone(), stop.clone());
            connections.spawn(async move {
                if let Err(error) = converse(stream, router, app, stop).await {
                    debug!(%error, "an HTTP connection has failed");
                }
                drop(permit);
            });
        }
    }
    drop(listener);
    if timeout(GRACE, connections.join_all()).await.is_err() {
        debug!("cutting off HTTP clients that are still sending or reading");
    }
}

/// Probes and scrapes are still answered, lest a node be restarted for being popular.
async fn turn_away(request: Request, next: Next, most: usize) -> impl IntoResponse {
    let response = if matches!(request.uri().path(), "/healthz" | "/readyz" | "/metrics") {
        next.run(request).await
    } else {
        let (head, body) = request.into_parts();
        super::body::decline(&head.headers, body).await;
        let detail = format!("the node has {most} connections, which is limits.max_connections");
        Failure::from(Problem::new(Code::Busy, detail)).into_response()
    };
    ([(CONNECTION, "close")], response)
}

async fn converse(
    stream: TcpStream,
    router: Router,
    app: Arc<App>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    let socket = socket2::SockRef::from(&stream);
    // A long poll whose client has vanished would otherwise go on being given messages.
    socket.set_tcp_keepalive(
        &socket2::TcpKeepalive::new().with_time(HEAD_PATIENCE).with_interval(HEAD_PATIENCE / 3),
    )?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(READER_PATIENCE))?;
    let abandoned = has_hung_up(&stream).then_some(Abandoned);
    match app.access().tls.clone() {
        Some(tls) => {
            exchange(
                timeout(TLS_PATIENCE, TlsAcceptor::from(tls).accept(stream)).await??,
                abandoned,
                router,
                app,
                stop,
            )
            .await
        }
        None => exchange(stream, abandoned, router, app, stop).await,
    }
}

fn has_hung_up(stream: &TcpStream) -> bool {
    let mut asked = [PollFd::new(stream, PollFlags::RDHUP)];
    poll(&mut asked, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    abandoned: Option<Abandoned>,
    router: Router,
    app: Arc<App>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let routes = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(|mut request: hyper::Request<_>| {
        if let Some(abandoned) = abandoned {
            request.extensions_mut().insert(abandoned);
        }
        let (response, app) = (routes.call(request), &app);
        async move {
            let response = response.await?;
            app.metrics.http_responses.with_label_values(&[response.status().as_str()]).inc();
            Ok::<_, Infallible>(response)
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_PATIENCE)
        // Else a large answer is copied into a buffer, where its memory is no longer counted.
        .writev(true)
        .max_buf_size(BUFFER_BYTES)
        .max_headers(HEADER_LINES);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    match stop.run_until_cancelled(connection.as_mut()).await {
        Some(ended) => Ok(ended?),
        None => {
            connection.as_mut().graceful_shutdown();
            Ok(connection.await?)
        }
    }
}
