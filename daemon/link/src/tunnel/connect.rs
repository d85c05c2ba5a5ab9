//! Opening a WebSocket: TCP, perhaps through a proxy, perhaps TLS, and then the upgrade.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use axum::http::{Request, StatusCode, Uri, header};
use bytes::Bytes;
use futures_util::future::select_ok;
use http_body_util::Empty;
use hyper_util::{client::proxy::matcher::Matcher, rt::TokioIo};
use onceq_peer::{HostPort, WebSocketUrl};
use quinn::Side;
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_tungstenite::tungstenite::Error;

use super::{Stream, Tunnel, config, prepare, tls};
use crate::{Proxy, ProxySetting, quic::Quic, resolver::Resolver};

/// A host's addresses are tried in order, this far apart, until one answers.
const STAGGER: Duration = Duration::from_millis(250);

pub(crate) struct Connector {
    url: WebSocketUrl,
    /// It fails if `HTTPS_PROXY` is malformed.
    proxy: Result<Option<Proxy>, String>,
    /// For the proxy if there is one, and else for the server.
    pub(crate) resolver: Resolver,
}

impl Connector {
    pub(crate) fn new(url: WebSocketUrl, setting: &ProxySetting) -> Self {
        let proxy = match setting {
            ProxySetting::Environment => proxy_from_environment(&url.server),
            ProxySetting::None => Ok(None),
            ProxySetting::Proxy(proxy) => Ok(Some(proxy.clone())),
        };
        let first_hop = proxy.iter().flatten().next().map_or(&url.server, |proxy| &proxy.server);
        Self { resolver: Resolver::new(first_hop.clone()), url, proxy }
    }

    /// To the proxy if there is one, and else to the server.
    pub(crate) async fn connect(&mut self, patience: Duration) -> Result<TcpStream> {
        let proxy = self.proxy.as_ref().map_err(|why| anyhow!("{why}"))?;
        let tcp = async { connect(self.resolver.resolve(15 * patience).await?, patience).await }.await;
        match proxy {
            Some(proxy) => tcp.with_context(|| format!("cannot reach the proxy {}", proxy.server)),
            None => tcp,
        }
    }

    pub(crate) async fn open(&self, quic: &Quic, tcp: TcpStream, patience: Duration) -> Result<Tunnel> {
        let peer = prepare(&tcp)?;
        let upgrading = self.upgrade(Box::new(tcp));
        let socket = timeout(patience, upgrading).await.context("the WebSocket does not open")??;
        Ok(Tunnel::start(quic, socket, peer, Side::Client)?)
    }

    async fn upgrade(&self, mut stream: Box<dyn Stream>) -> Result<super::WebSocket> {
        let WebSocketUrl { is_tls, server, path } = &self.url;
        if let Ok(Some(proxy)) = &self.proxy {
            let passing = pass_proxy(stream, proxy, server);
            stream = passing.await.with_context(|| format!("the proxy {}", proxy.server))?;
        }
        if *is_tls {
            stream = tls::connect(stream, server).await?;
        }
        let (scheme, usual_port) = if *is_tls { ("wss", ":443") } else { ("ws", ":80") };
        let authority = server.authority();
        let url = format!("{scheme}://{}{path}", authority.strip_suffix(usual_port).unwrap_or(&authority));
        match tokio_tungstenite::client_async_with_config(url, stream, Some(config())).await {
            Ok((socket, _)) => Ok(socket),
            Err(Error::Http(answer)) if answer.status().is_server_error() => {
                bail!("the server there answers {}; is the node behind it running?", answer.status())
            }
            Err(Error::Http(answer)) => {
                bail!("the server there answers {}; does it pass WebSockets on that path?", answer.status())
            }
            Err(error) => bail!("no WebSocket opens there ({error}); check the port, and ws:// or wss://"),
        }
    }
}

fn proxy_from_environment(server: &HostPort) -> Result<Option<Proxy>, String> {
    let read = |name: &str| {
        [name.into(), name.to_lowercase()]
            .iter()
            .find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()))
    };
    let Some(proxy) = read("HTTPS_PROXY") else { return Ok(None) };
    // The crate is asked only about the exceptions, since it would drop a malformed proxy in silence.
    let matcher = Matcher::builder().https("proxy").no(read("NO_PROXY").unwrap_or_default()).build();
    let uri = format!("https://{}", server.authority()).parse::<Uri>();
    if uri.is_ok_and(|uri| matcher.intercept(&uri).is_none()) {
        return Ok(None);
    }
    proxy.trim().parse().map(Some).map_err(|why| format!("HTTPS_PROXY: {why}"))
}

async fn connect(addresses: Vec<SocketAddr>, patience: Duration) -> Result<TcpStream> {
    let attempts = (0..).zip(addresses).map(|(nth, to)| {
        Box::pin(async move {
            sleep(STAGGER * nth).await;
            TcpStream::connect(to).await
        })
    });
    let connected = timeout(patience, select_ok(attempts)).await;
    Ok(connected.map_err(|_| anyhow!("no answer; is its TCP port open?"))??.0)
}

async fn pass_proxy(mut stream: Box<dyn Stream>, proxy: &Proxy, to: &HostPort) -> Result<Box<dyn Stream>> {
    if proxy.is_tls {
        stream = tls::connect(stream, &proxy.server).await?;
    }
    let mut request = Request::connect(to.authority()).header(header::HOST, to.authority());
    if let Some(authorization) = proxy.authorization() {
        request = request.header(header::PROXY_AUTHORIZATION, authorization);
    }
    let mut client = hyper::client::conn::http1::Builder::new();
    let (mut sender, connection) = client.title_case_headers(true).handshake(TokioIo::new(stream)).await?;
    let asking = async {
        let answer = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
        match answer.status() {
            status if status.is_success() => Ok(hyper::upgrade::on(answer).await?),
            status @ (StatusCode::UNAUTHORIZED | StatusCode::PROXY_AUTHENTICATION_REQUIRED) => {
                bail!("it answers {status}; check the user and password in its URL")
            }
            status => bail!("it answers {status} to CONNECT {}", to.authority()),
        }
    };
    let (upgraded, ()) = tokio::try_join!(asking, async { Ok(connection.with_upgrades().await?) })?;
    Ok(Box::new(TokioIo::new(upgraded)))
}
