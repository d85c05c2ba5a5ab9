//! Gives the HTTP API what it needs of the other fronts.

use std::{net::SocketAddr, sync::Arc};

use futures_util::future::BoxFuture;
use onceq_api::{Peer, Problem, Queue};
use onceq_http::OtherFronts;
use onceq_link::Links;
use onceq_peer::{DialAddresses, IpAddress, PublicKey, Ticket};
use onceq_webhook::Webhooks;

pub(crate) struct Fronts {
    pub(crate) links: Links,
    pub(crate) webhooks: Arc<Webhooks>,
    pub(crate) mqtt: Option<SocketAddr>,
}

impl OtherFronts for Fronts {
    fn describe_peer(&self, peer: &mut Peer) {
        self.links.describe(peer);
    }

    fn describe_queue(&self, queue: &mut Queue) {
        self.webhooks.describe(queue);
    }

    fn link_addresses(&self) -> (&IpAddress, Option<&IpAddress>) {
        (self.links.udp_address(), self.links.tcp_address())
    }

    fn mqtt_address(&self) -> Option<SocketAddr> {
        self.mqtt
    }

    fn link_error(&self) -> Option<String> {
        self.links.listen_error()
    }

    fn join<'a>(
        &'a self,
        ticket: &'a Ticket,
        key: PublicKey,
    ) -> BoxFuture<'a, Result<DialAddresses, Problem>> {
        self.links.join(ticket, key)
    }
}
