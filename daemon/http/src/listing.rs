//! Answers that list thousands of messages.

use onceq_api::units::rfc3339;
use onceq_engine::{Accepted, Delivery, Lease, Page};
use onceq_protocol::{ContextId, Message, MessageId, Outcome};

use super::{format::Format, list_writer::ListWriter};

/// About what a message takes beside its body.
const ITEM_BYTES: usize = 200;

/// [`onceq_api::BatchSent`].
pub(super) fn accepted(format: Format, messages: &[Accepted]) -> Vec<u8> {
    let mut texts = Texts::default();
    let write = |out: &mut ListWriter, Accepted { id, duplicate }: &Accepted| {
        texts.id(out, *id);
        out.flag("duplicate", *duplicate);
    };
    ListWriter::new(format, ITEM_BYTES + 72 * messages.len(), messages, write).finish()
}

/// [`onceq_api::Received`].
pub(super) fn deliveries(format: Format, deliveries: &[Delivery]) -> Vec<u8> {
    let (mut texts, room) = (Texts::default(), room_for(deliveries.iter().map(|delivery| &delivery.message)));
    let write = |out: &mut ListWriter, Delivery { id, from, topic, lease, message }: &Delivery| {
        texts.id(out, Some(*id));
        texts.lease(out, *lease);
        out.field("from", from.as_str());
        if let Some(topic) = topic {
            out.field("topic", topic.as_str());
        }
        out.field("attempt", &lease.attempt());
        texts.content(out, message);
    };
    ListWriter::new(format, room, deliveries, write).finish()
}

/// [`onceq_api::Page`].
pub(super) fn page(format: Format, page: &Page) -> Vec<u8> {
    let (mut texts, room) =
        (Texts::default(), room_for(page.messages.iter().flat_map(|peeked| &peeked.message)));
    let mut out = ListWriter::new(format, room, &page.messages, |out, peeked| {
        texts.id(out, Some(peeked.id));
        out.field("from", peeked.from.as_str());
        if let Some(topic) = &peeked.topic {
            out.field("topic", topic.as_str());
        }
        let reason = if peeked.message.is_some() { peeked.reason } else { Some(Outcome::Corrupt) };
        reason.into_iter().for_each(|reason| out.field("reason", reason.word()));
        peeked.error.iter().for_each(|error| out.field("error", error.as_str()));
        peeked.message.iter().for_each(|message| texts.content(out, message));
    });
    out.field("next", &page.next.map(|next| next.to_string()));
    out.finish()
}

fn room_for<'a>(messages: impl Iterator<Item = &'a Message>) -> usize {
    messages.fold(ITEM_BYTES, |room, message| room + ITEM_BYTES + message.as_bytes().len() * 4 / 3)
}

/// The text of a value, kept because the next message most likely has the same.
struct Repeated<T>(Option<T>, String);

impl<T> Default for Repeated<T> {
    fn default() -> Self {
        Self(None, String::new())
    }
}

impl<T: PartialEq + Copy> Repeated<T> {
    fn text(&mut self, value: T, show: impl FnOnce(T) -> String) -> &str {
        if self.0.replace(value) != Some(value) {
            self.1 = show(value);
        }
        &self.1
    }
}

#[derive(Default)]
struct Texts {
    context: Repeated<ContextId>,
    lease: Repeated<Lease>,
    sent_at: Repeated<u64>,
}

impl Texts {
    fn id(&mut self, out: &mut ListWriter, id: Option<MessageId>) {
        let Some(MessageId { context, number }) = id else { return out.field("id", &None::<String>) };
        out.plain(
            "id",
            self.context.text(context, |context| format!("{context}-")),
            itoa::Buffer::new().format(number),
        );
    }

    fn lease(&mut self, out: &mut ListWriter, lease: Lease) {
        let (first, position) = lease.split();
        let stem = |first: Lease| first.to_string().strip_suffix('0').unwrap_or_default().to_owned();
        out.plain("lease", self.lease.text(first, stem), itoa::Buffer::new().format(position));
    }

    fn content(&mut self, out: &mut ListWriter, message: &Message) {
        let parts = message.parts();
        out.plain("sent_at", self.sent_at.text(parts.sent_at, |millis| rfc3339(millis).to_string()), "");
        for (name, text) in [
            ("key", parts.key),
            ("group", parts.group),
            ("content_type", parts.content_type),
            ("content_encoding", parts.content_encoding),
        ] {
            text.into_iter().for_each(|text| out.field(name, text));
        }
        out.headers(parts.headers);
        out.body(parts.body);
    }
}
