//! Looking after queues, peers and the store.
//!
//! Purges, deletes and redrives are not repeated once they are in doubt, since a second would also
//! deal with messages that have come since the first.

use std::io::Write;

use http::Method;
use onceq_api::{
    Address, Invitation, Invite, Join, Name, OpenInvite, OpenInvites, Page, Peer, PeerChange, PeerRemoved,
    Purged, Queue, QueueChange, Redriven, Revoked,
};

use serde::de::DeserializeOwned;

use crate::{Client, Error, transport::Request};

impl Client {
    /// Changes the settings of a queue or outbox, making it if need be.
    pub async fn configure(&self, address: &Address, change: &QueueChange) -> Result<Queue, Error> {
        self.transport.call(&Request::new(Method::PATCH, format!("/v1/queues/{address}")).json(change)?).await
    }

    /// Up to `max` messages, without leasing them. `after` is the `next` of the page before.
    pub async fn peek(&self, address: &Address, max: usize, after: Option<&str>) -> Result<Page, Error> {
        self.page(format!("/v1/queues/{address}/messages"), max, after).await
    }

    /// Like [`Self::peek`], for the dead letters.
    pub async fn dead_letters(
        &self,
        address: &Address,
        max: usize,
        after: Option<&str>,
    ) -> Result<Page, Error> {
        self.page(format!("/v1/queues/{address}/dead"), max, after).await
    }

    async fn page(&self, path: String, max: usize, after: Option<&str>) -> Result<Page, Error> {
        let query = form_urlencoded::Serializer::new(format!("max={max}"))
            .extend_pairs(after.map(|after| ("after", after)))
            .finish();
        self.transport.call(&Request::new(Method::GET, format!("{path}?{query}"))).await
    }

    /// Removes every message, leased or not, and returns how many there were.
    pub async fn purge(&self, address: &Address) -> Result<u64, Error> {
        self.remove(format!("/v1/queues/{address}/messages")).await
    }

    pub async fn purge_dead_letters(&self, address: &Address) -> Result<u64, Error> {
        self.remove(format!("/v1/queues/{address}/dead")).await
    }

    /// Removes a queue or outbox with its messages, dead letters and settings.
    pub async fn delete_queue(&self, address: &Address) -> Result<u64, Error> {
        self.remove(format!("/v1/queues/{address}")).await
    }

    async fn remove(&self, path: String) -> Result<u64, Error> {
        self.transport
            .call(&Request::new(Method::DELETE, path).job())
            .await
            .map(|Purged { purged, .. }| purged)
    }

    /// Puts the dead letters at the back of their queue or outbox.
    pub async fn redrive(&self, address: &Address) -> Result<Redriven, Error> {
        self.transport
            .call(&Request::new(Method::POST, format!("/v1/queues/{address}/dead/redrive")).job())
            .await
    }

    /// Redrives only the dead letters that have these ids.
    pub async fn redrive_ids(&self, address: &Address, ids: &[String]) -> Result<Redriven, Error> {
        self.on_ids(Method::POST, address, "/redrive", ids).await
    }

    /// Removes only the dead letters that have these ids.
    pub async fn purge_dead_ids(&self, address: &Address, ids: &[String]) -> Result<Purged, Error> {
        self.on_ids(Method::DELETE, address, "", ids).await
    }

    async fn on_ids<T: DeserializeOwned>(
        &self,
        method: Method,
        address: &Address,
        verb: &str,
        ids: &[String],
    ) -> Result<T, Error> {
        let request = Request::new(method, format!("/v1/queues/{address}/dead{verb}"));
        self.transport.call(&request.json(&serde_json::json!({ "ids": ids }))?.job()).await
    }

    /// Adds a peer, or changes one.
    pub async fn set_peer(&self, name: &Name, change: &PeerChange) -> Result<Peer, Error> {
        self.transport.call(&Request::new(Method::PUT, format!("/v1/peers/{name}")).json(change)?).await
    }

    /// Closes a peer's link and stops trusting it, and revokes any unused ticket for its name.
    /// Returns its backlog, which stays in its outboxes.
    pub async fn remove_peer(&self, name: &Name) -> Result<u64, Error> {
        let request = Request::new(Method::DELETE, format!("/v1/peers/{name}")).job();
        self.transport.call(&request).await.map(|PeerRemoved { backlog, .. }| backlog)
    }

    /// Makes a ticket with which one node, or many, can join this one.
    pub async fn invite(&self, invite: &Invite) -> Result<Invitation, Error> {
        self.transport.call(&Request::new(Method::POST, "/v1/invites".into()).json(invite)?).await
    }

    /// The tickets that can still be used.
    pub async fn invites(&self) -> Result<Vec<OpenInvite>, Error> {
        let request = Request::new(Method::GET, "/v1/invites".into());
        self.transport.call(&request).await.map(|OpenInvites { invites, .. }| invites)
    }

    /// Revokes the open tickets that have this name or pattern, and says how many there were.
    pub async fn revoke_invites(&self, name: &str) -> Result<u64, Error> {
        let name = percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC);
        let request = Request::new(Method::DELETE, format!("/v1/invites/{name}")).job();
        self.transport.call(&request).await.map(|Revoked { revoked, .. }| revoked)
    }

    /// Links this node to the one that made the ticket.
    pub async fn join(&self, join: &Join) -> Result<Peer, Error> {
        self.transport.call(&Request::new(Method::POST, "/v1/join".into()).json(join)?).await
    }

    /// Writes a backup of the store to `out`, and returns its size. After an error it is not whole.
    pub async fn backup(&self, mut out: impl Write) -> Result<u64, Error> {
        let mut size = 0;
        let write = |bytes: bytes::Bytes| {
            size += bytes.len() as u64;
            out.write_all(&bytes).map_err(Error::Output)
        };
        self.transport.stream(&Request::new(Method::GET, "/v1/backup".into()), write).await?;
        out.flush().map_err(Error::Output).map(|()| size)
    }
}
