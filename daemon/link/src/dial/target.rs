//! Getting a connection to one address.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail};
use onceq_peer::DialAddress;

use super::prober::{Found, Knowledge, Prober};
use crate::{
    ProxySetting,
    connection::{Carrier, Connection, DialError},
    probe::DROPS_LARGE_PACKETS,
    quic::{BLIND_PATIENCE, Callee, Quic},
    tls,
    tunnel::Connector,
    udp::Ports,
    wire::Format,
};

pub(crate) enum Target {
    Udp(Prober),
    WebSocket(Connector),
}

fn unreachable(error: anyhow::Error) -> anyhow::Error {
    if error.is::<DialError>() { error } else { DialError::Unreachable(format!("{error:#}")).into() }
}

impl Target {
    pub(crate) fn new(address: DialAddress, proxy: &ProxySetting) -> Self {
        match address {
            DialAddress::Udp(server) => Self::Udp(Prober::new(server)),
            DialAddress::WebSocket(url) => Self::WebSocket(Connector::new(url, proxy)),
        }
    }

    /// For when a connection is wanted again, after a time when it was not.
    pub(super) fn start_afresh(&mut self) {
        match self {
            Self::Udp(prober) => prober.start_afresh(),
            Self::WebSocket(connector) => connector.resolver.expire(),
        }
    }

    /// One attempt, of a few seconds. Over UDP it probes, with pauses that grow to `pause`.
    pub(crate) async fn connect(
        &mut self,
        quic: &Quic,
        ports: &Ports,
        callee: Callee,
        pause: Duration,
    ) -> Result<Connection> {
        let patience = quic.link.idle_timeout * 2 / 5;
        let prober = match self {
            Self::Udp(prober) => prober,
            Self::WebSocket(connector) => {
                let tcp = connector.connect(patience).await.map_err(unreachable)?;
                let tunnel = Arc::new(connector.open(quic, tcp, 3 * patience).await?);
                return Carrier::WebSocket(tunnel.clone())
                    .dial(quic, tunnel.peer, callee, 2 * patience)
                    .await;
            }
        };
        let Found { port, to, is_unheard } = prober.find(ports, pause).await.map_err(unreachable)?;
        let patience = if is_unheard { BLIND_PATIENCE } else { patience };
        match Carrier::Udp(port).dial(quic, to, Callee { is_unheard, ..callee }, patience).await {
            Ok(connection) => {
                prober.knowledge = match tls::format(&connection.quic) {
                    Format::Fixed => Knowledge::EarlierRelease,
                    Format::Compact if is_unheard => Knowledge::Nothing,
                    Format::Compact => Knowledge::AnswersProbes,
                };
                Ok(connection)
            }
            Err(error) if !matches!(error.downcast_ref(), Some(DialError::Silence)) => Err(error),
            Err(_) if is_unheard => Err(DialError::NoAnswer.into()),
            Err(_) => {
                prober.knowledge = Knowledge::DropsLargePackets;
                bail!(DROPS_LARGE_PACKETS)
            }
        }
    }
}
