//! What a command is told of a message beside its body.

use std::io;

use onceq_client::{Delivery, Name};

use crate::program::HEADER_PREFIX;

pub(super) fn variables(
    queue: &Name,
    message: &Delivery,
) -> io::Result<impl Iterator<Item = (String, Option<String>)>> {
    let fixed = [
        ("ID", Some(message.id.clone())),
        ("QUEUE", Some(queue.to_string())),
        ("FROM", Some(message.from.clone())),
        ("TOPIC", message.topic.clone()),
        ("ATTEMPT", Some(message.attempt.to_string())),
        ("SENT_AT", Some(message.sent_at.clone())),
        ("KEY", message.key.clone()),
        ("GROUP", message.group.clone()),
        ("CONTENT_TYPE", message.content_type.clone()),
        ("CONTENT_ENCODING", message.content_encoding.clone()),
        ("HEADERS", Some(serde_json::to_string(&message.headers)?)),
    ];
    let headers = message.headers.iter().filter_map(|(name, value)| {
        // With two underscores in a row, onceq would take the variable for a setting.
        let words: Vec<_> =
            name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        (!words.is_empty()).then(|| {
            (format!("{HEADER_PREFIX}{}", words.join("_").to_ascii_uppercase()), Some(value.clone()))
        })
    });
    // A message that is in no trace leaves the command in that of this process.
    let header = |wanted| message.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
    let trace =
        ["TRACEPARENT", "TRACESTATE"].map(|name| (name.into(), header(name).map(|(_, value)| value.clone())));
    let trace = header("TRACEPARENT").map(|_| trace).into_iter().flatten();
    Ok(fixed.into_iter().map(|(name, value)| (format!("ONCEQ_{name}"), value)).chain(headers).chain(trace))
}
