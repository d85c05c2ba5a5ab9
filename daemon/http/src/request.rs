//! A request as handlers see it. Its body is read first, so that any refusal reaches the client.

use std::{
    borrow::Cow,
    fmt::Display,
    str::FromStr,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    extract::{FromRequest, FromRequestParts, MatchedPath, RawPathParams, Request},
    http::request::Parts,
};
use bytes::Bytes;
use onceq_access::{Grant, Right};
use onceq_api::{
    Address, Name, Problem, Topic, key_header, limits,
    units::{format_duration, parse_duration},
};
use onceq_driver::ResponseMemory;
use onceq_engine::{Answer, Request as EngineRequest};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    App, Failure, Result, SEND_ROUTE, body, body_memory::Limit, client::Client, gate, header_text, invalid,
    too_large,
};

/// For the routes that carry no messages or leases.
const SMALL_REQUEST: u64 = 64 << 10;

const LIST_OF_IDS: u64 = 64 * limits::BATCH_MESSAGES as u64;
pub(super) const KEY_HEADER: &str = "Idempotency-Key";

pub(super) struct HttpRequest {
    pub(super) app: Arc<App>,
    pub(super) client: Arc<Client>,
    pub(super) head: Parts,
    pub(super) body: Bytes,
    memory: Option<OwnedSemaphorePermit>,
    pub(super) response_memory: ResponseMemory,
    pub(super) grant: Arc<Grant>,
    /// When its head had been read.
    pub(super) arrived: Instant,
    path: Option<RawPathParams>,
}

impl FromRequest<Arc<App>> for HttpRequest {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self> {
        let ((mut head, body), arrived) = (request.into_parts(), Instant::now());
        let grant = match gate::admit(&app.access(), &head) {
            Ok(grant) => grant,
            Err(problem) => {
                body::decline(&head.headers, body).await;
                return Err(problem.into());
            }
        };
        let route = head.extensions.get::<MatchedPath>().map_or("", MatchedPath::as_str);
        let limit = match route.rsplit('/').next() {
            last if route == SEND_ROUTE || matches!(last, Some("publish" | "call" | "reply")) => Limit {
                bytes: app.max_message_size,
                name: "this node's limits.max_message_size",
                is_decoded: false,
            },
            Some("batch" | "ack" | "nack" | "extend") => Limit {
                bytes: limits::BATCH_BYTES as u64,
                name: "the limit for one request",
                is_decoded: true,
            },
            Some("dead" | "redrive") => {
                Limit { bytes: LIST_OF_IDS, name: "the limit for this path", is_decoded: true }
            }
            _ => Limit { bytes: SMALL_REQUEST, name: "the limit for this path", is_decoded: true },
        };
        let (body, memory) = body::read(&head.headers, body, limit, &app.bodies).await?;
        gate::refuse_on_standby(&app.engine, route)?;
        let path = RawPathParams::from_request_parts(&mut head, app).await.ok();
        let client: Arc<Client> = head.extensions.remove().unwrap_or_default();
        grant.note_use(client.address);
        Ok(Self {
            app: app.clone(),
            client,
            head,
            body,
            memory,
            response_memory: ResponseMemory::default(),
            grant,
            arrived,
            path,
        })
    }
}

impl HttpRequest {
    pub(super) fn path<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        let found = self.path.iter().flatten().find(|(key, _)| *key == name);
        let (_, text) = found.ok_or_else(|| invalid("the path is not UTF-8"))?;
        text.parse().map_err(|error| invalid(format!("{name}: {error}")))
    }

    /// The answer's share of memory is kept until the response is written.
    pub(super) async fn ask(&mut self, command: EngineRequest) -> std::result::Result<Answer, Problem> {
        let end_of_wait = self.client.end_of_wait(&command);
        let (answer, response_memory) =
            self.app.engine.ask_until(command, self.memory.take(), end_of_wait).await?;
        self.response_memory = response_memory;
        Ok(answer)
    }

    /// Holds the request against the tokens as they are now.
    pub(super) fn admit_again(&mut self) -> Result<()> {
        self.grant = gate::admit(&self.app.access(), &self.head)?;
        Ok(())
    }

    pub(super) fn require(&self, right: Right) -> Result<()> {
        if self.grant.has(right) {
            Ok(())
        } else {
            Err(self.grant.refusal(format_args!("lacks the right `{right}`")).into())
        }
    }

    /// For what concerns the whole node, and could be used to reach any queue.
    pub(super) fn require_full_admin(&self) -> Result<()> {
        self.require_on_all(Right::Admin)
    }

    pub(super) fn require_on_all(&self, right: Right) -> Result<()> {
        self.require(right)?;
        if self.grant.covers_all() {
            Ok(())
        } else {
            Err(self.grant.refusal("is limited to some queues").into())
        }
    }

    /// `address` is as the engine shows it.
    pub(super) fn sees(&self, address: &str) -> bool {
        self.grant.covers_all()
            || self.grant.covers(address, self.app.engine.introduction().map(|own| own.name).as_ref())
    }

    /// Checks that the caller has `right` on an address, and gives it without this node's own name.
    pub(super) fn permitted(&self, right: Right, mut address: Address) -> Result<Address> {
        self.require(right)?;
        if let Some(own) = address.node.as_ref().and_then(|_| self.app.engine.introduction()) {
            address = address.without(&own.name);
        }
        if address == Address::topics() {
            return Err(invalid("the address has no queue; to use this node's topics, publish"));
        }
        if self.grant.covers_all() || self.sees(&address.to_string()) {
            return Ok(address);
        }
        Err(self.grant.refusal(format_args!("does not cover {address}")).into())
    }

    /// Checks that the caller has `right` on a topic.
    pub(super) fn permitted_topic(&self, right: Right, text: &str) -> Result<Topic> {
        self.require(right)?;
        let topic = text.parse().map_err(|error| invalid(format!("topic: {error}")))?;
        match self.grant.covers_topic(&topic) {
            true => Ok(topic),
            false => Err(self.grant.refusal(format_args!("does not list {text:?} in its `topics`")).into()),
        }
    }

    /// The address in the path, on which the caller must have `right`.
    pub(super) fn address(&self, right: Right) -> Result<Address> {
        self.permitted(right, self.path("address")?)
    }

    /// The queue in the path, which must be on this node and open to the caller as a consumer.
    pub(super) fn local_queue(&self) -> Result<Name> {
        self.here("consume")
    }

    /// The same for a queue or a service. `verb` is what one does with it.
    pub(super) fn here(&self, verb: &str) -> Result<Name> {
        match self.address(Right::Receive)? {
            Address { queue, node: Some(node) } => {
                Err(invalid(format!("{queue}@{node} is on another node; {verb} it there, as `{queue}`")))
            }
            Address { queue, .. } => Ok(queue),
        }
    }

    /// Refuses any parameter, and reads a small JSON body.
    pub(super) fn json<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
        self.parameters(&[])?;
        super::json::parse(&super::json::utf8(&self.body)?)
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

    pub(super) fn key(&self) -> Result<Option<Cow<'_, str>>> {
        let key = self.header(KEY_HEADER)?.map(key_header::read);
        key.as_deref().map(|key| check_name("key", key)).transpose()?;
        Ok(key)
    }
}

/// A key, a group or a checkpoint.
pub(super) fn check_name<'a>(what: &str, name: &'a str) -> Result<&'a str> {
    match name.len() {
        0 => Err(invalid(format!("the {what} is empty"))),
        1..=limits::KEY_BYTES => Ok(name),
        length => {
            Err(too_large(format!("the {what} has {length} bytes; the limit is {}", limits::KEY_BYTES)))
        }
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

    pub(super) fn max(&self, default: u64) -> Result<u64> {
        match self.get("max")?.unwrap_or(default) {
            max if (1..=limits::BATCH_MESSAGES as u64).contains(&max) => Ok(max),
            _ => Err(invalid(format!("`max` must be from 1 to {}", limits::BATCH_MESSAGES))),
        }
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
