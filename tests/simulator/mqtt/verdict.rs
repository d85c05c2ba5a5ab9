//! What must be true of a site once the faults have stopped.

use std::collections::BTreeMap;

use onceq_protocol::Qos;

use super::{
    devices::{Publisher, Subscriber},
    site::{EDGE, HUB, Role, SHARED, Site},
};
use crate::world::Checked;

/// The tables that are empty once every exchange has ended.
const DRAINED: [&str; 3] = ["session_packets", "relays", "copies_left"];

type Numbers = BTreeMap<String, Vec<u64>>;

impl Site {
    pub(super) fn judge(&mut self) -> Checked {
        let all = self.publishers().map(|own| (own.topic.clone(), (0..own.total).collect())).collect();
        self.wait_until(|site| site.has_arrived(&all))?;
        // A late subscriber gets the last of each topic that is retained, and no other gets anything more.
        let retaining = self.publishers().filter(|own| own.retains);
        let last: Numbers = retaining.map(|own| (own.topic.clone(), vec![own.total - 1])).collect();
        self.cut_power()?;
        for node in [EDGE, HUB] {
            let late = Subscriber::new("+/+", Qos::ExactlyOnce, &mut self.random);
            self.add(node, Role::Subscriber(late));
        }
        self.wait_until(|site| {
            site.has_arrived(&all)?;
            let mut late = site.subscribers().filter(|(_, own)| own.filter == "+/+");
            if let Some((node, own)) = late.find(|(_, own)| !own.is_subscribed || own.seen != last) {
                return Err(format!("n{node} has retained {:?}, and not {last:?}", own.seen));
            }
            drop(late);
            site.is_drained()
        })
    }

    fn publishers(&self) -> impl Iterator<Item = &Publisher> {
        self.devices
            .iter()
            .filter_map(|device| if let Role::Publisher(own) = &device.role { Some(own) } else { None })
    }

    fn wait_until(&mut self, is_done: impl Fn(&mut Self) -> Checked) -> Checked {
        for _ in 0..500 {
            (0..200).try_for_each(|_| self.advance())?;
            if is_done(self).is_ok() {
                break;
            }
        }
        is_done(self)
    }

    fn has_arrived(&self, all: &Numbers) -> Checked {
        if let Some(publisher) = self.publishers().find(|own| !own.is_done()) {
            return Err(format!("the publisher of {} never ends", publisher.topic));
        }
        let mut shared = Numbers::new();
        for (node, own) in self.subscribers().filter(|(_, own)| own.filter != "+/+") {
            if own.filter == SHARED {
                own.seen
                    .iter()
                    .for_each(|(topic, numbers)| shared.entry(topic.clone()).or_default().extend(numbers));
            } else if own.seen != *all {
                return Err(format!("the subscriber to {} at n{node} has {:?}", own.filter, own.seen));
            }
            if !own.held.is_empty() {
                return Err(format!("the ids {:?} are never released", own.held));
            }
        }
        shared.values_mut().for_each(|numbers| numbers.sort_unstable());
        if shared == *all { Ok(()) } else { Err(format!("the shared subscription has {shared:?}")) }
    }

    fn is_drained(&mut self) -> Checked {
        for node in [EDGE, HUB] {
            let sizes = self.nodes[node].engine().sizes().map_err(|error| error.to_string())?;
            if let Some(table) = DRAINED.iter().find(|table| sizes[*table] > 0) {
                return Err(format!("n{node} is left with rows in {table}"));
            }
            // The hub's are the keys by which it would know a message that came in a second way.
            if node == EDGE && sizes["runs"] > 0 {
                return Err("the edge is left with messages".into());
            }
        }
        Ok(())
    }
}
