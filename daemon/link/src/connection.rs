//! One QUIC connection, over UDP or a WebSocket, from its handshake to why it ended.

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use onceq_api::Transport;
use onceq_peer::PublicKey;
use quinn::{ConnectionError, Endpoint, Incoming};
use tokio::time::timeout;

use super::{
    congestion::Congestion,
    quic::{Callee, Quic},
    tls,
    tunnel::Tunnel,
    udp::Port,
};

#[derive(Clone)]
pub(super) enum Carrier {
    Udp(Arc<Port>),
    WebSocket(Arc<Tunnel>),
}

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) quic: quinn::Connection,
    pub(super) congestion: Arc<Congestion>,
    pub(super) carrier: Carrier,
    /// Set when the engine has long had no answer on it.
    pub(super) is_unanswered: Arc<AtomicBool>,
}

/// The failures of a dial that its caller treats apart.
#[derive(Debug, thiserror::Error)]
pub(super) enum DialError {
    #[error("no answer; is the node running, and is its UDP port open?")]
    NoAnswer,
    /// It failed before any handshake, and so has cost next to nothing.
    #[error("{0}")]
    Unreachable(String),
    #[error("the handshake gets no answer")]
    Silence,
    #[error("another node is there")]
    Impostor(PublicKey),
}

impl Carrier {
    pub(super) fn transport(&self) -> Transport {
        match self {
            Self::Udp(_) => Transport::Udp,
            Self::WebSocket(_) => Transport::WebSocket,
        }
    }

    pub(super) fn endpoint(&self) -> &Endpoint {
        match self {
            Self::Udp(port) => &port.endpoint,
            Self::WebSocket(tunnel) => &tunnel.endpoint,
        }
    }

    /// QUIC swallows errors of sending, so it gives up after `patience` with no sign of a node.
    pub(super) async fn dial(
        self,
        quic: &Quic,
        to: SocketAddr,
        callee: Callee,
        patience: Duration,
    ) -> anyhow::Result<Connection> {
        let impostor = Arc::new(OnceLock::new());
        let (config, congestion) = quic.client(self.transport(), to, callee, impostor.clone())?;
        let mut connecting = self.endpoint().connect_with(config, to, tls::SERVER_NAME)?;
        let first_sign = async { connecting.handshake_data().await.map(drop) };
        let connected = match timeout(patience, first_sign).await.or(Err(DialError::Silence))? {
            Ok(()) => timeout(quic.link.idle_timeout, connecting).await.or(Err(DialError::Silence))?,
            Err(error) => Err(error),
        };
        match (connected, impostor.get()) {
            (Ok(quic), _) => {
                Ok(Connection { quic, congestion, carrier: self, is_unanswered: Arc::default() })
            }
            (Err(_), Some(key)) => Err(DialError::Impostor(*key).into()),
            (Err(error), None) => Err(anyhow::Error::msg(self.explain(&error))),
        }
    }

    pub(super) async fn accept(self, quic: &Quic, incoming: Incoming) -> Result<Connection, ConnectionError> {
        let (config, congestion) = quic.server(self.transport(), incoming.remote_address());
        Ok(Connection {
            quic: incoming.accept_with(config)?.await?,
            congestion,
            carrier: self,
            is_unanswered: Arc::default(),
        })
    }

    /// Why a connection ended, for an operator.
    fn explain(&self, error: &ConnectionError) -> String {
        let why = match error {
            _ if tls::is_distrusted(error) => {
                "it does not trust this node's key; add this node there with `onceq peer add`, or join it with a ticket".into()
            }
            ConnectionError::ApplicationClosed(close) => {
                format!("the peer closed the link: {}", String::from_utf8_lossy(&close.reason))
            }
            ConnectionError::TimedOut => "the peer fell silent".into(),
            ConnectionError::Reset => "the peer has restarted, or has dropped the link".into(),
            ConnectionError::LocallyClosed => match self {
                Self::WebSocket(tunnel) if let Some(why) = tunnel.why_ended() => why.into(),
                _ => "this node closed the link".into(),
            },
            other => other.to_string(),
        };
        onceq_common::text::printable(&why).chars().take(300).collect()
    }
}

impl Connection {
    pub(super) fn is(&self, other: &Self) -> bool {
        self.quic.stable_id() == other.quic.stable_id()
    }

    /// Closing twice would hide why it first ended.
    pub(super) fn close(&self, why: &str) {
        if self.quic.close_reason().is_none() {
            self.quic.close(0u8.into(), why.as_bytes());
        }
    }

    /// Closes it because of `error`, and says why it ended, which may be an earlier cause.
    pub(super) fn end(&self, error: &anyhow::Error) -> String {
        match self.quic.close_reason() {
            Some(reason) => self.carrier.explain(&reason),
            None => {
                let why = onceq_common::text::printable(&format!("{error:#}")).into_owned();
                self.close(&why);
                why
            }
        }
    }
}
