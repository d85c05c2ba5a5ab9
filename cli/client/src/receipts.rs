//! Asking what has become of messages.

use std::time::Duration;

use http::Method;
use onceq_api::{Found, Receipt, State, Until};

use crate::{
    Client, Error, Target,
    transport::{Request, end_of, keep_waiting},
};

impl Client {
    /// The state of a message that this node accepted.
    pub async fn receipt(&self, id: &str) -> Result<Receipt, Error> {
        self.transport.call(&Request::new(Method::GET, receipt_path(id)?)).await
    }

    /// The message that has this key. Ask its sender, or its destination with the name of the queue there.
    pub async fn find_by_key(&self, to: impl Into<Target>, key: &str) -> Result<Found, Error> {
        self.transport.call(&Request::new(Method::GET, to.into().key_path(key))).await
    }

    /// Waits until a message has reached `until` or has ended, through restarts of the node. If `wait`
    /// runs out first, the receipt has the state so far.
    pub async fn wait(&self, id: &str, until: Until, wait: Duration) -> Result<Receipt, Error> {
        self.wait_for_all(id, 1, until, wait).await
    }

    /// Like [`Self::wait`], for `count` consecutive ids: the new messages of one batch are such. The
    /// receipt is that of the first that failed, or else of one that is furthest behind.
    pub async fn wait_for_all(
        &self,
        first_id: &str,
        count: u64,
        until: Until,
        wait: Duration,
    ) -> Result<Receipt, Error> {
        let end = end_of(wait);
        let path = format!("{}?until={until}&count={count}", receipt_path(first_id)?);
        let request = Request::new(Method::GET, path).wait_until(end);
        loop {
            let receipt: Receipt = self.transport.call(&request).await?;
            let goes_on =
                matches!(receipt.state, State::Queued | State::Delivered) && receipt.reason.is_none();
            if until.is_met_by(receipt.state) || !goes_on || !keep_waiting(end).await {
                return Ok(receipt);
            }
        }
    }
}

fn receipt_path(id: &str) -> Result<String, Error> {
    if id.is_empty() || !id.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-') {
        return Err(Error::Invalid(format!("{id:?} is not a message's id")));
    }
    Ok(format!("/v1/messages/{id}"))
}
