//! Looking at a node.

use http::Method;
use onceq_api::{Address, Name, Node, Peer, Peers, Queue, Queues};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::{Client, Error, transport::Request};

impl Client {
    /// Succeeds if the node's process answers, whatever the state of its store.
    pub async fn ping(&self) -> Result<(), Error> {
        self.get("/healthz".into()).await.map(|IgnoredAny| ())
    }

    /// Succeeds if the node's store can commit.
    pub async fn ready(&self) -> Result<(), Error> {
        self.get("/readyz".into()).await.map(|IgnoredAny| ())
    }

    pub async fn node(&self) -> Result<Node, Error> {
        self.get("/v1/node".into()).await
    }

    /// Queues and outboxes, by address.
    pub async fn queues(&self) -> Result<Vec<Queue>, Error> {
        self.get("/v1/queues".into()).await.map(|Queues { queues, .. }| queues)
    }

    pub async fn queue(&self, address: &Address) -> Result<Queue, Error> {
        self.get(format!("/v1/queues/{address}")).await
    }

    pub async fn peers(&self) -> Result<Vec<Peer>, Error> {
        self.get("/v1/peers".into()).await.map(|Peers { peers, .. }| peers)
    }

    pub async fn peer(&self, name: &Name) -> Result<Peer, Error> {
        self.get(format!("/v1/peers/{name}")).await
    }

    async fn get<T: DeserializeOwned>(&self, path: String) -> Result<T, Error> {
        self.transport.call(&Request::new(Method::GET, path)).await
    }
}
