//! QUIC's packets over a WebSocket, one to a binary message, for where UDP is blocked.
//!
//! Each WebSocket has an endpoint of its own with one connection, so keys, tickets and streams are as on
//! UDP, and a proxy that opens TLS sees no more than a router would.

mod connect;
mod tls;

use std::{
    io::{self, IoSliceMut},
    net::SocketAddr,
    pin::Pin,
    sync::{Arc, Mutex, OnceLock},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
pub(super) use connect::Connector;
use futures_util::{SinkExt, StreamExt};
use onceq_api::Transport;
use onceq_common::lock;
use quinn::{
    AsyncUdpSocket, Endpoint, Side, UdpPoller,
    udp::{RecvMeta, Transmit},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        protocol::{Role, WebSocketConfig},
    },
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::quic::{ORDINARY_PACKET, Quic};

/// Packets that wait to be written. More are dropped, as a router would.
const QUEUED_PACKETS: usize = 256;
/// The same for those that have been read. Then reading waits.
const READ_PACKETS: usize = 64;
/// What may wait in the kernel beyond TCP's own window, where nothing urgent can overtake it.
const UNSENT_BYTES: u32 = 32 << 10;
/// For the last packet in either direction, which says why a link ends.
const LAST_WORDS: Duration = Duration::from_millis(50);

const UPGRADE_REQUIRED: &[u8] =
    b"HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\nConnection: Upgrade, close\r\nContent-Length: 0\r\n\r\n";

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

type WebSocket = WebSocketStream<Box<dyn Stream>>;

/// Dropping it closes its connection and the WebSocket.
pub(super) struct Tunnel {
    pub(super) endpoint: Endpoint,
    /// The far end of the TCP connection, which may be a proxy.
    pub(super) peer: SocketAddr,
    why_ended: Arc<OnceLock<String>>,
    _open: DropGuard,
}

impl Tunnel {
    pub(super) async fn accept(quic: &Quic, tcp: TcpStream) -> anyhow::Result<Self> {
        let peer = prepare(&tcp)?;
        let mut stream: Box<dyn Stream> = Box::new(tcp);
        // It is only lent, so that a request for anything else can be told so. No frame may come before the answer.
        if let Err(error) =
            tokio_tungstenite::accept_async_with_config(&mut stream, Some(config())).await.map(drop)
        {
            drop(stream.write_all(UPGRADE_REQUIRED).await);
            return Err(error.into());
        }
        let socket = WebSocket::from_raw_socket(stream, Role::Server, Some(config())).await;
        Ok(Self::start(quic, socket, peer, Side::Server)?)
    }

    /// Why the WebSocket ended, if it did so before its connection.
    pub(super) fn why_ended(&self) -> Option<&str> {
        self.why_ended.get().map(String::as_str)
    }

    fn start(quic: &Quic, socket: WebSocket, peer: SocketAddr, side: Side) -> io::Result<Self> {
        let (outgoing, to_write) = mpsc::channel(QUEUED_PACKETS);
        let (read, incoming) = mpsc::channel(READ_PACKETS);
        let packets = Packets { peer, outgoing, incoming: incoming.into() };
        let endpoint = quic.endpoint(Arc::new(packets), Transport::WebSocket, side)?;
        let (why_ended, dropped) = (Arc::<OnceLock<String>>::default(), CancellationToken::new());
        let _open = dropped.clone().drop_guard();
        let tunnel = Self { endpoint: endpoint.clone(), peer, why_ended: why_ended.clone(), _open };
        tokio::spawn(async move {
            let mut carrying = std::pin::pin!(carry(socket, to_write, read));
            let ended = dropped.run_until_cancelled(&mut carrying).await;
            if let Some(why) = &ended {
                sleep(LAST_WORDS).await;
                why_ended.get_or_init(|| why.clone());
            }
            endpoint.close(0u8.into(), b"");
            if ended.is_none() {
                drop(timeout(LAST_WORDS, carrying).await);
            }
        });
        Ok(tunnel)
    }
}

fn config() -> WebSocketConfig {
    let largest = Some(ORDINARY_PACKET.into());
    WebSocketConfig::default()
        .read_buffer_size(16 << 10)
        .write_buffer_size(32 << 10)
        .max_write_buffer_size(64 << 10)
        .max_message_size(largest)
        .max_frame_size(largest)
}

/// Gives the far end's address.
fn prepare(tcp: &TcpStream) -> io::Result<SocketAddr> {
    tcp.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    drop(socket2::SockRef::from(tcp).set_tcp_notsent_lowat(UNSENT_BYTES));
    tcp.peer_addr()
}

/// Until the WebSocket ends, and then says why.
async fn carry(socket: WebSocket, mut to_write: mpsc::Receiver<Bytes>, read: mpsc::Sender<Bytes>) -> String {
    let (mut sink, mut stream) = socket.split();
    let writing = async {
        let mut packets = Vec::new();
        while to_write.recv_many(&mut packets, 32).await > 0 {
            for packet in packets.drain(..) {
                sink.feed(Message::Binary(packet)).await?;
            }
            sink.flush().await?;
        }
        Ok::<_, Error>(())
    };
    let reading = async {
        while let Some(message) = stream.next().await {
            if let Message::Binary(packet) = message? {
                drop(read.send(packet).await);
            }
        }
        Ok(())
    };
    let ended = tokio::select! { ended = writing => ended, ended = reading => ended };
    match ended {
        Ok(()) | Err(Error::Protocol(_)) => "the WebSocket was closed".into(),
        Err(error) => format!("the WebSocket has failed: {error}"),
    }
}

/// What quinn takes for a socket.
#[derive(Debug)]
struct Packets {
    peer: SocketAddr,
    outgoing: mpsc::Sender<Bytes>,
    incoming: Mutex<mpsc::Receiver<Bytes>>,
}

impl AsyncUdpSocket for Packets {
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        drop(self.outgoing.try_send(Bytes::copy_from_slice(transmit.contents)));
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // quinn would log an error, so the end of a WebSocket closes the endpoint instead.
        let Some(packet) = ready!(lock(&self.incoming).poll_recv(cx)) else { return Poll::Pending };
        let len = packet.len().min(buffers[0].len());
        buffers[0][..len].copy_from_slice(&packet[..len]);
        metas[0] = RecvMeta { addr: self.peer, len, stride: len, ecn: None, dst_ip: None };
        Poll::Ready(Ok(1))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    /// Only its family matters.
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }

    fn may_fragment(&self) -> bool {
        false
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
