//! Sending, and asking what became of it.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::Method;
use onceq_api::{
    Address, BatchEntry, BatchSent, Code, Message, Name, Producer, Receipt, Sent, State, Until, key_header,
};
use serde::{Serialize, de::IgnoredAny};

use crate::{
    Client, Error, cbor,
    transport::{Request, end_of, keep_waiting},
    unique_key,
};

/// The producer under which a client numbers the batches that its caller does not.
pub(crate) struct Numbering {
    producer: Name,
    addresses: Mutex<BTreeMap<Address, Numbers>>,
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
        Ok(Self { producer, addresses: Mutex::default() })
    }

    fn addresses(&self) -> MutexGuard<'_, BTreeMap<Address, Numbers>> {
        self.addresses.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Client {
    /// Sends one message, and returns once it is on the node's disk.
    ///
    /// A message with no key is given a random one, which makes the client's own retries safe. To be
    /// safe across a crash of your program too, give it a key of your own.
    pub async fn send(&self, address: &Address, message: &Message) -> Result<Sent, Error> {
        let mut request = single(address, None, message)?;
        if message.key.is_none() {
            request = request.header("idempotency-key", &unique_key()?)?;
        }
        let mut sent: Sent = self.transport.call(&request).await?;
        sent.duplicate &= message.key.is_some();
        Ok(sent)
    }

    /// Sends messages that are stored together or not at all. The client numbers them under a producer
    /// of its own, which makes its retries safe; see [`Self::close`].
    pub async fn send_batch(
        &self,
        address: &Address,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        let count = messages.len() as u64;
        let seq = {
            let mut addresses = self.numbering.addresses();
            let numbers = addresses.entry(address.clone()).or_default();
            (numbers.used, numbers.unsettled) = (numbers.used + count, numbers.unsettled + 1);
            numbers.used - count + 1
        };
        let result = self
            .numbered(
                address,
                Numbered { producer: self.numbering.producer.as_str(), seq, checkpoint: None },
                messages,
            )
            .await;
        if let Some(numbers) = self.numbering.addresses().get_mut(address) {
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

    /// Sends messages that `producer` numbers from `seq` on, counting from 1. The node takes each
    /// number once, so a program that starts again from an earlier one adds nothing twice.
    pub async fn send_numbered(
        &self,
        address: &Address,
        producer: &Name,
        seq: u64,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        let numbered = Numbered { producer: producer.as_str(), seq, checkpoint: None };
        self.numbered(address, numbered, messages).await.map(|(entries, _)| entries)
    }

    /// Like [`Self::send_numbered`], and the same commit keeps `checkpoint` for [`Self::producer`] to give back.
    /// It is any text of up to 256 bytes, such as a place in a file.
    ///
    /// Unless `seq` follows the producer's last number, this is refused as `ProducerConflict`.
    pub async fn send_with_checkpoint(
        &self,
        address: &Address,
        producer: &Name,
        seq: u64,
        checkpoint: &str,
        messages: &[Message],
    ) -> Result<Vec<BatchEntry>, Error> {
        let numbered = Numbered { producer: producer.as_str(), seq, checkpoint: Some(checkpoint) };
        self.numbered(address, numbered, messages).await.map(|(entries, _)| entries)
    }

    /// How far a producer has come.
    pub async fn producer(&self, address: &Address, producer: &Name) -> Result<Producer, Error> {
        self.transport
            .call(&Request::new(Method::GET, format!("/v1/queues/{address}/producers/{producer}")))
            .await
    }

    async fn numbered(
        &self,
        address: &Address,
        numbered: Numbered<'_>,
        messages: &[Message],
    ) -> Result<(Vec<BatchEntry>, bool), Error> {
        #[derive(Serialize)]
        struct Batch<'a> {
            #[serde(flatten)]
            numbered: Numbered<'a>,
            messages: &'a [Message],
        }

        // Alone and outside JSON, a message can be as large as the node allows.
        if let [message] = messages
            && message.headers.is_empty()
            && let Ok(request) = single(address, Some(numbered), message)
        {
            let (sent, in_doubt): (Sent, _) = self.transport.call_noting_doubt(&request).await?;
            let mut entry = BatchEntry::default();
            (entry.id, entry.duplicate) = (sent.id, sent.duplicate);
            return Ok((vec![entry], in_doubt));
        }
        let request = || Request::new(Method::POST, format!("/v1/queues/{address}/batch"));
        // A body that is not valid is left for the node to refuse, as it would any other fault.
        let Numbered { producer, seq, checkpoint } = numbered;
        let is_for_cbor = !messages.is_empty() && !self.transport.needs_json.load(Relaxed);
        let binary = is_for_cbor.then(|| cbor::batch(producer, seq, checkpoint, messages).ok()).flatten();
        let is_fallback = binary.is_some();
        if let Some(body) = binary {
            let request = request().body(body).header("content-type", cbor::MEDIA_TYPE)?;
            match self.transport.call_noting_doubt::<BatchSent>(&request).await {
                // An older node takes it for malformed JSON.
                Err(Error::Refused(problem))
                    if problem.code == Code::Invalid && problem.detail.contains("JSON") => {}
                answer => return answer.map(|(sent, in_doubt)| (sent.messages, in_doubt)),
            }
        }
        let (sent, in_doubt): (BatchSent, _) =
            self.transport.call_noting_doubt(&request().json(&Batch { numbered, messages })?).await?;
        self.transport.needs_json.fetch_or(is_fallback, Relaxed);
        Ok((sent.messages, in_doubt))
    }

    /// Has the node forget a producer's numbers, so that its name can start again from 1.
    pub async fn end_producer(&self, address: &Address, producer: &Name) -> Result<(), Error> {
        let request = Request::new(Method::DELETE, format!("/v1/queues/{address}/producers/{producer}"));
        self.transport.call(&request).await.map(|IgnoredAny| ())
    }

    /// Has the node forget the producer that [`Self::send_batch`] used. Without this, the node keeps
    /// a small record of it for `link.remember`. One with a request still astray is left in place.
    pub async fn close(self) -> Result<(), Error> {
        // A clone may still be sending.
        if std::sync::Arc::strong_count(&self.numbering) > 1 {
            return Ok(());
        }
        let addresses = std::mem::take(&mut *self.numbering.addresses());
        for (address, _) in addresses.iter().filter(|(_, numbers)| numbers.unsettled == 0) {
            self.end_producer(address, &self.numbering.producer).await?;
        }
        Ok(())
    }

    /// The state of a message that this node accepted.
    pub async fn receipt(&self, id: &str) -> Result<Receipt, Error> {
        self.transport.call(&Request::new(Method::GET, receipt_path(id)?)).await
    }

    /// Waits until a message has reached `until` or has ended, through restarts of the node. If `wait`
    /// runs out first, the receipt has the state so far.
    pub async fn wait(&self, id: &str, until: Until, wait: Duration) -> Result<Receipt, Error> {
        self.wait_for_all(id, 1, until, wait).await
    }

    /// Like [`Self::wait`], for `count` consecutive ids: the new messages of one batch are such. The
    /// receipt is that of the first that failed, or else of one that is furthest behind.
    pub async fn wait_for_all(
        &self,
        first_id: &str,
        count: u64,
        until: Until,
        wait: Duration,
    ) -> Result<Receipt, Error> {
        let end = end_of(wait);
        let path = format!("{}?until={until}&count={count}", receipt_path(first_id)?);
        let request = Request::new(Method::GET, path).wait_until(end);
        loop {
            let receipt: Receipt = self.transport.call(&request).await?;
            let goes_on =
                matches!(receipt.state, State::Queued | State::Delivered) && receipt.reason.is_none();
            if until.is_met_by(receipt.state) || !goes_on || !keep_waiting(end).await {
                return Ok(receipt);
            }
        }
    }
}

fn single(address: &Address, numbered: Option<Numbered<'_>>, message: &Message) -> Result<Request, Error> {
    let mut query = form_urlencoded::Serializer::new(String::new());
    if let Some(Numbered { producer, seq, checkpoint }) = numbered {
        query.append_pair("producer", producer).append_pair("seq", &seq.to_string());
        query.extend_pairs(checkpoint.map(|text| ("checkpoint", text)));
    }
    let options = [("ttl", &message.ttl), ("delay", &message.delay), ("group", &message.group)];
    query.extend_pairs(options.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
    let path = format!("/v1/queues/{address}/messages?{}", query.finish());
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

fn receipt_path(id: &str) -> Result<String, Error> {
    if id.is_empty() || !id.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-') {
        return Err(Error::Invalid(format!("{id:?} is not a message's id")));
    }
    Ok(format!("/v1/messages/{id}"))
}
