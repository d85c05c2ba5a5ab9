//! Addresses: queues here, on a peer, beyond a peer, or on many peers.

use std::{fmt, str::FromStr};

use crate::{
    Name, NameError, limits,
    name::{check, check_pattern},
};

/// Where a message goes.
///
/// | Text | Is |
/// |---|---|
/// | `orders` | A queue on this node |
/// | `orders@hq` | That queue on the peer `hq` |
/// | `orders@hq@gateway` | What the peer `gateway` calls `orders@hq`: a route |
/// | `prices@shop-*` | That queue on every peer that matches: a fan-out |
/// | `@hq` | In a subscription, the topics of the peer `hq`. Its `queue` is empty |
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub queue: Name,
    /// All that follows the first `@`.
    pub node: Option<Name>,
}

#[doc(hidden)]
impl Address {
    /// The topics of this node. Its text is empty.
    pub fn topics() -> Self {
        Name::folded("").into()
    }

    /// Reads an address that names one place, or [`Self::topics`].
    pub fn parse_single(text: &str) -> Result<Self, NameError> {
        match text {
            "" => Ok(Self::topics()),
            _ if text.starts_with('$') => check(&text[1..]).map(|()| Name::folded(text).into()),
            _ if text.contains('*') => Err(NameError::new(text, "address: it must name one place")),
            _ => text.parse(),
        }
    }

    pub fn is_for_topics(&self) -> bool {
        self.queue.as_str().is_empty()
    }

    /// Whether it is the queue of an MQTT session.
    pub fn is_session(&self) -> bool {
        self.queue.as_str().starts_with('$')
    }

    pub fn is_fan_out(&self) -> bool {
        self.node.as_ref().is_some_and(|node| node.as_str().contains('*'))
    }

    /// Whether it is the bare name of a queue, which is all that a peer of an earlier release takes.
    pub fn is_plain(&self) -> bool {
        self.node.is_none() && !self.is_for_topics()
    }

    /// How many links lead to it.
    pub fn hops(&self) -> usize {
        self.node.as_ref().map_or(0, Name::hops)
    }

    /// The peer that it starts with, and what that peer calls it.
    pub fn first_hop(&self) -> Option<(Name, Self)> {
        let (peer, node) = self.node.as_ref()?.first_step();
        Some((peer, Self { queue: self.queue.clone(), node }))
    }

    /// The address here of what `peer` knows by this one.
    pub fn via(&self, peer: &Name) -> Self {
        Self { queue: self.queue.clone(), node: Some(peer.leading_to(self.node.as_ref())) }
    }

    /// What the node that is so many links along the way calls it, or the last node if there are fewer.
    pub fn after(&self, hops: usize) -> Self {
        (0..hops).fold(self.clone(), |address, _| address.first_hop().map_or(address, |(_, rest)| rest))
    }

    /// The same place, on a node that is called `own`.
    pub fn without(mut self, own: &Name) -> Self {
        while let Some((_, rest)) = self.first_hop().filter(|(first, _)| first == own) {
            self = rest;
        }
        self
    }

    /// The node on the way that is so many links from here, if there is one.
    pub fn node_after(&self, hops: usize) -> Option<Name> {
        let path = self.node.as_ref()?.as_str();
        let start = path.rmatch_indices('@').map(|(at, _)| at + 1).chain([0]).nth(hops.checked_sub(1)?)?;
        Some(Name(path[start..].into()))
    }
}

impl From<Name> for Address {
    fn from(queue: Name) -> Self {
        Self { queue, node: None }
    }
}

impl FromStr for Address {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let Some((queue, path)) = text.split_once('@') else { return text.parse::<Name>().map(Self::from) };
        if !queue.is_empty() {
            check(queue)?;
        }
        for (nth, node) in path.rsplit('@').enumerate() {
            if nth == limits::ROUTE_HOPS {
                return Err(NameError::new(text, "address: a route has at most 8 hops"));
            }
            if nth > 0 && node.contains('*') {
                let why = "address: `*` matches this node's peers, so it belongs after the last `@`";
                return Err(NameError::new(text, why));
            }
            check_pattern(node)?;
        }
        Ok(Self { queue: Name::folded(queue), node: Some(Name::folded(path)) })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.node {
            Some(node) => write!(f, "{}@{node}", self.queue),
            None => self.queue.fmt(f),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_string().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address {
        text.parse().unwrap()
    }

    #[test]
    fn upper_case_is_folded() {
        assert_eq!(address("Orders.EU@HQ-1@Gate*").to_string(), "orders.eu@hq-1@gate*");
    }

    #[test]
    fn anything_else_is_refused() {
        let (long, far) = ("a".repeat(65), format!("q{}", "@n".repeat(limits::ROUTE_HOPS + 1)));
        for text in [
            "", "..", "-a", "a b", "a/b", "é", "q@", "@", "a@@c", "a\n", "q*", "*@n", "q@*@n", "q@-*", &long,
            &far,
        ] {
            assert!(text.parse::<Address>().is_err(), "{text:?}");
        }
        assert!(long[1..].parse::<Name>().is_ok() && far[..far.len() - 2].parse::<Address>().is_ok());
        assert!("hq@gateway".parse::<Name>().is_err());
    }

    #[test]
    fn a_route_is_read_from_its_end() {
        let route = address("orders@hq@dc@gateway");
        let (peer, rest) = route.first_hop().unwrap();
        assert_eq!((peer.as_str(), &rest, &rest.via(&peer)), ("gateway", &address("orders@hq@dc"), &route));
        let nodes =
            [0, 1, 2, 3, 4].map(|hops| route.node_after(hops).map_or("-".into(), |node| node.to_string()));
        assert_eq!(nodes.join(" "), "- gateway dc@gateway hq@dc@gateway -");
        assert_eq!(route.without(&peer), rest);
        assert_eq!(address("@hq").first_hop().unwrap().1, Address::topics());
    }
}
