//! What a node keeps, and when it forgets, over months of virtual time.

use std::time::Duration;

use onceq_daemon::engine::{Action, Answer, ReceiptQuery, Receive, Request, Send, Settings};
use onceq_protocol::{Message, MessageId, Parts};

use crate::{
    node::{Node, Time},
    world::node_name,
};

const HOUR: Time = 3_600_000;
const DAY: Time = 24 * HOUR;

struct Alone {
    node: Node,
    now: Time,
}

impl Alone {
    fn new() -> Self {
        let mut alone = Self { node: Node::new(Settings::new(node_name(0))), now: 0 };
        alone.restart();
        alone
    }

    fn restart(&mut self) {
        self.node.kill();
        self.node.start(self.now, self.now).unwrap();
    }

    fn pass(&mut self, span: Time) {
        let end = self.now + span;
        while let Some(next) = self.node.next_step().filter(|next| *next <= end) {
            self.now = self.now.max(next);
            self.node.step(self.now, Vec::new()).unwrap();
        }
        self.now = end;
    }

    fn ask(&mut self, request: Request) -> Option<Answer> {
        self.node.ask(self.now, vec![request], &mut Vec::new()).unwrap().remove(0)
    }

    /// Returns the first id, and whether it is a duplicate.
    fn send(&mut self, keys: &[Option<String>], producer: Option<&str>) -> (MessageId, bool) {
        let message = |key: &Option<String>| {
            Message::new(&Parts { key: key.as_deref(), body: &[0; 256], ..Parts::default() })
        };
        let messages = keys.iter().filter_map(message).map(|message| (message, Default::default())).collect();
        let producer = producer.map(|name| (name.parse().unwrap(), 1));
        let Some(Answer::Sent(sent)) =
            self.ask(Request::Send(Send { address: "q".parse().unwrap(), producer, messages }))
        else {
            panic!("refused")
        };
        (sent.messages[0].id.unwrap(), sent.messages[0].duplicate)
    }

    fn receive(&mut self, max: u64, action: Action) {
        let queue = || "q".parse().unwrap();
        let receive = Receive { queue: queue(), max, wait: Duration::ZERO, lease: None, key: None };
        let Some(Answer::Received(got)) = self.ask(Request::Receive(receive)) else { panic!("refused") };
        assert_eq!(got.len() as u64, max);
        self.ask(Request::Settle {
            queue: queue(),
            leases: got.iter().map(|delivery| delivery.lease).collect(),
            action,
        });
    }

    fn has_receipt(&mut self, id: MessageId) -> bool {
        self.ask(Request::Receipt(ReceiptQuery { id, count: 1, until: None, wait: Duration::ZERO })).is_some()
    }
}

#[test]
fn keys_producers_and_receipts_last_as_long_as_is_promised_whatever_the_wall_clock_does() {
    let mut alone = Alone::new();
    let key = [Some("k".to_owned())];
    let (id, _) = alone.send(&key, None);
    alone.send(&[None], Some("p"));
    alone.receive(2, Action::Ack);
    alone.node.clock_error = 400 * DAY as i64;
    alone.restart();
    alone.pass(23 * HOUR);
    assert!(alone.send(&key, None).1);
    alone.pass(2 * HOUR);
    assert!(!alone.send(&key, None).1);
    alone.pass(5 * DAY);
    assert!(alone.has_receipt(id));
    alone.pass(DAY);
    assert!(!alone.has_receipt(id));
    for idle in [22 * DAY, 29 * DAY, 31 * DAY] {
        alone.pass(idle);
        assert_eq!(alone.send(&[None], Some("p")).1, idle < 30 * DAY);
    }
}

#[test]
fn disk_use_levels_off_over_twenty_rounds_with_one_old_message_left_in_place() {
    let mut alone = Alone::new();
    alone.send(&[None], None);
    alone.receive(1, Action::Nack(Duration::from_millis(365 * DAY)));
    let mut sizes = Vec::new();
    for round in 0..20 {
        for batch in 0..4 {
            let keys: Vec<_> = (0..500).map(|nth| Some(format!("{nth}-{batch}-{round}"))).collect();
            alone.send(&keys, Some(&format!("p{round}-{batch}")));
        }
        alone.receive(2000, Action::Ack);
        alone.restart();
        alone.pass(10 * DAY);
        sizes.push((alone.node.disk.size(), alone.node.engine.as_ref().unwrap().live_bytes()));
    }
    let most = |rounds: &[(u64, u64)]| {
        rounds.iter().fold((0, 0), |most, size| (size.0.max(most.0), size.1.max(most.1)))
    };
    let (early, late) = (most(&sizes[..8]), most(&sizes[8..]));
    assert!(late.0 <= early.0 && late.1 <= early.1 + 200, "{sizes:?}");
}
