//! Receiving, and settling what was received.

use std::time::Duration;

use http::Method;
use onceq_api::{Code, Delivery, Name, Outgoing, Received, Settled, limits, units::format_duration};
use serde_json::{Value, json};

use crate::{
    Client, Error, cbor,
    transport::{Request, end_of, keep_waiting},
    unique_key,
};

/// What to ask of a queue.
#[derive(Debug, Clone, Copy)]
pub struct Receive {
    max: usize,
    wait: Duration,
    lease: Option<Duration>,
}

impl Receive {
    /// At most `max` messages, with no wait and the queue's own length of lease.
    pub fn up_to(max: usize) -> Self {
        Self { max, wait: Duration::ZERO, lease: None }
    }

    /// How long to wait for a first message.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// How long the messages are held before they come back.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: Some(lease), ..self }
    }
}

/// Any collection of [`Delivery::lease`] texts.
fn list(leases: impl IntoIterator<Item: AsRef<str>>) -> Value {
    leases.into_iter().map(|lease| Value::from(lease.as_ref())).collect()
}

impl Client {
    /// Leases messages, oldest first. If the node's answer is lost, the retry gets the same ones.
    pub async fn receive(&self, queue: &Name, receive: Receive) -> Result<Vec<Delivery>, Error> {
        let end = end_of(receive.wait);
        let lease =
            receive.lease.map(|lease| format!("&lease={}", format_duration(lease))).unwrap_or_default();
        let path = format!("/v1/queues/{queue}/receive?max={}{lease}", receive.max);
        let request =
            Request::new(Method::POST, path).header("idempotency-key", &unique_key()?)?.wait_until(end);
        let request = request.header("accept", &format!("{}, application/json;q=0.5", cbor::MEDIA_TYPE))?;
        // An older node answers in JSON all the same.
        let read = |body: &[u8]| {
            cbor::deliveries(body).or_else(|| Some(serde_json::from_slice::<Received>(body).ok()?.messages))
        };
        loop {
            let (messages, _) = self.transport.call_reading(&request, read).await?;
            if !messages.is_empty() || !keep_waiting(end).await {
                return Ok(messages);
            }
        }
    }

    /// Removes messages for good. Those of the answer's stale leases have gone to another consumer.
    pub async fn ack(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Settled, Error> {
        self.settle(queue, "ack", json!({ "leases": list(leases) })).await
    }

    /// Acks messages and sends others in one commit, or does neither: if any lease is stale, nothing is
    /// done. A chain of workers that use this handles each message once from end to end.
    pub async fn ack_and_send(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
        send: &[Outgoing],
    ) -> Result<Settled, Error> {
        self.settle(queue, "ack", json!({ "leases": list(leases), "send": send })).await
    }

    /// Gives messages back, to be handed out again after `delay`.
    pub async fn nack(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
        delay: Duration,
    ) -> Result<Settled, Error> {
        self.settle(queue, "nack", json!({ "leases": list(leases), "delay": format_duration(delay) })).await
    }

    /// Gives back messages on which no work was begun. Their lease does not count as an attempt.
    pub async fn give_back(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Settled, Error> {
        self.settle(queue, "nack", json!({ "leases": list(leases), "untried": true })).await
    }

    /// Makes messages dead letters.
    pub async fn reject(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Settled, Error> {
        self.settle(queue, "nack", json!({ "leases": list(leases), "dead": true })).await
    }

    /// Like [`Self::nack`], and says why the attempt failed. A dead letter keeps that.
    pub async fn nack_with_error(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
        delay: Duration,
        error: &str,
    ) -> Result<Settled, Error> {
        self.explain_nack(queue, json!({ "leases": list(leases), "delay": format_duration(delay) }), error)
            .await
    }

    /// Like [`Self::reject`], and says why.
    pub async fn reject_with_error(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
        error: &str,
    ) -> Result<Settled, Error> {
        self.explain_nack(queue, json!({ "leases": list(leases), "dead": true }), error).await
    }

    async fn explain_nack(&self, queue: &Name, nack: Value, error: &str) -> Result<Settled, Error> {
        let mut explained = nack.clone();
        explained["error"] = error[..error.floor_char_boundary(limits::ERROR_BYTES)].into();
        match self.settle(queue, "nack", explained).await {
            // An older node does not know the field.
            Err(Error::Refused(problem)) if problem.code == Code::Invalid => {
                self.settle(queue, "nack", nack).await
            }
            settled => settled,
        }
    }

    /// Holds messages for `lease` from now.
    pub async fn extend(
        &self,
        queue: &Name,
        leases: impl IntoIterator<Item: AsRef<str>>,
        lease: Duration,
    ) -> Result<Settled, Error> {
        self.settle(queue, "extend", json!({ "leases": list(leases), "lease": format_duration(lease) })).await
    }

    async fn settle(&self, queue: &Name, verb: &str, body: Value) -> Result<Settled, Error> {
        self.transport
            .call(&Request::new(Method::POST, format!("/v1/queues/{queue}/{verb}")).json(&body)?)
            .await
    }
}
