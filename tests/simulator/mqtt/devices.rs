//! MQTT clients that keep to the standard, and that judge what they are sent.

use std::collections::{BTreeMap, BTreeSet};

use onceq_engine::clients::{
    Connect, Content, FromClient, Outgoing, PacketId, Publish, SendRetained, Subscribe, ToClient,
};
use onceq_protocol::{MqttFlags, Outcome, Qos};
use onceq_store::sessions::{FilterOptions, SessionRecord};

use crate::{stories::pair::plain, world::Checked};

pub(crate) fn connect(client_id: &str) -> Connect {
    Connect {
        client_id: client_id.into(),
        token: None,
        topics: None,
        from: None,
        clean_start: false,
        expiry: SessionRecord::FOR_EVER,
        will: None,
        receive_maximum: u16::MAX,
        takes_refusals: true,
    }
}

pub(crate) fn subscribe(filter: &str, qos: Qos) -> FromClient {
    let options = FilterOptions { qos, no_local: false, keeps_retain: false, id: None };
    FromClient::Subscribe(
        1,
        vec![Ok(Subscribe { filter: filter.parse().unwrap(), options, retained: SendRetained::Always })],
    )
}

pub(crate) fn publish(id: PacketId, flags: MqttFlags, topic: &str, body: impl ToString) -> FromClient {
    let content = Ok(Content { topic: topic.parse().unwrap(), message: plain(body).0, ttl: None });
    FromClient::Publish(Publish { id, flags, content }.into())
}

pub(crate) fn number_in(outgoing: &Outgoing) -> u64 {
    str::from_utf8(outgoing.content.message.body()).unwrap().parse().unwrap()
}

/// It publishes the numbers from 0 at QoS 2, under a few ids that it soon uses again.
pub(super) struct Publisher {
    pub(super) topic: String,
    pub(super) total: u64,
    pub(super) retains: bool,
    ids: PacketId,
    next: u64,
    /// By number: its id, and whether it has had a PUBREC.
    under_way: BTreeMap<u64, (PacketId, bool)>,
}

impl Publisher {
    pub(super) fn new(nth: usize, random: &mut fastrand::Rng) -> Self {
        Self {
            topic: format!("t/{nth}"),
            total: random.u64(5..40),
            retains: random.bool(),
            ids: random.u16(1..6),
            next: 0,
            under_way: BTreeMap::new(),
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.next == self.total && self.under_way.is_empty()
    }

    fn packet(&self, number: u64, (id, is_received): (PacketId, bool)) -> FromClient {
        let flags = MqttFlags { qos: Qos::ExactlyOnce, retain: self.retains };
        if is_received { FromClient::Release(id) } else { publish(id, flags, &self.topic, number) }
    }

    pub(super) fn begin_next(&mut self) -> Option<FromClient> {
        let is_free = |id: &PacketId| self.under_way.values().all(|(used, _)| used != id);
        let id = (1..=self.ids).find(is_free).filter(|_| self.next < self.total)?;
        self.under_way.insert(self.next, (id, false));
        self.next += 1;
        Some(self.packet(self.next - 1, (id, false)))
    }

    pub(super) fn hear(&mut self, packet: ToClient) -> Result<Vec<FromClient>, String> {
        let first =
            |wanted| self.under_way.iter().find(|(_, state)| **state == wanted).map(|(number, _)| *number);
        Ok(match packet {
            ToClient::Connected { .. } => {
                self.under_way.iter().map(|(number, state)| self.packet(*number, *state)).collect()
            }
            ToClient::Accepted(id, _, Ok(_)) if let Some(number) = first((id, false)) => {
                self.under_way.insert(number, (id, true));
                vec![FromClient::Release(id)]
            }
            ToClient::Complete(id) if let Some(number) = first((id, true)) => {
                self.under_way.remove(&number);
                Vec::new()
            }
            other => return Err(format!("the publisher of {} is sent {other:?}", self.topic)),
        })
    }
}

pub(super) struct Subscriber {
    pub(super) filter: &'static str,
    pub(super) is_subscribed: bool,
    pub(super) receive_maximum: u16,
    qos: Qos,
    /// The ids that have had a PUBREC and no PUBREL. A PUBLISH under one of them is a repeat.
    pub(super) held: BTreeSet<PacketId>,
    /// By topic, without the repeats that its QoS allows.
    pub(super) seen: BTreeMap<String, Vec<u64>>,
    pub(super) repeats: u64,
}

impl Subscriber {
    pub(super) fn new(filter: &'static str, qos: Qos, random: &mut fastrand::Rng) -> Self {
        let receive_maximum = [1, 3, u16::MAX][random.usize(..3)];
        Self {
            filter,
            is_subscribed: false,
            receive_maximum,
            qos,
            held: BTreeSet::new(),
            seen: BTreeMap::new(),
            repeats: 0,
        }
    }

    pub(super) fn hear(&mut self, packet: ToClient) -> Result<Vec<FromClient>, String> {
        Ok(match packet {
            ToClient::Connected { .. } => {
                Vec::from_iter((!self.is_subscribed).then(|| subscribe(self.filter, self.qos)))
            }
            ToClient::Subscribed(_, results) if results == [Ok(self.qos)] => {
                self.is_subscribed = true;
                Vec::new()
            }
            ToClient::Publish(outgoing) if outgoing.flags.qos == self.qos => {
                self.take(&outgoing)?;
                let answer = match self.qos {
                    Qos::ExactlyOnce => FromClient::Received(outgoing.id),
                    _ => FromClient::Ended(outgoing.id, Outcome::Consumed),
                };
                vec![FromClient::Written(outgoing.weight()), answer]
            }
            ToClient::Release(id) => {
                self.held.remove(&id);
                vec![FromClient::Complete(id)]
            }
            other => return Err(format!("a subscriber is sent {other:?}")),
        })
    }

    fn take(&mut self, outgoing: &Outgoing) -> Checked {
        let (seen, number) =
            (self.seen.entry(outgoing.content.topic.to_string()).or_default(), number_in(outgoing));
        let is_repeat = if self.qos == Qos::ExactlyOnce {
            !self.held.insert(outgoing.id)
        } else {
            seen.contains(&number)
        };
        if self.held.len() > self.receive_maximum.into() {
            return Err(format!("a subscriber has {:?} in flight, which is over its maximum", self.held));
        } else if is_repeat && !(outgoing.is_repeat && seen.contains(&number)) {
            return Err(format!("{outgoing:?} is taken for a repeat, after {seen:?}"));
        } else if !is_repeat && seen.last().is_some_and(|last| *last >= number) {
            return Err(format!("{number} of {} comes after {seen:?}", outgoing.content.topic));
        }
        self.repeats += u64::from(is_repeat);
        seen.extend((!is_repeat).then_some(number));
        Ok(())
    }
}
