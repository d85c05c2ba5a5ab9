//! Presenting a ticket, and answering one.
//!
//! The joiner dials with the key from the ticket pinned, and sends the secret. The handshake has proved
//! its own key, which is what the other node then trusts. The answer is `yes`, or says why not.

use std::{sync::Arc, time::Duration};

use anyhow::anyhow;
use futures_util::future::select_ok;
use onceq_api::{Code, Problem};
use quinn::Connection;
use tokio::time::{sleep, timeout};
use tracing::{debug, info};

use super::{
    Links, Shared, Ticket,
    dial::{MAX_ADDRESSES, Resolver, STAGGER},
    tls::{self, Purpose},
    wire,
};
use crate::{config::DialAddress, engine::Request, identity::PublicKey, text::printable};

const PATIENCE: Duration = Duration::from_secs(10);
/// The most bytes of a secret or an answer.
const MAX_BYTES: usize = 1024;
const YES: &[u8] = b"yes";

impl Links {
    /// Has the node that made `ticket` trust this one, and returns the address at which it answered.
    pub(crate) async fn join(&self, ticket: &Ticket, key: PublicKey) -> Result<DialAddress, Problem> {
        let addresses: Vec<DialAddress> =
            ticket.addresses.iter().take(MAX_ADDRESSES).filter_map(|text| text.parse().ok()).collect();
        let unreachable = |why: String| {
            let tried = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
            let detail = format!(
                "cannot reach {} at {tried} ({why}); open its UDP port, or give another address",
                ticket.name
            );
            Problem::new(Code::Unreachable, detail)
        };
        if addresses.is_empty() {
            return Err(Problem::new(Code::Invalid, "the ticket has no address; give one as `address`"));
        }
        let attempts = (0..).zip(&addresses).map(|(nth, address)| {
            Box::pin(async move {
                sleep(STAGGER * nth).await;
                self.reach(address, key).await.map(|connection| (address, connection))
            })
        });
        let connected =
            timeout(PATIENCE, select_ok(attempts)).await.map_err(|_| unreachable("no answer".into()))?;
        let (address, connection) = connected.map_err(|error| unreachable(error.to_string()))?.0;
        let answer = timeout(PATIENCE, present(&connection, &ticket.secret))
            .await
            .unwrap_or_else(|_| Err(anyhow!("no answer")));
        let is_distrusted = connection.close_reason().as_ref().is_some_and(tls::is_distrusted);
        wire::close(&connection, "");
        let refusal = match answer {
            Ok(answer) if answer == YES => return Ok(address.clone()),
            Ok(answer) => printable(&String::from_utf8_lossy(&answer)).into_owned(),
            Err(_) if is_distrusted => {
                "the ticket has expired; make a new one with `onceq peer invite`".into()
            }
            Err(error) => return Err(unreachable(error.to_string())),
        };
        Err(Problem::new(Code::Forbidden, format!("{} refuses: {refusal}", ticket.name)))
    }

    async fn reach(&self, address: &DialAddress, key: PublicKey) -> anyhow::Result<Connection> {
        let dial = |to| {
            Box::pin(async move {
                let connected = self.0.endpoints.connect(to, key, Purpose::Join, Arc::default())?.await;
                connected.map_err(|error| match tls::is_distrust(&error) {
                    true => anyhow!("another node is there"),
                    false => anyhow!(wire::explain(&error)),
                })
            })
        };
        Ok(select_ok(Resolver::new(address.clone()).resolve().await?.into_iter().map(dial)).await?.0)
    }
}

async fn present(connection: &Connection, secret: &[u8]) -> anyhow::Result<Vec<u8>> {
    let (mut send, mut receive) = connection.open_bi().await?;
    send.write_all(secret).await?;
    send.finish()?;
    Ok(receive.read_to_end(MAX_BYTES).await?)
}

pub(super) async fn answer(shared: &Arc<Shared>, connection: &Connection) {
    let exchange = async {
        let key = tls::proven_key(connection).ok_or_else(|| anyhow!("it has no key"))?;
        let (mut send, mut receive) = connection.accept_bi().await?;
        let digest = Ticket::digest(&receive.read_to_end(MAX_BYTES).await?);
        match shared.engine.ask(Request::Redeem { digest, key: key.to_string() }, None).await {
            Ok(_) => {
                shared.sync_roster();
                let peer = shared.roster.by_key(key).map(|member| tracing::field::display(member.name()));
                info!(peer, %key, from = %connection.remote_address(), "a node has joined with a ticket");
                send.write_all(YES).await?;
            }
            Err(problem) => {
                shared.roster.report_stranger(connection.remote_address(), Some(key));
                send.write_all(problem.detail.as_bytes()).await?;
            }
        }
        send.finish()?;
        connection.closed().await;
        Ok::<_, anyhow::Error>(())
    };
    if let Ok(Err(error)) = timeout(PATIENCE, exchange).await {
        debug!(%error, "a join has failed");
    }
    wire::close(connection, "");
}
