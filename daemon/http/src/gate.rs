//! Finds out what a request may do, before its body is read.

use std::sync::Arc;

use axum::http::{header, request::Parts, uri::Authority};
use onceq_access::Grant;
use onceq_api::{Code, Problem};
use onceq_driver::EngineHandle;

use crate::access::Access;

pub(super) fn admit(access: &Access, head: &Parts) -> Result<Arc<Grant>, Problem> {
    let path = head.uri.path();
    // Probes come from anywhere, and learn nothing.
    if path == "/healthz" || path == "/readyz" {
        return Ok(Grant::nothing().into());
    }
    if let Some(everything) = access.tokens.without_tokens() {
        return keep_out_web_pages(access, head).map(|()| everything);
    }
    let unauthorized = |why: &str| Problem::new(Code::Unauthorized, why);
    let Some(given) = head.headers.get(header::AUTHORIZATION) else {
        let needed = "this node needs a token: send `Authorization: Bearer ...`, or set ONCEQ_TOKEN";
        return if path.starts_with("/v1") { Err(unauthorized(needed)) } else { Ok(Grant::nothing().into()) };
    };
    let bearer = given
        .as_bytes()
        .split_at_checked("Bearer ".len())
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let (_, secret) =
        bearer.ok_or_else(|| unauthorized("the Authorization header must start with `Bearer `"))?;
    access
        .tokens
        .authenticate(secret.trim_ascii())
        .ok_or_else(|| unauthorized("the token is not one of this node's"))
}

/// A standby only says how it stands.
pub(super) fn refuse_on_standby(engine: &EngineHandle, route: &str) -> Result<(), Problem> {
    let is_work =
        || route == "/readyz" || (route.starts_with("/v1/") && !matches!(route, "/v1/node" | "/v1/status"));
    match (engine.is_standby() && is_work()).then(|| engine.failover()).flatten() {
        Some(status) => Err(status.refusal(route.ends_with("/call"))),
        None => Ok(()),
    }
}

/// With no token to ask for, any page in a browser on this machine could otherwise send and purge: by
/// a request to loopback, which shows in Origin, or by pointing its own name there, which shows in Host.
fn keep_out_web_pages(access: &Access, head: &Parts) -> Result<(), Problem> {
    let text = |name| head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let refuse = |why| Err(Problem::new(Code::Forbidden, format!("{why}, and this node has no tokens")));
    let host = head.uri.authority().map(|authority| authority.as_str().into()).or_else(|| text(header::HOST));
    if let Some(host) = &host
        && !host.parse::<Authority>().is_ok_and(|host| access.is_own_host(host.host()))
    {
        return refuse(format!("the Host {host:?} is not in http.hosts"));
    }
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .zip(host.as_ref())
            .is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host))
    };
    match text(header::ORIGIN) {
        Some(origin) if access.is_own_origin(&origin) => Ok(()),
        Some(origin) if !is_own(&origin) => Err(Problem::new(
            Code::Forbidden,
            format!(
                "the Origin {origin:?} is another site, and this node has no tokens; \
                 if that is this node's own console behind a proxy, add it to http.origins"
            ),
        )),
        // An image or a script is fetched with no Origin.
        None if head
            .headers
            .get("sec-fetch-site")
            .is_some_and(|site| site == "cross-site" || site == "same-site") =>
        {
            refuse("the request comes from another site".into())
        }
        _ => Ok(()),
    }
}
