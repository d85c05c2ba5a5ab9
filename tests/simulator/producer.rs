//! The messages that producers and workers make.

use onceq_engine::Send;
use onceq_protocol::{Message, Parts, Timing};

use crate::{
    oracle::{Record, Serial},
    world::World,
};

impl World {
    /// Makes a send of `count` new messages, and tells the oracle of them.
    pub(crate) fn make_send(&mut self, flow: usize, count: u64, has_keys: bool) -> (Send, Vec<Serial>) {
        let (from, to) = (self.oracle.flows[flow].from, self.oracle.flows[flow].to.clone());
        let (mut messages, mut serials) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (random, serial) = (&mut self.random, self.oracle.records.len());
            let sizes = [random.usize(8..100), random.usize(8..5000), random.usize(60_000..140_000)];
            let size = usize::from(random.u8(..8) == 0) + usize::from(random.u8(..40) == 0);
            let mut body = vec![serial as u8; sizes[if self.has_large_bodies { 2 } else { size }]];
            body[..8].copy_from_slice(&serial.to_le_bytes());
            let mut sometimes =
                |most: u64| (self.has_operations && random.u8(..4) == 0).then(|| random.u64(1..=most));
            let timing = Timing { ttl: sometimes(1500), delay: sometimes(1000) };
            let (key, group) =
                (has_keys.then(|| format!("key-{serial}")), sometimes(2).map(|group| group.to_string()));
            let parts =
                Parts { key: key.as_deref(), group: group.as_deref(), body: &body, ..Parts::default() };
            let message = Message::new(&parts).unwrap();
            let is_too_large =
                to.node != from && body.len() as u64 > self.nodes[to.node].settings.max_message_size;
            let record =
                Record { flow, message: message.clone(), timing, is_too_large, acceptances: Vec::new() };
            self.oracle.records.push(record);
            serials.push(serial);
            messages.push((message, timing));
        }
        (Send::new(to.address(), messages), serials)
    }
}

/// Each request has its own `sent_at`, by which the oracle tells a message from a repeat of it.
pub(crate) fn stamp(send: &mut Send, request: u64) {
    for (message, _) in &mut send.messages {
        *message = Message::new(&Parts { sent_at: request, ..message.parts() }).unwrap();
    }
}
