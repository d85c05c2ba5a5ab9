//! At-most-once calls, as their answerers see them.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{BodyError, Message, message::read_body};

/// A call that has been handed out, and never will be again. Exactly one of `body` and `body_base64` is set.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Call {
    /// The name to reply under.
    pub call: String,
    /// The node that made it. After a route it is the way back, such as `line-1@gateway`.
    pub from: String,
    /// The body, if it is UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body_base64: Option<String>,
    /// How much longer its caller waits for the reply.
    #[serde(default)]
    pub timeout_seconds: f64,
}

impl Call {
    /// Sets the body, as text if it is UTF-8.
    pub fn with_body(self, body: impl Into<Vec<u8>>) -> Self {
        let Message { body, body_base64, .. } = Message::new(body);
        Self { body, body_base64, ..self }
    }

    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, BodyError> {
        read_body(&self.body, &self.body_base64)
    }
}

/// The answer to an answerer's poll.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Calls {
    /// One, or none if the wait ran out.
    pub calls: Vec<Call>,
}
