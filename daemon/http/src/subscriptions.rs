//! The routes that look after subscriptions. One can lead any topic to any address, so they are for tokens that
//! cover every queue.

use onceq_access::Right;
use onceq_api::{self as api, Name};
use onceq_engine::{Answer, Request, Subscription};

use super::{HttpRequest, Result, ask, audit::Audit, invalid, response};

/// List subscriptions
#[utoipa::path(get, path = "/v1/subscriptions", tag = "publish", operation_id = "subscriptions",
    params(("max" = Option<u64>, Query, minimum = 1, maximum = 10_000, description = "1,000 by default"),
        ("after" = Option<String>, Query, description = "The `next` of the page before")),
    responses((status = 200, description = "By name", body = api::Subscriptions)))]
pub(super) async fn list(mut request: HttpRequest) -> Result {
    request.require_on_all(Right::Read)?;
    let parameters = request.parameters(&["max", "after"])?;
    let command =
        Request::Subscriptions { after: parameters.get("after")?, max: parameters.max(1000)? as usize };
    let page = ask!(request, command, Answer::Subscriptions(page) => page)?;
    response::counted_json(&page, request.response_memory)
}

/// Show a subscription
#[utoipa::path(get, path = "/v1/subscriptions/{name}", tag = "publish", operation_id = "subscription",
    params(("name" = String, Path, example = "billing")),
    responses((status = 200, description = "The subscription", body = api::Subscription)))]
pub(super) async fn show(mut request: HttpRequest) -> Result {
    request.require_on_all(Right::Read)?;
    request.parameters(&[])?;
    let command = Request::Subscription(request.path("name")?);
    response::json(&ask!(request, command, Answer::Subscription(subscription) => subscription)?)
}

/// Make or replace a subscription
///
/// It is kept in the store, and counts until the configuration changes the section of that name.
#[utoipa::path(put, path = "/v1/subscriptions/{name}", tag = "publish", operation_id = "put_subscription",
    params(("name" = String, Path, example = "billing")),
    request_body = api::SubscriptionChange,
    responses((status = 200, description = "The subscription as it now is", body = api::Subscription)))]
pub(super) async fn put(request: HttpRequest) -> Result {
    request.require_full_admin()?;
    let change: api::SubscriptionChange = request.json()?;
    let parsed = Subscription::parse(&change.topic, &change.to);
    set(request, Some(parsed.map_err(|(field, why)| invalid(format!("{field}: {why}")))?)).await
}

/// Delete a subscription
///
/// The copies that it has made stay where they are.
#[utoipa::path(delete, path = "/v1/subscriptions/{name}", tag = "publish", operation_id = "delete_subscription",
    params(("name" = String, Path, example = "billing")),
    responses((status = 200, description = "The subscription as it was", body = api::Subscription)))]
pub(super) async fn delete(request: HttpRequest) -> Result {
    request.require_full_admin()?;
    request.parameters(&[])?;
    set(request, None).await
}

async fn set(mut request: HttpRequest, subscription: Option<Subscription>) -> Result {
    let name: Name = request.path("name")?;
    let audit = match &subscription {
        Some(subscription) => {
            let (filter, to) = (&subscription.filter, subscription.addresses());
            Audit::begin(&request, "set_subscription", &name)
                .with(format_args!("topic={filter} to={}", to.join(",")))
        }
        None => Audit::begin(&request, "delete_subscription", &name),
    };
    let command = Request::SetSubscription(name, subscription);
    response::json(&audit.end(ask!(request, command, Answer::Subscription(subscription) => subscription))?)
}
