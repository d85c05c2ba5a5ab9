//! One HTTP connection, from its handshake to its close.

use std::{convert::Infallible, future::pending, pin::pin, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode};
use hyper::{server::conn::http1, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use onceq_api::{Code, Problem, units::format_size};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{
    App,
    client::Client,
    response,
    socket::{Intercept, SharedWriter},
};

/// How long a connection may take over a request's head, or sit idle between requests.
const HEAD_PATIENCE: Duration = Duration::from_secs(30);
const TLS_PATIENCE: Duration = Duration::from_secs(10);
/// How long a client may leave a response unread.
const READER_PATIENCE: Duration = Duration::from_secs(60);
/// How long the reset may take that shows an answer to have had no reader.
const RESET_PATIENCE: Duration = Duration::from_secs(1);
/// How long the rest of an unreadable request is thrown away. A client that is cut off while it sends sees
/// a reset, not the reason.
const DISCARD_PATIENCE: Duration = Duration::from_secs(2);
/// The most that hyper buffers for one connection, and so the largest head.
const BUFFER_BYTES: usize = 128 << 10;
const HEADER_LINES: usize = 512;

pub(super) struct Connection {
    pub(super) app: Arc<App>,
    pub(super) router: Router,
    pub(super) stop: CancellationToken,
    /// For one that is over the limit: when it must make room for another, and what it is then told.
    pub(super) eviction: Option<(CancellationToken, Problem)>,
}

impl Connection {
    pub(super) async fn serve(&self, mut stream: TcpStream) -> anyhow::Result<()> {
        tune(&stream)?;
        let address = stream.peer_addr().ok();
        let (reader, writer) = stream.split();
        let (socket, client): (&TcpStream, _) = (writer.as_ref(), Arc::new(Client::at(address)));
        let stream = tokio::io::join(reader, SharedWriter(socket));
        let exchange = async {
            let Some(tls) = self.app.access().tls.clone() else {
                return self.exchange(stream, &client).await;
            };
            let stream = tokio::select! {
                stream = timeout(TLS_PATIENCE, TlsAcceptor::from(tls).accept(stream)) => stream??,
                _ = self.evicted() => return Ok(()),
            };
            self.exchange(stream, &client).await
        };
        let ended = tokio::select! {
            biased;
            never = watch_for_close(socket, &client) => match never {},
            ended = exchange => ended,
        };
        if let Some(undo) = client.take_undo()
            && (ended.is_err() || timeout(RESET_PATIENCE, socket.ready(Interest::ERROR)).await.is_ok())
        {
            self.app.engine.ask(undo, None).await?;
        }
        ended
    }

    async fn exchange(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        client: &Arc<Client>,
    ) -> anyhow::Result<()> {
        let mut stream = Intercept::new(stream);
        let ended = tokio::select! {
            biased;
            ended = self.answer_requests(&mut stream, client) => Ok(ended),
            busy = self.evicted() => Err(busy),
        };
        match (ended, stream.held_back) {
            (_, Some(status)) => {
                self.refuse(&mut stream.stream, &unreadable(status)).await?;
                drop(
                    timeout(DISCARD_PATIENCE, tokio::io::copy(&mut stream.stream, &mut tokio::io::sink()))
                        .await,
                );
                Ok(())
            }
            (Ok(ended), None) => Ok(ended?),
            (Err(busy), None) if !stream.has_written => self.refuse(&mut stream.stream, busy).await,
            (Err(_), None) => Ok(()),
        }
    }

    async fn answer_requests(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        client: &Arc<Client>,
    ) -> hyper::Result<()> {
        let routes = TowerToHyperService::new(self.router.clone());
        let service = hyper::service::service_fn(|mut request: hyper::Request<_>| {
            request.extensions_mut().insert(client.clone());
            let response = routes.call(request);
            async move {
                let response = response.await?;
                self.count(response.status());
                Ok::<_, Infallible>(response)
            }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_PATIENCE)
            .half_close(true)
            // Else a large answer is copied into a buffer, where its memory is no longer counted.
            .writev(true)
            .max_buf_size(BUFFER_BYTES)
            .max_headers(HEADER_LINES);
        let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
        if let Some(ended) = self.stop.run_until_cancelled(connection.as_mut()).await {
            return ended;
        }
        connection.as_mut().graceful_shutdown();
        connection.await
    }

    async fn evicted(&self) -> &Problem {
        let Some((evicted, problem)) = &self.eviction else { return pending().await };
        evicted.cancelled().await;
        problem
    }

    async fn refuse(&self, stream: &mut (impl AsyncWrite + Unpin), problem: &Problem) -> anyhow::Result<()> {
        self.count(response::status_of(problem));
        stream.write_all(response::last_words(problem).as_bytes()).await?;
        Ok(stream.shutdown().await?)
    }

    fn count(&self, status: StatusCode) {
        self.app.metrics.http_responses.with_label_values(&[status.as_str()]).inc();
    }
}

fn tune(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = socket2::SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(READER_PATIENCE))?;
    // A long poll whose client has vanished would otherwise go on being given messages.
    socket.set_tcp_keepalive(
        &socket2::TcpKeepalive::new().with_time(HEAD_PATIENCE).with_interval(HEAD_PATIENCE / 3),
    )
}

async fn watch_for_close(socket: &TcpStream, client: &Client) -> Infallible {
    // It may have closed before it was accepted, as when the node was frozen meanwhile.
    let mut asked = [PollFd::new(socket, PollFlags::RDHUP)];
    if !poll(&mut asked, Some(&Timespec::default())).is_ok_and(|ready| ready > 0) {
        // Of tokio's interests, this one wakes for a close and not for data that is waiting to be read.
        drop(socket.ready(Interest::PRIORITY).await);
    }
    client.note_closed();
    pending().await
}

/// In place of hyper's own answer with this status.
fn unreadable(status: StatusCode) -> Problem {
    let mut problem = match status {
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => {
            let most = format_size(BUFFER_BYTES as u64);
            let detail = format!("the request's headers come to more than {most} or {HEADER_LINES} lines");
            Problem::new(Code::TooLarge, detail + "; send less of them, and put the data in the body")
        }
        StatusCode::URI_TOO_LONG => {
            Problem::new(Code::TooLarge, "the request's path and query are longer than 64KiB")
        }
        _ => Problem::new(
            Code::Invalid,
            "the request's first line or one of its headers is not valid HTTP/1.1; a space in a path is written %20",
        ),
    };
    problem.status = status.as_u16();
    problem
}
