//! Errors, as `application/problem+json` (RFC 9457).

use serde::{Deserialize, Serialize};

/// What went wrong, for programs. Each code has one HTTP status, except that a request's head which
/// is `too_large` gets 414 or 431.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    UnknownPeer,
    MethodNotAllowed,
    Timeout,
    TooLarge,
    KeyConflict,
    /// The node that made a ticket does not answer.
    Unreachable,
    QueueFull,
    Busy,
    Unavailable,
    DiskFull,
    /// A call has not run, and never will.
    NotRun,
    /// A call may have run, and will not run again.
    OutcomeUnknown,
    /// A send with a checkpoint does not follow its producer's last number.
    ProducerConflict,
    /// The request's body is compressed in a way that the node cannot undo.
    UnsupportedEncoding,
    /// No subscription leads anywhere for the topic of a publish.
    NoSubscribers,
    /// This process is not the node's active one, and has done nothing.
    Standby,
    /// A code from a later release.
    #[serde(other)]
    Other,
}

impl Code {
    pub fn status(self) -> u16 {
        match self {
            Self::Invalid => 400,
            Self::Unauthorized => 401,
            Self::Forbidden => 403,
            Self::NotFound | Self::UnknownPeer | Self::NoSubscribers => 404,
            Self::MethodNotAllowed => 405,
            Self::Timeout => 408,
            Self::ProducerConflict => 409,
            Self::TooLarge => 413,
            Self::UnsupportedEncoding => 415,
            Self::KeyConflict => 422,
            Self::Unreachable => 424,
            Self::QueueFull | Self::Busy => 429,
            Self::Other => 500,
            Self::Unavailable | Self::NotRun | Self::Standby => 503,
            Self::OutcomeUnknown => 504,
            Self::DiskFull => 507,
        }
    }
}

/// The body of every error. After a 4xx, a 507 or `standby`, nothing was stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[error("{detail}")]
#[non_exhaustive]
pub struct Problem {
    /// The HTTP status.
    pub status: u16,
    pub code: Code,
    /// The cause, for people.
    pub detail: String,
    /// Whether the same request may succeed later.
    pub retry: bool,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        use Code::*;
        let retry = matches!(code, Timeout | QueueFull | Busy | Unavailable | DiskFull | NotRun | Standby);
        Self { status: code.status(), code, detail: detail.into(), retry }
    }
}
