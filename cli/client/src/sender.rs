//! Sending and publishing, in ways that are safe to repeat.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError, atomic::Ordering::Relaxed},
};

use http::Method;
use onceq_api::{BatchEntry, BatchSent, Code, Message, Name, Producer, Sent, key_header};
use serde::{Serialize, de::IgnoredAny};

use crate::{Client, Error, Target, cbor, transport::Request, unique_key};

/// The producer under which a client numbers the batches that its caller does not.
pub(crate) struct Numbering {
    producer: Name,
    targets: Mutex<BTreeMap<Target, Numbers>>,
}

#[derive(Default)]
struct Numbers {
    used: u64,
    /// Requests that may yet reach the node.
    unsettled: u64,
}

/// What a send says of its producer.
#[derive(Clone, Copy, Serialize)]
struct Numbered<'a> {
    producer: &'a str,
    seq: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    checkpoint: Option<&'a str>,
}

impl Numbering {
    pub(crate) fn new() -> Result<Self, Error> {
        let producer = unique_key()?.parse().map_err(|_| Error::Invalid("a unique key is no name".into()))?;
        Ok(Self { producer, targets: Mutex::default() })
    }

    fn targets(&self) -> MutexGuard<'_, BTreeMap<Target, Numbers>> {
        self.targets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Sends to one address, or publishes under one topic. [`Client::sender`] makes it.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    client: &'a Client,
    target: &'a Target,
}

impl Sender<'_> {
    /// Sends one message, and returns once it is on the node's disk.
    ///
    /// A message with no key is given a random one, which makes the client's own retries safe. To be
    /// safe across a crash of your program too, give it a key of your own.
    pub async fn send(&self, message: &Message) -> Result<Sent, Error> {
        let mut request = single(self.target, None, message)?;
        if message.key.is_none() {
            request = request.header("idempotency-key", &unique_key()?)?;
        }
        let mut sent: Sent = self.client.transport.call(&request).await?;
        sent.duplicate &= message.key.is_some();
        Ok(sent)
    }

    /// Sends messages that are stored together or not at all. The client numbers them under a producer
    /// of its own, which makes its retries safe; see [`Client::close`].
    pub async fn send_batch(&self, messages: &[Message]) -> Result<Vec<BatchEntry>, Error> {
        let count = messages.len() as u64;
        let seq = {
            let mut targets = self.client.numbering.targets();
            let numbers = targets.entry(self.target.clone()).or_default();
            (numbers.used, numbers.unsettled) = (numbers.used + count, numbers.unsettled + 1);
            numbers.used - count + 1
        };
        let result = self
            .batch(
                Some(Numbered { producer: self.client.numbering.producer.as_str(), seq, checkpoint: None }),
                messages,
            )
            .await;
        if let Some(numbers) = self.client.numbering.targets().get_mut(self.target) {
            let never_stored =
                matches!(result, Err(Error::Invalid(_) | Error::Unreachable { .. } | Error::Refused(_)));
            numbers.unsettled -= u64::from(never_stored || matches!(result, Ok((_, false))));
            // A node allows a producer only so many gaps.
            if never_stored && numbers.used + 1 == seq + count {
                numbers.used -= count;
            }
        }
        let (mut entries, _) = result?;
        entries
            .iter_mut()
            .zip(messages)
            .for_each(|(entry, message)| entry.duplicate &= message.key.is_some());
        Ok(entries)
    }

    /// Like [`Self::send_batch`], for messages that all have keys. Those make any repeat safe, so it needs no producer.
    pub async fn send_keyed(&self, messages: &[Message]) -> Result<Vec<BatchEntry>, Error> {
        if let Some(index) = messages.iter().position(|message| message.key.is_none()) {
            return Err(Error::Invalid(format!("messages[{index}] has no key")));
        }
        self.batch(None, messages).await.map(|(entries, _)| entries)
    }

    /// Sends messages that `producer` numbers from `seq` on, counting from 1. The node takes each
    /// number once, so a program that starts again from an earlier one adds nothing twice.
    pub async fn send_numbered(
        &self,
        producer: &Name,
        seq: u64,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        let numbered = Numbered { producer: producer.as_str(), seq, checkpoint: None };
        self.batch(Some(numbered), messages).await.map(|(entries, _)| entries)
    }

    /// Like [`Self::send_numbered`], and the same commit keeps `checkpoint` for [`Self::producer`] to give back.
    /// It is any text of up to 256 bytes, such as a place in a file.
    ///
    /// Unless `seq` follows the producer's last number, this is refused as `ProducerConflict`.
    pub async fn send_with_checkpoint(
        &self,
        producer: &Name,
        seq: u64,
        checkpoint: &str,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        let numbered = Numbered { producer: producer.as_str(), seq, checkpoint: Some(checkpoint) };
        self.batch(Some(numbered), messages).await.map(|(entries, _)| entries)
    }

    /// How far a producer has come.
    pub async fn producer(&self, producer: &Name) -> Result<Producer, Error> {
        self.client.transport.call(&Request::new(Method::GET, self.target.producer_path(producer))).await
    }

    async fn batch(
        &self,
        numbered: Option<Numbered<'_>>,
        messages: &[Message],
    ) -> Result<(Vec<BatchEntry>, bool), Error> {
        #[derive(Serialize)]
        struct Batch<'a> {
            #[serde(flatten)]
            numbered: Option<Numbered<'a>>,
            messages: &'a [Message],
        }

        // Alone and outside JSON, a message can be as large as the node allows.
        if let [message] = messages
            && message.headers.is_empty()
            && let Ok(request) = single(self.target, numbered, message)
        {
            let (sent, in_doubt): (Sent, _) = self.client.transport.call_noting_doubt(&request).await?;
            let mut entry = BatchEntry::default();
            (entry.id, entry.duplicate) = (sent.id, sent.duplicate);
            return Ok((vec![entry], in_doubt));
        }
        let request = || Request::new(Method::POST, self.target.batch_path());
        // A body that is not valid is left for the node to refuse, as it would any other fault.
        let (producer, seq) = numbered.map(|numbered| (numbered.producer, numbered.seq)).unzip();
        let checkpoint = numbered.and_then(|numbered| numbered.checkpoint);
        let is_for_cbor = !messages.is_empty() && !self.client.transport.needs_json.load(Relaxed);
        let binary = is_for_cbor.then(|| cbor::batch(producer, seq, checkpoint, messages).ok()).flatten();
        let is_fallback = binary.is_some();
        if let Some(body) = binary {
            let request = request().body(body).header("content-type", cbor::MEDIA_TYPE)?;
            match self.client.transport.call_noting_doubt::<BatchSent>(&request).await {
                // An older node takes it for malformed JSON.
                Err(Error::Refused(problem))
                    if problem.code == Code::Invalid && problem.detail.contains("JSON") => {}
                answer => return answer.map(|(sent, in_doubt)| (sent.messages, in_doubt)),
            }
        }
        let (sent, in_doubt): (BatchSent, _) =
            self.client.transport.call_noting_doubt(&request().json(&Batch { numbered, messages })?).await?;
        self.client.transport.needs_json.fetch_or(is_fallback, Relaxed);
        Ok((sent.messages, in_doubt))
    }

    /// Has the node forget a producer's numbers, so that its name can start again from 1.
    pub async fn end_producer(&self, producer: &Name) -> Result<(), Error> {
        let request = Request::new(Method::DELETE, self.target.producer_path(producer));
        self.client.transport.call(&request).await.map(|IgnoredAny| ())
    }
}

impl Client {
    /// All the ways of sending, for an address or a topic alike.
    pub fn sender<'a>(&'a self, target: &'a Target) -> Sender<'a> {
        Sender { client: self, target }
    }

    /// Has the node forget the producer that [`Sender::send_batch`] used. Without this, the node keeps
    /// a small record of it for `link.remember`. One with a request still astray is left in place.
    pub async fn close(self) -> Result<(), Error> {
        // A clone may still be sending.
        if std::sync::Arc::strong_count(&self.numbering) > 1 {
            return Ok(());
        }
        let targets = std::mem::take(&mut *self.numbering.targets());
        for (target, _) in targets.iter().filter(|(_, numbers)| numbers.unsettled == 0) {
            self.sender(target).end_producer(&self.numbering.producer).await?;
        }
        Ok(())
    }
}

fn single(target: &Target, numbered: Option<Numbered<'_>>, message: &Message) -> Result<Request, Error> {
    let mut query = target.query();
    if let Some(Numbered { producer, seq, checkpoint }) = numbered {
        query.append_pair("producer", producer).append_pair("seq", &seq.to_string());
        query.extend_pairs(checkpoint.map(|text| ("checkpoint", text)));
    }
    let options = [("ttl", &message.ttl), ("delay", &message.delay), ("group", &message.group)];
    query.extend_pairs(options.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
    let path = format!("{}?{}", target.single_path(), query.finish());
    let body = message.bytes().map_err(|error| Error::Invalid(error.to_string()))?;
    let mut request = Request::new(Method::POST, path).body(body.into_owned());
    let key = message.key.as_deref().map(|key| key_header::write(key).into_owned());
    for (name, value) in [
        ("idempotency-key", &key),
        ("content-type", &message.content_type),
        ("content-encoding", &message.content_encoding),
    ] {
        if let Some(value) = value {
            request = request.header(name, value)?;
        }
    }
    message
        .headers
        .iter()
        .try_fold(request, |request, (name, value)| request.header(&format!("onceq-header-{name}"), value))
}
