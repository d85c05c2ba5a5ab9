//! Answers and errors as HTTP responses.

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use onceq_api::{Code, Problem};
use onceq_driver::ResponseMemory;
use serde::Serialize;

use super::format::Format;

pub(super) type Result<T = Response> = std::result::Result<T, Failure>;

/// The most characters in an error's detail, which may quote what the client sent.
const DETAIL_CHARS: usize = 1000;

const PROBLEM_TYPE: &str = "application/problem+json";

pub(super) struct Failure(pub(super) Problem);

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

impl IntoResponse for Failure {
    fn into_response(mut self) -> Response {
        if let Some((end, _)) = self.0.detail.char_indices().nth(DETAIL_CHARS) {
            self.0.detail.replace_range(end.., "...");
        }
        let mut response = (status_of(&self.0), typed(PROBLEM_TYPE, body_of(&self.0))).into_response();
        if self.0.code == Code::UnsupportedEncoding {
            response
                .headers_mut()
                .insert(header::ACCEPT_ENCODING, HeaderValue::from_static(super::encoding::DECODED));
        }
        if self.0.code == Code::Unauthorized {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if self.0.retry {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

pub(super) fn status_of(problem: &Problem) -> StatusCode {
    StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

fn body_of(problem: &Problem) -> String {
    serde_json::to_string(problem).unwrap_or_default() + "\n"
}

/// A whole response, for a connection that ends before hyper has had a request to answer.
pub(super) fn last_words(problem: &Problem) -> String {
    let (status, body) = (status_of(problem), body_of(problem));
    let retry = if problem.retry { "retry-after: 1\r\n" } else { "" };
    format!(
        "HTTP/1.1 {status}\r\ncontent-type: {PROBLEM_TYPE}\r\n{retry}connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

pub(super) fn json(value: &impl Serialize) -> Result {
    counted_json(value, ResponseMemory::default())
}

pub(super) fn counted_json(value: &impl Serialize, response_memory: ResponseMemory) -> Result {
    let mut body = serde_json::to_vec(value).map_err(|error| Problem::new(Code::Other, error.to_string()))?;
    body.push(b'\n');
    Ok(counted(Format::Json.media_type(), body.into(), response_memory))
}

/// The same for a list that is already written, in the format that was asked for.
pub(super) fn counted_listing(format: Format, body: Vec<u8>, response_memory: ResponseMemory) -> Response {
    let mut response = counted(format.media_type(), body.into(), response_memory);
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("Accept"));
    response
}

/// A body whose memory counts until the client has read it.
pub(super) fn counted(
    content_type: &'static str,
    body: Bytes,
    mut response_memory: ResponseMemory,
) -> Response {
    struct Owner(Bytes, #[expect(dead_code, reason = "it is held for its drop")] ResponseMemory);

    impl AsRef<[u8]> for Owner {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    response_memory.set(body.len());
    typed(content_type, Bytes::from_owner(Owner(body, response_memory)))
}

/// `nosniff` keeps a browser from running a message's text as a page.
pub(super) fn typed(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
