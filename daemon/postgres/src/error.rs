//! What went wrong, in one line, and whether waiting may mend it.

use std::{error::Error as _, fmt, io};

use onceq_tls::Failure;
use tokio_postgres::error::SqlState;

#[derive(Clone, Debug)]
pub struct Error {
    message: String,
    code: Option<SqlState>,
    is_transient: bool,
}

impl Error {
    pub fn permanent(message: impl Into<String>) -> Self {
        Self { message: message.into(), code: None, is_transient: false }
    }

    pub fn transient(message: impl Into<String>) -> Self {
        Self { message: message.into(), code: None, is_transient: true }
    }

    /// The server's SQLSTATE, if it was the server that refused.
    pub fn code(&self) -> Option<&SqlState> {
        self.code.as_ref()
    }

    /// Whether the same may succeed later with nothing changed, perhaps on a new connection.
    pub fn is_transient(&self) -> bool {
        self.is_transient
    }

    pub(crate) fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        Self { message: reword(self.message), ..self }
    }

    /// The failures of several hosts as one. A refusal that will last outweighs a host that is away.
    pub(crate) fn join(errors: Vec<Self>) -> Self {
        let message = errors.iter().map(|error| error.message.as_str()).collect::<Vec<_>>().join("; ");
        match errors.into_iter().min_by_key(|error| (error.is_transient, error.code.is_none())) {
            Some(gravest) => Self { message, ..gravest },
            None => Self::transient("the name has no address"),
        }
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(refusal) = error.as_db_error() {
            let parts = [Some(refusal.message()), refusal.detail(), refusal.hint()];
            let parts: Vec<_> = parts.into_iter().flatten().map(|part| part.trim_end_matches('.')).collect();
            return Self {
                message: parts.join(". ").replace(['\r', '\n'], " "),
                code: Some(refusal.code().clone()),
                is_transient: is_transient(refusal.code()),
            };
        }
        match Failure::find(&error) {
            Some(Failure::UnknownIssuer) => {
                Self::permanent("its certificate is not trusted: no authority in sslrootcert has issued it")
            }
            Some(failure) => Self::permanent(failure.to_string()),
            None if error.is_closed() => Self::transient("the connection was lost"),
            None => {
                let causes = std::iter::successors(error.source(), |cause| (*cause).source());
                Self {
                    message: causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")),
                    code: None,
                    is_transient: error
                        .source()
                        .and_then(|cause| cause.downcast_ref::<io::Error>())
                        .is_some_and(|cause| {
                            !matches!(cause.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData)
                        }),
                }
            }
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::transient(error.to_string())
    }
}

fn is_transient(code: &SqlState) -> bool {
    // The connection, a conflict between transactions, resources, an operator, and the server's own system.
    matches!(code.code().get(..2), Some("08" | "40" | "53" | "57" | "58"))
        || [
            SqlState::READ_ONLY_SQL_TRANSACTION,
            SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT,
            SqlState::LOCK_NOT_AVAILABLE,
            SqlState::OBJECT_IN_USE,
        ]
        .contains(code)
        // transaction_timeout, which is newer than the crate's list.
        || code.code() == "25P04"
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
