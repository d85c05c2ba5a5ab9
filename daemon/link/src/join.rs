//! Presenting a ticket, and answering one.
//!
//! The joiner dials with the key from the ticket pinned, and sends the secret, and then its name if the ticket
//! is for many. The handshake has proved
//! its own key, which is what the other node then trusts. The answer is `yes`, or says why not.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::anyhow;
use futures_util::future::select_ok;
use onceq_api::{Code, Name, Problem};
use onceq_common::{lock, text::printable};
use onceq_engine::Request;
use onceq_peer::{DialAddress, DialAddresses, PublicKey, Ticket};
use tokio::time::{sleep, timeout};
use tracing::{debug, info};

use super::{
    connection::{Connection, DialError},
    dial::{Target, head_start},
    quic::Callee,
    shared::Shared,
    tls::{self, Purpose},
};

/// Between probes. Someone is waiting, and not for long.
const PAUSE: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(10);
/// The most bytes of a request or an answer.
const MAX_BYTES: usize = 1024;
const YES: &[u8] = b"yes";

/// Has the node that made `ticket` trust this one, and returns the addresses at which to dial it.
pub(crate) async fn ask(shared: &Shared, ticket: &Ticket, key: PublicKey) -> Result<DialAddresses, Problem> {
    let mut addresses = Vec::<DialAddress>::new();
    for address in ticket.addresses.iter().take(DialAddresses::MOST).filter_map(|text| text.parse().ok()) {
        addresses.extend((!addresses.contains(&address)).then_some(address));
    }
    if addresses.is_empty() {
        return Err(Problem::new(Code::Invalid, "the ticket has no address; give one as `address`"));
    }
    let unreachable = |tried: String| {
        let detail =
            format!("cannot reach {} at {tried}; open its port, or give another address", ticket.name);
        Problem::new(Code::Unreachable, printable(&detail))
    };
    let failures = Mutex::new(vec!["no answer".to_owned(); addresses.len()]);
    let attempts = addresses.iter().enumerate().map(|(rank, address)| {
        let failures = &failures;
        Box::pin(async move {
            sleep(head_start(rank, address)).await;
            let reached = reach(shared, address, key).await.map(|connection| (address.clone(), connection));
            reached.map_err(|error| lock(failures)[rank] = format!("{error:#}"))
        })
    });
    let reached = timeout(PATIENCE, select_ok(attempts)).await.ok().and_then(|first| Some(first.ok()?.0));
    let Some((address, connection)) = reached else {
        let each =
            addresses.iter().zip(lock(&failures).clone()).map(|(address, why)| format!("{address} ({why})"));
        return Err(unreachable(each.collect::<Vec<_>>().join(", ")));
    };
    let own = shared.engine.introduction().filter(|_| ticket.wants_name);
    let request = [&ticket.secret[..], own.as_ref().map_or("", |own| own.name.as_str()).as_bytes()].concat();
    let answer =
        timeout(PATIENCE, present(&connection, &request)).await.unwrap_or_else(|_| Err(anyhow!("no answer")));
    let is_distrusted = connection.quic.close_reason().as_ref().is_some_and(tls::is_distrusted);
    connection.close("");
    let refusal = match answer {
        Ok(answer) if answer == YES => return Ok(ticket.worth_keeping(addresses, &address)),
        Ok(answer) => printable(&String::from_utf8_lossy(&answer)).into_owned(),
        Err(_) if is_distrusted => "the ticket has expired; make a new one with `onceq peer invite`".into(),
        Err(error) => return Err(unreachable(format!("{address} ({error})"))),
    };
    Err(Problem::new(Code::Forbidden, format!("{} refuses: {refusal}", ticket.name)))
}

async fn reach(shared: &Shared, address: &DialAddress, key: PublicKey) -> anyhow::Result<Connection> {
    let Shared { quic, ports, .. } = shared;
    let mut target = Target::new(address.clone(), &quic.link.proxy);
    loop {
        match target.connect(quic, ports, Callee::new(key, Purpose::Join), PAUSE).await {
            Err(error) if matches!(error.downcast_ref(), Some(DialError::NoAnswer)) => {}
            connected => return connected,
        }
    }
}

async fn present(connection: &Connection, request: &[u8]) -> anyhow::Result<Vec<u8>> {
    let (mut send, mut receive) = connection.quic.open_bi().await?;
    send.write_all(request).await?;
    send.finish()?;
    Ok(receive.read_to_end(MAX_BYTES).await?)
}

pub(super) async fn answer(shared: &Arc<Shared>, connection: &Connection) {
    let exchange = async {
        let key = tls::proven_key(&connection.quic).ok_or_else(|| anyhow!("it has no key"))?;
        let (mut send, mut receive) = connection.quic.accept_bi().await?;
        let request = receive.read_to_end(MAX_BYTES).await?;
        let (secret, name) = request.split_at(Ticket::SECRET_BYTES.min(request.len()));
        let (digest, name) =
            (Ticket::digest(secret), str::from_utf8(name).ok().and_then(|name| name.parse::<Name>().ok()));
        match shared
            .engine
            .ask(Request::Redeem { digest, key: key.to_string(), name: name.clone() }, None)
            .await
        {
            Ok(_) => {
                shared.roster.sync();
                let peer = shared.roster.by_key(key).map(|member| tracing::field::display(member.name()));
                info!(peer, %key, from = %connection.quic.remote_address(), "a node has joined with a ticket");
                send.write_all(YES).await?;
            }
            Err(problem) => {
                let from = connection.quic.remote_address();
                shared.roster.report_refused_join(from, key, name.as_ref(), &problem.detail);
                send.write_all(problem.detail.as_bytes()).await?;
            }
        }
        send.finish()?;
        connection.quic.closed().await;
        Ok::<_, anyhow::Error>(())
    };
    if let Ok(Err(error)) = timeout(PATIENCE, exchange).await {
        debug!(%error, "a join has failed");
    }
    connection.close("");
}
