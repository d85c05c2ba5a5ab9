//! The routes that make, list and revoke tickets.

use std::time::Duration;

use onceq_access::Right;
use onceq_api::{self as api, Name, units::rfc3339};
use onceq_common::{build, millis};
use onceq_engine::{Answer, Invite, Request};
use onceq_peer::Ticket;

use super::{
    HttpRequest, Result, ask,
    audit::Audit,
    invalid,
    peers::{dial_addresses, rights},
    request::duration,
    response,
};

const DEFAULT_TTL: Duration = Duration::from_secs(3600);
const LONGEST_TTL: Duration = Duration::from_secs(90 * 24 * 3600);
const MOST_USES: u64 = 10_000;

/// Invite a peer, or many
///
/// A ticket for a name can be used once. If that name is a peer already, it replaces that peer's key. A ticket for a
/// pattern enrols up to `uses` nodes, each under its own name, and replaces none.
#[utoipa::path(post, path = "/v1/invites", tag = "admin",
    request_body = api::Invite,
    responses((status = 200, description = "The ticket", body = api::Invitation)))]
pub(super) async fn invite(mut request: HttpRequest) -> Result {
    request.require_full_admin()?;
    let asked: api::Invite = request.json()?;
    let ttl = asked.ttl.as_ref().map_or(Ok(DEFAULT_TTL), |ttl| duration("ttl", ttl, LONGEST_TTL))?;
    if ttl < Duration::from_millis(1) {
        return Err(invalid("`ttl` must be at least 1ms"));
    }
    let name = name_or_pattern(&asked.name)?;
    let (single, uses) = (name.parse::<Name>().ok(), asked.uses.unwrap_or(1));
    if !(1..=MOST_USES).contains(&uses) {
        return Err(invalid(format!("`uses` must be from 1 to {MOST_USES}")));
    }
    if single.is_some() && uses > 1 {
        return Err(invalid(format!(
            "a ticket with several `uses` needs a pattern as its name, such as `{name}-*`"
        )));
    }
    let (chosen, (udp, tcp)) =
        (asked.address.as_deref().map(dial_addresses).transpose()?, request.app.fronts.link_addresses());
    let (are_chosen, addresses) = (chosen.is_some(), Ticket::addresses(chosen, udp, tcp));
    let unavailable = |why: String| api::Problem::new(api::Code::Unavailable, why);
    let secret = onceq_common::random_bytes().map_err(|error| unavailable(error.to_string()))?;
    let own = request.app.engine.introduction().ok_or_else(|| unavailable("the store is not open".into()))?;
    let rights = rights(asked.queues.clone(), asked.forward.clone(), asked.topics.clone())?;
    let audit = Audit::begin(&request, "make_ticket", &name).with_fields(&asked);
    let invite = Invite { digest: Ticket::digest(&secret), name, uses, rights, ttl };
    audit.end(ask!(request, Request::Invite(invite), Answer::Done => ()))?;
    let (key, wants_name) = (request.app.key.to_string(), single.is_none());
    let ticket = Ticket { name: own.name, key, secret, addresses, are_chosen, wants_name };
    let peers = request.app.engine.roster().borrow().peers.clone();
    response::json(&build!(api::Invitation {
        ticket: ticket.to_string(),
        addresses: ticket.addresses,
        replaces_peer: single.is_some_and(|name| peers.contains_key(&name)),
        expires_at: time_after(ttl),
    }))
}

/// List open tickets
///
/// The node keeps no secret of a ticket, so none can be shown again.
#[utoipa::path(get, path = "/v1/invites", tag = "admin", operation_id = "invites",
    responses((status = 200, description = "By name", body = api::OpenInvites)))]
pub(super) async fn list(mut request: HttpRequest) -> Result {
    request.require_on_all(Right::Read)?;
    request.parameters(&[])?;
    let mut invites = ask!(request, Request::Invites, Answer::Invites(invites) => invites)?;
    for invite in &mut invites {
        invite.expires_at = time_after(Duration::from_secs_f64(invite.expires_in_seconds));
    }
    response::json(&build!(api::OpenInvites { invites: invites }))
}

/// Revoke tickets
///
/// All the open tickets that have this name or pattern. The nodes that have joined stay peers.
#[utoipa::path(delete, path = "/v1/invites/{name}", tag = "admin", operation_id = "revoke_invites",
    params(("name" = String, Path, example = "shop-*")),
    responses((status = 200, description = "They no longer work", body = api::Revoked)))]
pub(super) async fn revoke(mut request: HttpRequest) -> Result {
    request.require_full_admin()?;
    request.parameters(&[])?;
    let name = name_or_pattern(&request.path::<String>("name")?)?;
    let audit = Audit::begin(&request, "revoke_tickets", &name);
    let revoked = audit.end(ask!(request, Request::RevokeInvites(name), Answer::Revoked(count) => count))?;
    response::json(&build!(api::Revoked { revoked: revoked }))
}

fn name_or_pattern(text: &str) -> Result<String> {
    api::name_or_pattern(text).map_err(|error| invalid(format!("name: {error}")))
}

fn time_after(duration: Duration) -> String {
    rfc3339(onceq_common::wall_millis() + millis(duration)).to_string()
}
