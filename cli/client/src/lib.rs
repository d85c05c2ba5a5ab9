//! A client for an onceq node that retries safely.
//!
//! Every request that changes something carries a name, so the client can repeat it through a lost
//! answer or a restart of the node without its happening twice. A [call](Client::call) has none, and
//! is never repeated once it may have arrived.
//!
//! ```no_run
//! use std::time::Duration;
//! use onceq_client::{Client, Message, Receive, Until};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let shop = Client::new("http://127.0.0.1:7420")?;
//! let sent = shop.send(&"orders@hq".parse()?, &Message::new("2 apples").with_key("order-17")).await?;
//! if let Some(id) = sent.id {
//!     println!("{}", shop.wait(&id, Until::Delivered, Duration::from_secs(30)).await?.state);
//! }
//!
//! let hq = Client::new("http://127.0.0.1:7430")?;
//! let orders = "orders".parse()?;
//! for message in hq.receive(&orders, Receive::up_to(10).wait(Duration::from_secs(30))).await? {
//!     println!("{:?}", message.body);
//!     hq.ack(&orders, [&message.lease]).await?;
//! }
//! # Ok(())
//! # }
//! ```

mod admin;
mod call;
mod cbor;
mod consume;
mod error;
mod inspect;
#[cfg(feature = "internal")]
mod pipe;
mod processes;
mod produce;
mod receipts;
mod sender;
mod sessions;
mod subscriptions;
mod target;
mod transport;

use std::{sync::Arc, time::Duration};

pub use call::CallError;
pub use consume::Receive;
pub use error::Error;
pub use onceq_api::{
    Address, BatchEntry, Call, Code, Delivery, Destination, Failover, Found, Invitation, Invite, Join, Keep,
    KeyScope, Limit, Listed, Message, Mqtt, Name, Node, OnExpiry, OpenInvite, Outgoing, Page, Peer,
    PeerChange, PeerReport, PeerState, Problem, Process, Producer, Purged, Queue, QueueChange, QueueSettings,
    Receipt, Redriven, Role, Sent, Session, Sessions, Settled, State, Subscription, Topic, TopicFilter,
    Transport, Until,
};
#[cfg(feature = "internal")]
#[doc(hidden)]
pub use pipe::Pipe;
use sender::Numbering;
pub use sender::Sender;
pub use target::Target;

/// A connection pool to one node. Clones share it.
#[derive(Clone)]
pub struct Client {
    transport: transport::Transport,
    numbering: Arc<Numbering>,
}

impl Client {
    /// A client for the node at `url`, such as `http://127.0.0.1:7420`. It connects on first use.
    ///
    /// For a node that fails over, give the URL of each process, with commas between. The client finds the active one.
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self { transport: transport::Transport::new(url)?, numbering: Arc::new(Numbering::new()?) })
    }

    /// Sends this bearer token with each request.
    pub fn with_token(mut self, token: &str) -> Result<Self, Error> {
        self.transport.set_token(token)?;
        Ok(self)
    }

    /// For HTTPS, trusts the certificates in this PEM text in place of the system's. One may be the
    /// node's own, which is then believed whatever its names and dates.
    pub fn with_ca(mut self, pem: &[u8]) -> Result<Self, Error> {
        let invalid = |why| Error::Invalid(format!("cannot use the certificates to be trusted: {why}"));
        self.transport.set_tls(onceq_tls::trusting(pem).map_err(invalid)?);
        Ok(self)
    }

    /// How long to go on repeating a request that has failed but may yet succeed; 15 s by default.
    pub fn retry_for(mut self, patience: Duration) -> Self {
        self.transport.retry_for = patience;
        self
    }
}

/// A key that nobody else will choose.
pub fn unique_key() -> Result<String, Error> {
    match ring::rand::generate(&ring::rand::SystemRandom::new()) {
        Ok(random) => Ok(format!("auto-{:032x}", u128::from_le_bytes(random.expose()))),
        Err(_) => Err(Error::Invalid("the operating system gives no random numbers".into())),
    }
}
