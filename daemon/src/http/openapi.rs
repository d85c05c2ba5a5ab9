//! The OpenAPI document, generated from the handlers and the API's types.

use utoipa::{
    OpenApi,
    openapi::{ContentBuilder, Ref, ResponseBuilder},
};

use super::{Result, consume, inspect, produce, response};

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
        produce::end_producer,
        produce::receipt,
        consume::receive,
        consume::ack,
        consume::nack,
        consume::extend,
        inspect::queues,
        inspect::queue,
        inspect::peers,
        inspect::peer,
        inspect::node,
        inspect::healthz,
        inspect::readyz,
        inspect::metrics,
    )
)]
struct Api;

pub(super) async fn document() -> Result {
    let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let problem =
        ResponseBuilder::new().description("An error").content("application/problem+json", content).build();
    let mut document = Api::openapi();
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
