//! Answers and errors as HTTP responses.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use onceq_api::{Code, Problem};
use serde::Serialize;

pub(super) type Result<T = Response> = std::result::Result<T, Failure>;

/// The most characters in an error's detail, which may quote what the client sent.
const DETAIL_CHARS: usize = 1000;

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
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let body = serde_json::to_vec(&self.0).unwrap_or_default();
        let mut response = (status, typed("application/problem+json", body)).into_response();
        if self.0.retry {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

pub(super) fn json(value: &impl Serialize) -> Result {
    let body = serde_json::to_vec(value).map_err(|error| Problem::new(Code::Other, error.to_string()))?;
    Ok(typed("application/json", body))
}

/// `nosniff` keeps a browser from running a message's text as a page.
pub(super) fn typed(content_type: &'static str, mut body: Vec<u8>) -> Response {
    if body.last() != Some(&b'\n') {
        body.push(b'\n');
    }
    let mut response = Response::new(body.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
