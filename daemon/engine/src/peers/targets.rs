//! Where addresses lead.

use onceq_api::{Address, Code, Problem};
use onceq_common::pattern::covers;
use onceq_store::{records::PeerId, sessions::Offer};

use super::Peers;
use crate::Result;

/// A queue here, or an outbox. It need not exist.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    /// Where its messages are going: to a peer, or [`PeerId::HERE`].
    pub(crate) node: PeerId,
    /// What that node calls it.
    pub(crate) name: Address,
}

impl Target {
    pub(crate) fn here(name: impl Into<Address>) -> Self {
        Self { node: PeerId::HERE, name: name.into() }
    }

    pub(crate) fn is_here(&self) -> bool {
        self.node == PeerId::HERE
    }
}

/// A place that a message is to go to.
#[derive(Clone)]
pub(crate) struct Addressee {
    pub(crate) target: Target,
    /// Set for the queue of an MQTT session.
    pub(crate) offer: Option<Box<Offer>>,
}

impl From<Target> for Addressee {
    fn from(target: Target) -> Self {
        Self { target, offer: None }
    }
}

impl Peers {
    pub(crate) fn address_of(&self, Target { node, name }: &Target) -> Result<Address> {
        Ok(if *node == PeerId::HERE { name.clone() } else { name.via(self.get(*node)?.name()) })
    }

    /// The one place that an address names, whether or not its peer is still trusted.
    pub(crate) fn locate(&self, address: &Address) -> std::result::Result<Target, Problem> {
        let invalid = |why: &str| Err(Problem::new(Code::Invalid, format!("`{address}` {why}")));
        let plain = address.clone().without(&self.own_name);
        match plain.first_hop() {
            _ if plain.is_fan_out() => invalid(
                "is a pattern; name one peer. Settings by pattern go into a [queues.\"PATTERN\"] section of the configuration",
            ),
            Some((peer, name)) => {
                Ok(Target { node: self.find(&peer).ok_or_else(|| self.unknown(&peer))?, name })
            }
            None if plain.is_for_topics() => invalid("names this node's own topics, and no queue"),
            None => Ok(Target::here(plain)),
        }
    }

    /// The same, if messages may be sent there.
    pub(crate) fn destination(&self, address: &Address) -> std::result::Result<Target, Problem> {
        let target = self.locate(address)?;
        match self.get(target.node) {
            Ok(peer) if peer.trust.is_none() => Err(self.unknown(&peer.name)),
            _ => Ok(target),
        }
    }

    /// The outbox for what a peer wants sent on, if its next node is a peer too.
    pub(crate) fn onward(&self, address: &Address) -> Option<Target> {
        address
            .first_hop()
            .filter(|(next, _)| *next != self.own_name)
            .and_then(|_| self.destination(address).ok())
    }

    /// Every place that an address names. A pattern may name none.
    pub(crate) fn destinations(&self, address: &Address) -> std::result::Result<Vec<Target>, Problem> {
        let Some((pattern, name)) = address.first_hop().filter(|_| address.is_fan_out()) else {
            return self.destination(address).map(|target| vec![target]);
        };
        let matching = self.trusted().filter(|(_, peer)| covers(pattern.as_str(), peer.name.as_str()));
        Ok(matching.map(|(node, _)| Target { node, name: name.clone() }).collect())
    }
}
