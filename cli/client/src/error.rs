//! How a request fails, once retrying has not helped.

use onceq_api::{Code, Problem};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request was not sent, because of something in it.
    #[error("{0}")]
    Invalid(String),
    /// The node refused the request, and it took no effect.
    #[error(transparent)]
    Refused(Problem),
    /// No connection could be made, so the request took no effect.
    #[error("cannot reach a node at {url}: {cause}")]
    Unreachable { url: String, cause: String },
    /// The request may or may not have taken effect.
    #[error("no clear answer from {url}: {cause}")]
    InDoubt { url: String, cause: String },
    /// The answer could not be written where the caller wanted it.
    #[error("cannot write: {0}")]
    Output(std::io::Error),
}

impl Error {
    /// The node's code, if it refused.
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Refused(problem) => Some(problem.code),
            _ => None,
        }
    }
}
