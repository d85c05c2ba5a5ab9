//! The messages that producers and workers make.

use onceq_daemon::engine::Send;
use onceq_protocol::{Message, Parts, Timing};

use crate::{oracle::Serial, world::World};

impl World {
    /// Makes a send of `count` new messages, and tells the oracle of them.
    pub(crate) fn make_send(&mut self, flow: usize, count: u64, has_keys: bool) -> (Send, Vec<Serial>) {
        let (address, from, to) =
            (self.oracle.flows[flow].address(), self.oracle.flows[flow].from, self.oracle.flows[flow].to);
        let (mut messages, mut serials) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (random, serial) = (&mut self.random, self.oracle.records.len());
            let sizes = [random.usize(8..100), random.usize(8..5000), random.usize(60_000..140_000)];
            let mut body = serial.to_le_bytes().to_vec();
            body.resize(
                sizes[usize::from(random.u8(..8) == 0) + usize::from(random.u8(..40) == 0)],
                serial as u8,
            );
            let mut sometimes =
                |most: u64| (self.has_operations && random.u8(..4) == 0).then(|| random.u64(1..=most));
            let timing = Timing { ttl: sometimes(1500), delay: sometimes(1000) };
            let (key, group) =
                (has_keys.then(|| format!("key-{serial}")), sometimes(2).map(|group| group.to_string()));
            let parts =
                Parts { key: key.as_deref(), group: group.as_deref(), body: &body, ..Parts::default() };
            let message = Message::new(&parts).unwrap();
            let is_too_large = to != from && body.len() as u64 > self.nodes[to].settings.max_message_size;
            serials.push(self.oracle.put(flow, message.clone(), timing, is_too_large));
            messages.push((message, timing));
        }
        (Send { address, producer: None, messages }, serials)
    }
}
