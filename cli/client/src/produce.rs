//! Short ways to use a [`Sender`](crate::Sender).

use onceq_api::{Address, BatchEntry, Message, Name, Producer, Sent, Topic};

use crate::{Client, Error};

impl Client {
    /// Sends one message, and returns once it is on the node's disk. See [`Sender::send`](crate::Sender::send).
    pub async fn send(&self, address: &Address, message: &Message) -> Result<Sent, Error> {
        self.sender(&address.clone().into()).send(message).await
    }

    /// Sends messages that are stored together or not at all. See [`Sender::send_batch`](crate::Sender::send_batch).
    pub async fn send_batch(
        &self,
        address: &Address,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        self.sender(&address.clone().into()).send_batch(messages).await
    }

    /// Like [`Self::send`], to every address that subscribes to the topic. With none, it is refused as `NoSubscribers`.
    pub async fn publish(&self, topic: &Topic, message: &Message) -> Result<Sent, Error> {
        self.sender(&topic.clone().into()).send(message).await
    }

    /// The same for [`Self::send_batch`].
    pub async fn publish_batch(&self, topic: &Topic, messages: &[Message]) -> Result<Vec<BatchEntry>, Error> {
        self.sender(&topic.clone().into()).send_batch(messages).await
    }

    /// See [`Sender::send_numbered`](crate::Sender::send_numbered).
    pub async fn send_numbered(
        &self,
        address: &Address,
        producer: &Name,
        seq: u64,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        self.sender(&address.clone().into()).send_numbered(producer, seq, messages).await
    }

    /// See [`Sender::send_with_checkpoint`](crate::Sender::send_with_checkpoint).
    pub async fn send_with_checkpoint(
        &self,
        address: &Address,
        producer: &Name,
        seq: u64,
        checkpoint: &str,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        self.sender(&address.clone().into()).send_with_checkpoint(producer, seq, checkpoint, messages).await
    }

    /// How far a producer has come.
    pub async fn producer(&self, address: &Address, producer: &Name) -> Result<Producer, Error> {
        self.sender(&address.clone().into()).producer(producer).await
    }

    /// Has the node forget a producer's numbers, so that its name can start again from 1.
    pub async fn end_producer(&self, address: &Address, producer: &Name) -> Result<(), Error> {
        self.sender(&address.clone().into()).end_producer(producer).await
    }
}
