//! Making at-most-once calls, and answering them.

use std::time::Duration;

use bytes::Bytes;
use http::Method;
use onceq_api::{Address, Call, Calls, Code, Name, units::format_duration};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};

use crate::{
    Client, Error,
    transport::{Request, end_of, keep_waiting},
};

/// Longer than a node may take to answer after a call's timeout, so that its explanation arrives.
const LATE_ANSWER: Duration = Duration::from_secs(6);
/// Between tries at a node that is away or busy.
const PAUSE: Duration = Duration::from_millis(50);

/// Why a call has no reply. There are no other cases.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// It has not run and never will, so it is safe to make again.
    #[error(transparent)]
    NotRun(Error),
    /// It may have run. Making it again could run it twice.
    #[error("{0}")]
    OutcomeUnknown(String),
}

impl Client {
    /// Calls a service and returns its reply. It runs at most once, and does not start later than `timeout`
    /// after the node has read the request.
    ///
    /// The request is repeated only while it is known not to have reached the node's engine.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # use onceq_client::{CallError, Client};
    /// # async fn example(client: Client) -> Result<(), Box<dyn std::error::Error>> {
    /// match client.call(&"gate@site-4".parse()?, "open", Duration::from_secs(10)).await {
    ///     Ok(reply) => println!("{}", String::from_utf8_lossy(&reply)),
    ///     Err(CallError::NotRun(why)) => println!("still shut: {why}"),
    ///     Err(CallError::OutcomeUnknown(why)) => println!("go and look: {why}"),
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn call(
        &self,
        service: &Address,
        body: impl Into<Vec<u8>>,
        timeout: Duration,
    ) -> Result<Vec<u8>, CallError> {
        let (body, end) = (Bytes::from(body.into()), end_of(timeout));
        let (give_up, mut left) = (end.min(end_of(self.transport.retry_for)), timeout);
        loop {
            let path = format!("/v1/services/{service}/call?timeout={}", format_duration(left));
            let request =
                Request::new(Method::POST, path).body(body.clone()).expecting("application/octet-stream");
            let error = match self.transport.once(&request, left.saturating_add(LATE_ANSWER)).await {
                Ok(reply) => return Ok(reply.into()),
                Err(Error::Refused(problem)) if problem.code == Code::OutcomeUnknown => {
                    return Err(CallError::OutcomeUnknown(problem.detail));
                }
                Err(error @ Error::InDoubt { .. }) => {
                    return Err(CallError::OutcomeUnknown(error.to_string()));
                }
                Err(error) => error,
            };
            let may_pass = matches!(error, Error::Unreachable { .. }) || error.code() == Some(Code::Busy);
            if !may_pass || Instant::now() + 2 * PAUSE >= give_up {
                return Err(CallError::NotRun(error));
            }
            sleep(PAUSE).await;
            left = end.saturating_duration_since(Instant::now());
            if left < Duration::from_millis(1) {
                return Err(CallError::NotRun(error));
            }
        }
    }

    /// Takes the oldest call to a service on this node, waiting up to `wait` for one. Nobody else gets it.
    pub async fn next_call(&self, service: &Name, wait: Duration) -> Result<Option<Call>, Error> {
        let end = end_of(wait);
        let request = Request::new(Method::POST, format!("/v1/services/{service}/next?"))
            .wait_until(end)
            .unrecoverable();
        loop {
            let Calls { mut calls, .. } = self.transport.call(&request).await?;
            if !calls.is_empty() || !keep_waiting(end).await {
                return Ok(calls.pop());
            }
        }
    }

    /// Replies to a [`Call::call`]. The error's code is `NotFound` if the call has had its reply, or its
    /// caller has stopped waiting.
    pub async fn reply(&self, call: &str, body: impl Into<Vec<u8>>) -> Result<(), Error> {
        self.finish(call, "reply", body.into()).await
    }

    /// Gives a call up. Its caller gets `outcome_unknown` at once, with these words.
    pub async fn fail(&self, call: &str, why: &str) -> Result<(), Error> {
        self.finish(call, "fail", why.into()).await
    }

    async fn finish(&self, call: &str, verb: &str, body: Vec<u8>) -> Result<(), Error> {
        let path = format!("/v1/calls/{}/{verb}", utf8_percent_encode(call, NON_ALPHANUMERIC));
        self.transport.call(&Request::new(Method::POST, path).body(body)).await.map(|IgnoredAny| ())
    }
}
