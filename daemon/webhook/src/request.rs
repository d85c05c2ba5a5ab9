//! One POST, and what its answer means.

use std::time::{Duration, SystemTime};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper_rustls::HttpsConnector;
use hyper_util::{
    client::legacy::{
        self,
        connect::{HttpConnector, capture_connection},
    },
    rt::{TokioExecutor, TokioTimer},
};
use onceq_api::{
    Name, Topic, limits,
    units::{format_duration, rfc3339},
};
use onceq_engine::Delivery;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::hmac;
use tokio::time::timeout;

use super::{Secrets, Webhook};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Below the 5 s after which some servers close an idle connection.
const IDLE_CONNECTION: Duration = Duration::from_secs(4);
/// An answer's body is read so far, so that its connection can be used again.
const ANSWER_BYTES: usize = 64 << 10;
const ANSWER_PATIENCE: Duration = Duration::from_secs(1);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);

/// These are percent-encoded, as is all that is not ASCII, so that a user's text stays one header.
const IN_VALUES: &AsciiSet = &CONTROLS.add(b'%');
const IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Whose fault a failure is taken to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// Nothing was sent.
    Unreachable,
    /// Any message would most likely fail now.
    Receiver,
    /// The receiver wants no more.
    Gone,
    /// This message may do better later.
    Message,
    /// This message never will.
    Rejected,
}

pub(super) struct Failure {
    pub(super) fault: Fault,
    pub(super) why: String,
    pub(super) retry_after: Option<Duration>,
    /// The start of the answer's body. It is kept with the message, and not logged.
    pub(super) answer: String,
}

impl Failure {
    pub(super) fn new(fault: Fault, why: impl Into<String>) -> Self {
        Self { fault, why: why.into(), retry_after: None, answer: String::new() }
    }

    /// For a dead letter.
    pub(super) fn error(&self) -> String {
        let mut text =
            if self.answer.is_empty() { self.why.clone() } else { format!("{}: {}", self.why, self.answer) };
        text.truncate(text.floor_char_boundary(limits::ERROR_BYTES));
        text
    }
}

/// It follows no redirect, and uses no proxy.
pub(super) struct Client(legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

impl Client {
    pub(super) fn new() -> Self {
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_PATIENCE));
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        Self(
            builder
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_CONNECTION)
                .build((connector, onceq_tls::system()).into()),
        )
    }

    pub(super) async fn post(
        &self,
        webhook: &Webhook,
        secrets: &Secrets,
        queue: &Name,
        delivery: &Delivery,
    ) -> Result<(), Failure> {
        let mut request = request(&webhook.url, secrets, queue, delivery).map_err(|error| {
            Failure::new(Fault::Rejected, format!("it cannot be put into a request: {error}"))
        })?;
        let connection = capture_connection(&mut request);
        let (head, body) = match timeout(webhook.patience, self.0.request(request)).await {
            Ok(Ok(answer)) => answer.into_parts(),
            Ok(Err(error)) => return Err(without_answer(error)),
            Err(_) if connection.connection_metadata().is_none() => {
                return Err(Failure::new(Fault::Unreachable, "no connection in time"));
            }
            Err(_) => {
                return Err(Failure::new(
                    Fault::Message,
                    format!("no answer within {}", format_duration(webhook.patience)),
                ));
            }
        };
        let (mut body, mut start) = (body, Vec::<u8>::new());
        let read = async {
            let mut length = 0;
            while length < ANSWER_BYTES
                && let Some(Ok(frame)) = body.frame().await
            {
                let piece = frame.into_data().unwrap_or_default();
                length += piece.len();
                start.extend(piece.iter().take(limits::ERROR_BYTES - start.len()));
            }
        };
        drop(timeout(ANSWER_PATIENCE, read).await);
        judge(head.status, &head.headers)
            .map_err(|failure| Failure { answer: String::from_utf8_lossy(&start).trim().into(), ..failure })
    }
}

/// A container's port accepts and closes while its program is down, so a close is an outage too.
fn without_answer(error: legacy::Error) -> Failure {
    if let Some(failure) = onceq_tls::Failure::find(&error) {
        return Failure::new(Fault::Unreachable, failure.to_string());
    }
    let is_connect = error.is_connect();
    let error = anyhow::Error::new(error);
    match error.root_cause().downcast_ref::<hyper::Error>() {
        _ if is_connect => Failure::new(Fault::Unreachable, error.root_cause().to_string()),
        Some(cause) if cause.is_parse() => {
            Failure::new(Fault::Receiver, format!("its answer is not HTTP: {cause}"))
        }
        _ => Failure::new(Fault::Receiver, "it closed the connection with no answer"),
    }
}

fn request(
    url: &str,
    secrets: &Secrets,
    queue: &Name,
    delivery: &Delivery,
) -> http::Result<http::Request<Full<Bytes>>> {
    let (id, timestamp, parts) =
        (delivery.id.to_string(), onceq_common::wall_millis() / 1000, delivery.message.parts());
    let content_type = parts.content_type.and_then(|text| HeaderValue::from_str(text).ok());
    let mut request = http::Request::post(url)
        .header(header::USER_AGENT, concat!("onceq/", env!("CARGO_PKG_VERSION")))
        .header(
            header::CONTENT_TYPE,
            content_type.unwrap_or(HeaderValue::from_static("application/octet-stream")),
        )
        .header(header::CONTENT_LENGTH, parts.body.len())
        .header("idempotency-key", &id)
        .header("webhook-id", &id)
        .header("webhook-timestamp", timestamp)
        .header("webhook-signature", sign(secrets, &id, timestamp, parts.body))
        .header("onceq-queue", queue.as_str())
        .header("onceq-from", delivery.from.as_str())
        .header("onceq-attempt", delivery.lease.attempt())
        .header("onceq-sent-at", rfc3339(parts.sent_at).to_string());
    if let Some(encoding) = parts.content_encoding.and_then(|text| HeaderValue::from_str(text).ok()) {
        request = request.header(header::CONTENT_ENCODING, encoding);
    }
    for wanted in ["traceparent", "tracestate"] {
        let given = parts.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
        if let Some(value) = given.and_then(|(_, text)| HeaderValue::from_str(text).ok()) {
            request = request.header(wanted, value);
        }
    }
    let named = [
        ("onceq-topic", delivery.topic.as_ref().map(Topic::as_str)),
        ("onceq-key", parts.key),
        ("onceq-group", parts.group),
    ];
    let named = named.into_iter().filter_map(|(name, text)| Some((name.to_owned(), text?)));
    let own = parts
        .headers
        .iter()
        .map(|(name, text)| (format!("onceq-header-{}", utf8_percent_encode(name, IN_NAMES)), *text));
    for (name, text) in named.chain(own) {
        request = request.header(name, utf8_percent_encode(text, IN_VALUES).to_string());
    }
    request.body(delivery.message.as_bytes().slice_ref(parts.body).into())
}

/// The value of `webhook-signature`.
fn sign(secrets: &Secrets, id: &str, timestamp: u64, body: &[u8]) -> String {
    let sign = |secret: &[u8]| {
        let mut signature = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, secret));
        signature.update(format!("{id}.{timestamp}.").as_bytes());
        signature.update(body);
        format!("v1,{}", STANDARD.encode(signature.sign()))
    };
    secrets.iter().map(sign).collect::<Vec<_>>().join(" ")
}

fn judge(status: StatusCode, headers: &HeaderMap) -> Result<(), Failure> {
    let fault = match status.as_u16() {
        200..=299 => return Ok(()),
        410 => Fault::Gone,
        422 => Fault::Rejected,
        300..=399 | 401 | 403..=405 | 429 | 502..=504 => Fault::Receiver,
        _ => Fault::Message,
    };
    let hint = if status.is_redirection() { ", and redirects are not followed" } else { "" };
    Err(Failure {
        retry_after: retry_after(headers),
        ..Failure::new(fault, format!("it answered {status}{hint}"))
    })
}

/// A date is counted from the answer's own, so the two clocks need not agree.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let wait = match text(header::RETRY_AFTER)?.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => date(header::RETRY_AFTER)?
            .duration_since(date(header::DATE).unwrap_or_else(SystemTime::now))
            .ok()?,
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}

#[test]
fn retry_after_is_seconds_or_a_date_and_at_most_a_day() {
    let cases = [
        ("7", Some(7)),
        ("Sun, 06 Nov 1994 08:51:00 GMT", Some(60)),
        ("Sun, 06 Nov 1994 08:49:00 GMT", None),
        ("18446744073709551615", Some(86_400)),
        ("-1", None),
        ("soon", None),
    ];
    for (text, seconds) in cases {
        let headers = [(header::DATE, "Sun, 06 Nov 1994 08:50:00 GMT"), (header::RETRY_AFTER, text)];
        let headers =
            headers.into_iter().map(|(name, text)| (name, HeaderValue::from_static(text))).collect();
        assert_eq!(retry_after(&headers), seconds.map(Duration::from_secs), "{text}");
    }
}
