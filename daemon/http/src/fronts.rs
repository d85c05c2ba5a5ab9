//! What the API needs of the node's other fronts. The daemon provides it, so that no front knows another.

use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use onceq_api::{Peer, Problem, Queue};
use onceq_peer::{DialAddresses, IpAddress, PublicKey, Ticket};

pub trait OtherFronts: Send + Sync {
    /// Adds what the engine does not know to its account of a peer.
    fn describe_peer(&self, peer: &mut Peer);

    /// The same for a queue.
    fn describe_queue(&self, queue: &mut Queue);

    /// Where links are accepted, on UDP and perhaps on TCP.
    fn link_addresses(&self) -> (&IpAddress, Option<&IpAddress>);

    fn mqtt_address(&self) -> Option<SocketAddr>;

    /// Why the node is not yet listening on one of those.
    fn link_error(&self) -> Option<String>;

    /// Spends a ticket at the node that made it, and gives the addresses at which to dial that node from now on.
    fn join<'a>(
        &'a self,
        ticket: &'a Ticket,
        key: PublicKey,
    ) -> BoxFuture<'a, Result<DialAddresses, Problem>>;
}
