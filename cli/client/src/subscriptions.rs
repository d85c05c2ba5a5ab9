//! Looking after subscriptions.

use http::Method;
use onceq_api::{Address, Name, Subscription, SubscriptionChange, Subscriptions, TopicFilter};

use crate::{Client, Error, transport::Request};

impl Client {
    /// Makes or replaces a subscription: from now on, what is published under `topics` is copied to each of `to`.
    pub async fn set_subscription(
        &self,
        name: &Name,
        topics: &TopicFilter,
        to: &[Address],
    ) -> Result<Subscription, Error> {
        let mut change = SubscriptionChange::default();
        (change.topic, change.to) = (topics.to_string(), to.iter().map(Address::to_string).collect());
        self.transport.call(&request(Method::PUT, name).json(&change)?).await
    }

    /// Returns it as it was. The copies that it has made stay where they are.
    pub async fn delete_subscription(&self, name: &Name) -> Result<Subscription, Error> {
        self.transport.call(&request(Method::DELETE, name).job()).await
    }

    pub async fn subscription(&self, name: &Name) -> Result<Subscription, Error> {
        self.transport.call(&request(Method::GET, name)).await
    }

    /// All of them, by name.
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>, Error> {
        let (mut all, mut after) = (Vec::new(), String::new());
        loop {
            let request = Request::new(Method::GET, format!("/v1/subscriptions?max=10000{after}"));
            let page: Subscriptions = self.transport.call(&request).await?;
            all.extend(page.subscriptions);
            let Some(next) = page.next else { return Ok(all) };
            after = format!("&after={next}");
        }
    }
}

fn request(method: Method, name: &Name) -> Request {
    Request::new(method, format!("/v1/subscriptions/{name}"))
}
