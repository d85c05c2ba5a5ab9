//! TLS for `wss://`, with the system's certificates. The link's own keys do not depend on it.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use onceq_peer::HostPort;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

use super::Stream;

pub(super) async fn connect(stream: Box<dyn Stream>, server: &HostPort) -> Result<Box<dyn Stream>> {
    let connector = TlsConnector::from(Arc::new(onceq_tls::system()));
    match connector.connect(ServerName::try_from(server.host())?, stream).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(match onceq_tls::Failure::find(&error) {
            Some(failure) => anyhow!("{failure}"),
            None => anyhow!("TLS has failed: {error}"),
        }),
    }
}
