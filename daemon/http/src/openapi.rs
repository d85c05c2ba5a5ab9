//! The OpenAPI document, generated from the handlers and the API's types.

use utoipa::{
    OpenApi,
    openapi::{
        ContentBuilder, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
    },
};

use super::{
    HttpRequest, Result, admin, backup, consume, inspect, invites, peers, produce, publish, receipts,
    response, services, sessions, subscriptions,
};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "onceq",
        description = "A message queue that delivers between nodes exactly once and in order."
    ),
    components(schemas(onceq_api::Problem, onceq_api::Until)),
    paths(
        produce::send,
        produce::batch,
        produce::producer_status,
        produce::end_producer,
        publish::publish,
        publish::batch,
        publish::producer_status,
        publish::end_producer,
        subscriptions::list,
        subscriptions::show,
        subscriptions::put,
        subscriptions::delete,
        sessions::list,
        sessions::delete,
        receipts::receipt,
        receipts::by_key,
        publish::by_key,
        consume::receive,
        consume::ack,
        consume::nack,
        consume::extend,
        services::place,
        services::next,
        services::reply,
        services::fail,
        admin::peek,
        admin::purge,
        admin::dead,
        admin::purge_dead,
        admin::redrive,
        admin::configure,
        admin::delete,
        peers::put,
        peers::remove,
        invites::invite,
        invites::list,
        invites::revoke,
        peers::join,
        backup::backup,
        inspect::queues,
        inspect::queue,
        inspect::peers,
        inspect::peer,
        inspect::node,
        inspect::overview,
        inspect::healthz,
        inspect::readyz,
        inspect::metrics,
    )
)]
struct Api;

pub(super) async fn document(_: HttpRequest) -> Result {
    let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let problem =
        ResponseBuilder::new().description("An error").content("application/problem+json", content).build();
    let mut document = Api::openapi();
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    // Only a node that has tokens asks for one.
    document.security =
        Some(vec![SecurityRequirement::default(), SecurityRequirement::new("token", [""; 0])]);
    for path in document.paths.paths.values_mut() {
        for operation in [&mut path.get, &mut path.post, &mut path.put, &mut path.patch, &mut path.delete]
            .into_iter()
            .flatten()
        {
            operation.responses.responses.insert("default".into(), problem.clone().into());
        }
    }
    response::json(&document)
}
