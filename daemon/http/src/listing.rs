//! Answers that list thousands of messages, written straight into their buffer. Through serde, most
//! of their time would go on formatting ids and on searching base64 for characters to escape.

use std::collections::BTreeMap;

use base64::Engine;
use onceq_api::{body_code, units::rfc3339};
use onceq_engine::{Accepted, Delivery, Lease, Page};
use onceq_protocol::{ContextId, Message, MessageId, Outcome};
use serde::Serialize;

/// About what a message takes beside its body.
const ITEM_BYTES: usize = 200;

/// [`onceq_api::BatchSent`].
pub(super) fn accepted(messages: &[Accepted]) -> Vec<u8> {
    let mut out = Listing::new(64 * messages.len());
    out.each(messages, |out, Accepted { id, duplicate }| {
        out.id(*id);
        out.raw(if *duplicate { r#","duplicate":true"# } else { r#","duplicate":false"# });
    });
    out.finish()
}

/// [`onceq_api::Received`].
pub(super) fn deliveries(deliveries: &[Delivery]) -> Vec<u8> {
    let mut out = Listing::new(deliveries.iter().map(|delivery| room_for(&delivery.message)).sum());
    out.each(deliveries, |out, Delivery { id, from, lease, message }| {
        out.id(Some(*id));
        out.lease(*lease);
        out.field("from", from.as_str());
        out.field("attempt", &lease.attempt());
        out.content(message);
    });
    out.finish()
}

/// [`onceq_api::Page`].
pub(super) fn page(page: &Page) -> Vec<u8> {
    let mut out = Listing::new(page.messages.iter().flat_map(|peeked| &peeked.message).map(room_for).sum());
    out.each(&page.messages, |out, peeked| {
        out.id(Some(peeked.id));
        out.field("from", peeked.from.as_str());
        let reason = if peeked.message.is_some() { peeked.reason } else { Some(Outcome::Corrupt) };
        reason.into_iter().for_each(|reason| out.field("reason", reason.word()));
        peeked.message.iter().for_each(|message| out.content(message));
    });
    out.field("next", &page.next.map(|next| next.to_string()));
    out.finish()
}

fn room_for(message: &Message) -> usize {
    ITEM_BYTES + message.as_bytes().len() * 4 / 3
}

/// The text of a value, kept because the next message most likely has the same.
struct Repeated<T>(Option<T>, String);

impl<T: PartialEq + Copy> Repeated<T> {
    fn text(&mut self, value: T, show: impl FnOnce(T) -> String) -> &[u8] {
        if self.0.replace(value) != Some(value) {
            self.1 = show(value);
        }
        self.1.as_bytes()
    }
}

struct Listing {
    bytes: Vec<u8>,
    context: Repeated<ContextId>,
    lease: Repeated<Lease>,
    sent_at: Repeated<u64>,
}

impl Listing {
    fn new(room: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(ITEM_BYTES + room),
            context: Repeated(None, String::new()),
            lease: Repeated(None, String::new()),
            sent_at: Repeated(None, String::new()),
        }
    }

    fn each<T>(&mut self, items: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.raw(r#"{"messages":["#);
        for (nth, item) in items.iter().enumerate() {
            self.raw(if nth == 0 { "{" } else { ",{" });
            write(self, item);
            self.raw("}");
        }
        self.raw("]");
    }

    fn finish(mut self) -> Vec<u8> {
        self.raw("}");
        self.bytes
    }

    fn raw(&mut self, json: &str) {
        self.bytes.extend(json.as_bytes());
    }

    fn field(&mut self, name: &str, value: &(impl Serialize + ?Sized)) {
        [",\"", name, "\":"].into_iter().for_each(|part| self.raw(part));
        serde_json::to_writer(&mut self.bytes, value).expect("texts and numbers can be written to a vector");
    }

    /// Ends a string with a number.
    fn numbered(&mut self, number: u64) {
        self.raw(itoa::Buffer::new().format(number));
        self.raw("\"");
    }

    /// The first field of an item.
    fn id(&mut self, id: Option<MessageId>) {
        let Some(MessageId { context, number }) = id else { return self.raw(r#""id":null"#) };
        self.bytes.extend(self.context.text(context, |context| format!(r#""id":"{context}-"#)));
        self.numbered(number);
    }

    fn lease(&mut self, lease: Lease) {
        let (first, position) = lease.split();
        let stem = |first: Lease| {
            format!(r#","lease":"{}"#, first.to_string().strip_suffix('0').unwrap_or_default())
        };
        self.bytes.extend(self.lease.text(first, stem));
        self.numbered(position);
    }

    fn content(&mut self, message: &Message) {
        let parts = message.parts();
        self.bytes.extend(
            self.sent_at.text(parts.sent_at, |millis| format!(r#","sent_at":"{}""#, rfc3339(millis))),
        );
        for (name, text) in [
            ("key", parts.key),
            ("group", parts.group),
            ("content_type", parts.content_type),
            ("content_encoding", parts.content_encoding),
        ] {
            text.into_iter().for_each(|text| self.field(name, text));
        }
        if !parts.headers.is_empty() {
            self.field("headers", &BTreeMap::from_iter(parts.headers));
        }
        if let Ok(text) = str::from_utf8(parts.body) {
            return self.field("body", text);
        }
        self.raw(r#","body_base64":""#);
        let start = self.bytes.len();
        self.bytes.resize(start + parts.body.len().div_ceil(3) * 4, 0);
        body_code().encode_slice(parts.body, &mut self.bytes[start..]).expect("there is just room for it");
        self.raw("\"");
    }
}
