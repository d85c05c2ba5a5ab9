//! The routes that change who the peers are.

use std::time::Duration;

use onceq_api::{self as api, Name, PeerState};
use onceq_engine::{Answer, PeerEdit, Request, Rights};
use onceq_peer::{
    DialAddresses, PublicKey, Ticket, forward_pattern, queue_pattern, rate_limit, topic_filter,
};
use tokio::time::{Instant, sleep};

use super::{HttpRequest, Result, ask, audit::Audit, inspect::find_peer, invalid, response};

/// How long a join waits to be able to answer that the link is up.
const LINK_PATIENCE: Duration = Duration::from_secs(5);

/// Add or change a peer
///
/// The change is kept in the store. Each field counts until the configuration changes it.
#[utoipa::path(put, path = "/v1/peers/{name}", tag = "admin",
    params(("name" = String, Path, example = "hq")),
    request_body = api::PeerChange,
    responses((status = 200, description = "The peer as it now is", body = api::Peer)))]
pub(super) async fn put(mut request: HttpRequest) -> Result {
    request.require_full_admin()?;
    let (name, change): (Name, api::PeerChange) = (request.path("name")?, request.json()?);
    let fields = change.clone();
    let edit = PeerEdit {
        key: change.key.map(|key| peer_key(&request, &key)).transpose()?.map(|key| key.to_string()),
        address: change
            .address
            .map(|address| address.map(|text| dial_addresses(&text).map(|list| list.to_string())).transpose())
            .transpose()?,
        rights: rights(change.queues, change.forward, change.topics)?,
        max_rate: change
            .max_rate
            .map(|rate| rate.as_deref().map_or(Ok(None), rate_limit))
            .transpose()
            .map_err(|why| invalid(format!("max_rate: {why}")))?,
    };
    let audit = Audit::begin(&request, "set_peer", &name).with_fields(&fields);
    audit.end(ask!(request, Request::SetPeer(name.clone(), edit), Answer::Done => ()))?;
    response::json(&find_peer(&mut request, &name).await?)
}

/// Remove a peer
///
/// Its link closes at once, and any unused ticket for its name is revoked, even if it has never joined.
/// Its outboxes stay, until it is added again or they are deleted.
#[utoipa::path(delete, path = "/v1/peers/{name}", tag = "admin",
    params(("name" = String, Path, example = "hq")),
    responses((status = 200, description = "It is no longer a peer", body = api::PeerRemoved)))]
pub(super) async fn remove(mut request: HttpRequest) -> Result {
    request.require_full_admin()?;
    request.parameters(&[])?;
    let name: Name = request.path("name")?;
    let audit = Audit::begin(&request, "remove_peer", &name);
    let removed =
        audit.end(ask!(request, Request::RemovePeer(name), Answer::PeerRemoved(removed) => removed))?;
    response::json(&removed)
}

/// Join the node that made a ticket
///
/// Each then has the other as a peer, and this node dials.
#[utoipa::path(post, path = "/v1/join", tag = "admin",
    request_body = api::Join,
    responses((status = 200, description = "The new peer", body = api::Peer)))]
pub(super) async fn join(mut request: HttpRequest) -> Result {
    request.require_full_admin()?;
    let join: api::Join = request.json()?;
    let mut ticket: Ticket = join.ticket.parse().map_err(invalid)?;
    if let Some(address) = join.address {
        ticket.addresses = dial_addresses(&address)?.0.iter().map(ToString::to_string).collect();
        ticket.are_chosen = true;
    }
    let key = peer_key(&request, &ticket.key)
        .map_err(|_| invalid("this node made the ticket; use it on the other one"))?;
    let rights = rights(join.queues, join.forward, join.topics)?;

    // Whatever could refuse the peer here is looked at before the ticket is spent.
    let peers = request.app.engine.roster().borrow().peers.clone();
    let known = peers.iter().find(|(_, trust)| trust.key == ticket.key).map(|(name, _)| name.clone());
    let name =
        join.name.as_deref().map(peer_name).transpose()?.or(known.clone()).unwrap_or(ticket.name.clone());
    let is_own = request.app.engine.introduction().is_some_and(|own| own.name == name);
    match known {
        Some(known) if known != name => {
            return Err(invalid(format!("that node is already the peer `{known}`")));
        }
        None if is_own || peers.contains_key(&name) => {
            let whose = if is_own { "this node's own name" } else { "a peer with another key" };
            return Err(invalid(format!(
                "`{name}` is {whose}; call the new peer something else, with `name` or --name"
            )));
        }
        _ => {}
    }
    let address = request.app.fronts.join(&ticket, key).await?;
    let edit = PeerEdit {
        key: Some(key.to_string()),
        address: Some(Some(address.to_string())),
        rights,
        max_rate: None,
    };
    let audit = Audit::begin(&request, "join", &name).with(format_args!("key={key} address={address}"));
    audit.end(ask!(request, Request::SetPeer(name.clone(), edit), Answer::Done => ()))?;
    let give_up = Instant::now() + LINK_PATIENCE;
    loop {
        let peer = find_peer(&mut request, &name).await?;
        if peer.state == PeerState::Up || Instant::now() >= give_up {
            return response::json(&peer);
        }
        sleep(Duration::from_millis(20)).await;
    }
}

fn peer_name(text: &str) -> Result<Name> {
    text.parse().map_err(|error| invalid(format!("name: {error}")))
}

fn peer_key(request: &HttpRequest, text: &str) -> Result<PublicKey> {
    match text.parse() {
        Ok(key) if key == request.app.key => {
            Err(invalid("key: this is this node's own key; use what `onceq key` prints on the peer"))
        }
        parsed => parsed.map_err(|why| invalid(format!("key: {why}"))),
    }
}

pub(super) fn dial_addresses(text: &str) -> Result<DialAddresses> {
    text.parse().map_err(|why| invalid(format!("address: {why}")))
}

pub(super) fn rights(
    queues: Option<Vec<String>>,
    forward: Option<Vec<String>>,
    topics: Option<Vec<String>>,
) -> Result<Rights> {
    let list = |field, texts: Option<Vec<String>>, parse: fn(&str) -> anyhow::Result<String>| {
        let read = |text: &String| parse(text).map_err(|why| invalid(format!("{field}: {why}")));
        texts.map(|texts| texts.iter().map(read).collect()).transpose()
    };
    Ok(Rights {
        queues: list("queues", queues, queue_pattern)?,
        forward: list("forward", forward, forward_pattern)?,
        topics: list("topics", topics, topic_filter)?,
    })
}
