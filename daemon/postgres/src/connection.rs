//! An open connection, and the task that drives it.

use std::future::poll_fn;

use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::watch,
};
use tokio_postgres::{AsyncMessage, Client};
use tokio_util::task::AbortOnDropHandle;

use crate::Error;

/// Dropping it closes the socket, even in the middle of a query.
pub struct Connection {
    pub client: Client,
    /// Changes at each NOTIFY, and holds the reason once the connection has failed.
    news: watch::Receiver<Option<Error>>,
    _task: AbortOnDropHandle<()>,
}

impl Connection {
    pub(crate) fn new<S, T>((client, mut socket): (Client, tokio_postgres::Connection<S, T>)) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (sender, news) = watch::channel(None);
        let task = tokio::spawn(async move {
            while let Some(message) = poll_fn(|context| socket.poll_message(context)).await {
                match message {
                    Ok(AsyncMessage::Notification(_)) => drop(sender.send_replace(None)),
                    // If its wait for the standbys is cancelled, a commit succeeds with only this warning. To break
                    // the connection before that answer leaves the commit in doubt, which it is.
                    Ok(AsyncMessage::Notice(warning)) if warning.routine() == Some("SyncRepWaitForLSN") => {
                        return drop(sender.send_replace(Some(Error::transient(warning.message()))));
                    }
                    Ok(_) => {}
                    Err(error) => return drop(sender.send_replace(Some(error.into()))),
                }
            }
        });
        Self { client, news, _task: AbortOnDropHandle::new(task) }
    }

    /// Waits for a NOTIFY on any channel that this connection has run LISTEN for, or for the connection to fail.
    ///
    /// All that have come since the last call count as one, and end this call at once. It is safe to cancel.
    pub async fn notified(&mut self) -> Result<(), Error> {
        let is_open = self.news.changed().await.is_ok();
        match self.news.borrow().clone() {
            Some(error) => Err(error),
            None if is_open => Ok(()),
            None => Err(Error::transient("the connection was lost")),
        }
    }
}
