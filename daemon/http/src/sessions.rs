//! The routes that look after MQTT sessions. They show every client's filters, so they are for tokens that cover every queue.

use onceq_access::Right;
use onceq_api as api;
use onceq_engine::{Answer, Request};

use super::{HttpRequest, Result, ask, audit::Audit, response};

/// List MQTT sessions
#[utoipa::path(get, path = "/v1/sessions", tag = "mqtt", operation_id = "sessions",
    params(("max" = Option<u64>, Query, minimum = 1, maximum = 10_000, description = "100 by default"),
        ("after" = Option<String>, Query, description = "The `next` of the page before"),
        ("containing" = Option<String>, Query, description = "Only those whose client id has this in it")),
    responses((status = 200, description = "By client id", body = api::Sessions)))]
pub(super) async fn list(mut request: HttpRequest) -> Result {
    request.require_on_all(Right::Read)?;
    let parameters = request.parameters(&["max", "after", "containing"])?;
    let command = Request::Sessions {
        after: parameters.get("after")?,
        containing: parameters.get("containing")?.unwrap_or_default(),
        max: parameters.max(100)? as usize,
    };
    let page = ask!(request, command, Answer::Sessions(page) => page)?;
    response::counted_json(&page, request.response_memory)
}

/// Delete an MQTT session
///
/// Its client is disconnected, and its subscriptions and backlog go.
#[utoipa::path(delete, path = "/v1/sessions/{client_id}", tag = "mqtt", operation_id = "delete_session",
    params(("client_id" = String, Path, example = "sensor-7")),
    responses((status = 200, description = "The session as it was", body = api::Session)))]
pub(super) async fn delete(mut request: HttpRequest) -> Result {
    request.require_full_admin()?;
    request.parameters(&[])?;
    let client_id: String = request.path("client_id")?;
    let audit = Audit::begin(&request, "delete_session", &client_id);
    response::json(
        &audit.end(
            ask!(request, Request::DeleteSession(client_id), Answer::SessionDeleted(session) => session),
        )?,
    )
}
