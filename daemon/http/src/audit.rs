//! The log's record of each change that is made through the API: what, by which token, and from where.

use std::{fmt::Display, net::SocketAddr};

use onceq_api::{Code, Name, Problem};
use tracing::info;

use super::HttpRequest;

/// Logs one line when it is dropped. The engine may carry out a change whose client has gone, and whose handler
/// therefore never finishes.
pub(super) struct Audit {
    action: &'static str,
    subject: String,
    details: Vec<String>,
    token: Option<Name>,
    from: Option<SocketAddr>,
    outcome: &'static str,
}

impl Audit {
    pub(super) fn begin(request: &HttpRequest, action: &'static str, subject: impl Display) -> Self {
        Self {
            action,
            subject: subject.to_string(),
            details: Vec::new(),
            token: request.grant.token().cloned(),
            from: request.client.address,
            outcome: "unknown",
        }
    }

    /// It must hold no secret.
    pub(super) fn with(mut self, detail: impl Display) -> Self {
        self.details.push(detail.to_string());
        self
    }

    /// The fields that a request has given.
    pub(super) fn with_fields(self, fields: &impl serde::Serialize) -> Self {
        self.with(serde_json::to_string(fields).unwrap_or_default())
    }

    pub(super) fn end<T>(mut self, result: Result<T, Problem>) -> Result<T, Problem> {
        match &result {
            Ok(_) => self.outcome = "done",
            Err(Problem { code: Code::Unavailable, .. }) => {}
            Err(problem) => {
                self.outcome = "refused";
                self.details.push(problem.detail.clone());
            }
        }
        result
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        let Self { action, subject, details, token, from, outcome } = self;
        let (token, from) = (token.as_ref().map(Name::as_str), from.map(tracing::field::display));
        let detail = (!details.is_empty()).then(|| details.join("; "));
        info!(action = *action, subject = subject.as_str(), outcome = *outcome, token, from, detail, "audit");
    }
}
