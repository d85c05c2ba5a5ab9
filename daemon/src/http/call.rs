//! A request as handlers see it. Its body is read first, so that any refusal reaches the client.

use std::{fmt::Display, str::FromStr, sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, MatchedPath, RawPathParams, Request},
    http::request::Parts,
};
use bytes::Bytes;
use onceq_api::{
    Address, Name, limits,
    units::{format_duration, parse_duration},
};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    App, Failure, Result, SEND_ROUTE,
    body::{self, Limit},
    invalid, too_large,
};

pub(super) struct Call {
    pub(super) app: Arc<App>,
    pub(super) head: Parts,
    pub(super) body: Bytes,
    pub(super) memory: Option<OwnedSemaphorePermit>,
    path: Option<RawPathParams>,
}

impl FromRequest<Arc<App>> for Call {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self> {
        let (mut head, body) = request.into_parts();
        let limit = match head.extensions.get::<MatchedPath>().map(MatchedPath::as_str) {
            Some(SEND_ROUTE) => {
                Limit { bytes: app.max_message_size, name: "this node's limits.max_message_size" }
            }
            _ => Limit { bytes: limits::BATCH_BYTES as u64, name: "the limit for one request" },
        };
        let (body, memory) = body::read(&head.headers, body, limit, &app.bodies).await?;
        let path = RawPathParams::from_request_parts(&mut head, app).await.ok();
        Ok(Self { app: app.clone(), head, body, memory, path })
    }
}

impl Call {
    pub(super) fn path<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        let found = self.path.iter().flatten().find(|(key, _)| *key == name);
        let (_, text) = found.ok_or_else(|| invalid("the path is not UTF-8"))?;
        text.parse().map_err(|error| invalid(format!("{name}: {error}")))
    }

    /// The queue in the path, which must be on this node.
    pub(super) fn local_queue(&self) -> Result<Name> {
        let Address { queue, node } = self.path("address")?;
        match node.filter(|node| self.app.engine.introduction().is_none_or(|own| own.name != *node)) {
            Some(node) => {
                Err(invalid(format!("{queue}@{node} is on another node; consume it there, as `{queue}`")))
            }
            None => Ok(queue),
        }
    }

    /// The query's parameters. Any that is not `known`, or is given twice, is refused.
    pub(super) fn parameters(&self, known: &[&str]) -> Result<Parameters> {
        let mut given: Vec<(String, String)> = Vec::new();
        for (name, value) in form_urlencoded::parse(self.head.uri.query().unwrap_or("").as_bytes()) {
            if !known.contains(&&*name) {
                let takes = if known.is_empty() { "none".into() } else { known.join(", ") };
                return Err(invalid(format!("unknown parameter `{name}`; this route takes {takes}")));
            }
            if given.iter().any(|(earlier, _)| *earlier == name) {
                return Err(invalid(format!("the parameter `{name}` is given twice")));
            }
            given.push((name.into(), value.into()));
        }
        Ok(Parameters(given))
    }

    /// A header that may be given once.
    pub(super) fn header(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.head.headers.get_all(name).iter();
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some(value), None) => header_text(name, value.as_bytes()).map(Some),
            _ => Err(invalid(format!("the header {name} is given twice"))),
        }
    }

    pub(super) fn key(&self) -> Result<Option<&str>> {
        self.header("Idempotency-Key")?.map(check_key).transpose()
    }
}

pub(super) fn header_text<'a>(name: &str, value: &'a [u8]) -> Result<&'a str> {
    str::from_utf8(value).map_err(|_| invalid(format!("the header {name} is not UTF-8")))
}

pub(super) fn check_key(key: &str) -> Result<&str> {
    match key.len() {
        0 => Err(invalid("the key is empty")),
        1..=limits::KEY_BYTES => Ok(key),
        length => Err(too_large(format!("the key has {length} bytes; the limit is {}", limits::KEY_BYTES))),
    }
}

pub(super) struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub(super) fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.text(name)
            .map(|text| text.parse().map_err(|error| invalid(format!("{name}={text:?}: {error}"))))
            .transpose()
    }

    pub(super) fn wait(&self) -> Result<Option<Duration>> {
        self.text("wait").map(|text| duration("wait", text, limits::WAIT)).transpose()
    }
}

pub(super) fn duration(name: &str, text: &str, most: Duration) -> Result<Duration> {
    match parse_duration(text) {
        Ok(duration) if duration <= most => Ok(duration),
        Ok(_) => Err(invalid(format!("`{name}` may be at most {}", format_duration(most)))),
        Err(error) => Err(invalid(format!("{name}: {error}"))),
    }
}
