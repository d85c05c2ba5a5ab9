//! Looking after MQTT sessions.

use http::Method;
use onceq_api::{Session, Sessions};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{Client, Error, transport::Request};

impl Client {
    /// Up to `max` MQTT sessions, by client id. `after` is the `next` of the page before.
    pub async fn sessions(&self, max: usize, after: Option<&str>) -> Result<Sessions, Error> {
        let query = form_urlencoded::Serializer::new(format!("max={max}"))
            .extend_pairs(after.map(|after| ("after", after)))
            .finish();
        self.transport.call(&Request::new(Method::GET, format!("/v1/sessions?{query}"))).await
    }

    /// Disconnects its client, and removes its subscriptions and backlog. Returns it as it was.
    pub async fn delete_session(&self, client_id: &str) -> Result<Session, Error> {
        let path = format!("/v1/sessions/{}", utf8_percent_encode(client_id, NON_ALPHANUMERIC));
        self.transport.call(&Request::new(Method::DELETE, path).job()).await
    }
}
