//! MQTT sessions over long times and large numbers.

use onceq_engine::{
    Answer, Input, Request, Send,
    clients::{Connect, ConnectionId, FromClient, Outgoing, Parting, Reason, ToClient},
};
use onceq_protocol::{MqttFlags, Outcome, Qos};
use onceq_store::sessions::Will;

use super::pair::{Pair, SENDER, plain};
use crate::{
    mqtt::devices::{connect, number_in, publish, subscribe},
    node::{DAY, HOUR},
};

const QOS_1: MqttFlags = MqttFlags { qos: Qos::AtLeastOnce, retain: false };

impl Pair {
    fn tell(&mut self, connection: u64, packets: impl IntoIterator<Item = FromClient>) {
        let inputs = packets.into_iter().map(|packet| Input::Client(ConnectionId(connection), packet));
        self.nodes[SENDER].inbox.extend(inputs);
        self.pass(50);
    }

    fn heard(&mut self, connection: u64) -> Vec<ToClient> {
        self.told.extract_if(.., |(id, _)| id.0 == connection).map(|(_, packet)| packet).collect()
    }

    fn messages(&mut self, connection: u64) -> Vec<Outgoing> {
        let message = |packet| if let ToClient::Publish(outgoing) = packet { Some(*outgoing) } else { None };
        self.heard(connection).into_iter().filter_map(message).collect()
    }

    /// Says whether there was a session.
    fn join(&mut self, connection: u64, connect: Connect, filter: Option<&str>) -> bool {
        self.tell(connection, [FromClient::Connect(connect.into())]);
        let has_session = matches!(self.heard(connection)[0], ToClient::Connected { has_session: true });
        self.tell(connection, filter.map(|filter| subscribe(filter, Qos::AtLeastOnce)));
        has_session
    }

    fn leave(&mut self, connection: u64) {
        self.tell(connection, [FromClient::Gone(Parting::default())]);
    }

    fn mqtt(&mut self) -> onceq_api::Mqtt {
        let Answer::Status(status) = self.ask(SENDER, Request::Status) else { unreachable!() };
        status.mqtt
    }

    fn publish_all(&mut self, topic: &str, bodies: impl Iterator<Item = impl ToString>) {
        let topic: onceq_api::Topic = topic.parse().unwrap();
        self.ask(SENDER, Request::Send(Send { messages: bodies.map(plain).collect(), ..Send::empty(topic) }));
    }
}

fn pair(change: impl Fn(&mut onceq_engine::clients::SessionSettings)) -> Pair {
    Pair::new(|settings| {
        settings.sessions.is_on = true;
        change(&mut settings.sessions);
    })
}

#[test]
fn a_packet_id_is_not_used_again_while_its_message_has_no_answer() {
    let mut pair = pair(|_| ());
    pair.join(1, connect("slow"), Some("t"));
    (0..7).for_each(|nth| pair.publish_all("t", nth * 10_000..(nth + 1) * 10_000));
    let mut got = Vec::new();
    let mut answer_all_but_the_first = |pair: &mut Pair| {
        while let messages @ [_, ..] = &pair.messages(1)[..] {
            got.extend(messages.iter().map(|message| (number_in(message), message.id)));
            let answers = messages.iter().filter(|message| number_in(message) > 0);
            let written = FromClient::Written(messages.iter().map(Outgoing::weight).sum());
            pair.tell(
                1,
                answers.map(|message| FromClient::Ended(message.id, Outcome::Consumed)).chain([written]),
            );
        }
        got.clone()
    };
    assert_eq!(answer_all_but_the_first(&mut pair).last(), Some(&(65_534, 65_535)));
    pair.tell(1, [FromClient::Ended(1, Outcome::Consumed)]);
    let got = answer_all_but_the_first(&mut pair);
    assert!(got.iter().map(|(number, _)| *number).eq(0..70_000));
    assert_eq!((got[65_535].1, pair.mqtt().backlog), (1, 0));
}

#[test]
fn the_time_that_a_node_is_down_ends_no_session_and_sends_no_delayed_will() {
    let mut pair = pair(|_| ());
    let message = plain(7).0.as_bytes().to_vec().into();
    let will = Some(Will { topic: "wills".into(), message, flags: QOS_1, ttl: None, delay: 3600 });
    pair.join(1, Connect { expiry: 7200, will, ..connect("sensor") }, Some("t"));
    pair.join(2, connect("watcher"), Some("wills"));
    pair.publish_all("t", 0..3);
    pair.nodes[SENDER].kill();
    pair.now += 30 * DAY;
    pair.nodes[SENDER].start(pair.now, 99).unwrap();
    pair.pass(HOUR - 1000);
    assert_eq!((pair.mqtt().sessions, pair.mqtt().backlog), (2, 3));
    pair.pass(2000);
    assert_eq!((pair.mqtt().sessions, pair.mqtt().backlog), (2, 4));
    pair.pass(HOUR);
    assert_eq!((pair.mqtt().sessions, pair.mqtt().backlog), (1, 1));
    assert!(!pair.join(3, connect("sensor"), None));
}

#[test]
fn a_full_session_holds_its_publisher_until_it_has_stalled_and_is_then_told_so() {
    let mut pair = pair(|limits| limits.max_backlog = 2);
    pair.join(1, connect("deaf"), Some("t"));
    pair.join(2, connect("sensor"), None);
    pair.tell(2, (1..=4).map(|id| publish(id, QOS_1, "t", id)));
    pair.pass(25_000);
    assert_eq!((pair.heard(2).len(), pair.mqtt().full_sessions), (2, 1));
    // Any progress starts its time anew.
    pair.tell(1, [FromClient::Ended(1, Outcome::Consumed)]);
    pair.pass(25_000);
    assert!(matches!(pair.heard(2)[..], [ToClient::Accepted(3, _, Ok(true))]));
    pair.pass(7000);
    assert!(matches!(pair.heard(2)[..], [ToClient::Accepted(4, _, Ok(false))]));
    assert!(
        matches!(pair.heard(1).last(), Some(ToClient::Close(why)) if why.reason == Reason::QuotaExceeded)
    );
    assert_eq!((pair.mqtt().overflowed, pair.join(3, connect("deaf"), None)), (2, false));
}

#[test]
fn of_sessions_that_together_are_over_the_limit_only_the_largest_is_ended() {
    let mut pair = pair(|limits| limits.max_total_backlog_bytes = 100_000);
    for (connection, name, count) in [(1, "small", 100), (2, "large", 600), (3, "middle", 300)] {
        pair.join(connection, connect(name), Some(name));
        pair.leave(connection);
        pair.publish_all(name, 0..count);
    }
    pair.pass(DAY);
    let mqtt = pair.mqtt();
    assert_eq!((mqtt.sessions, mqtt.backlog, mqtt.overflowed), (2, 400, 600));
}

#[test]
fn what_a_member_of_a_shared_subscription_leaves_goes_to_another() {
    let mut pair = pair(|_| ());
    pair.join(1, Connect { expiry: 0, ..connect("one") }, Some("$share/g/t"));
    pair.publish_all("t", 0..5);
    pair.join(2, connect("two"), Some("$share/g/t"));
    pair.leave(1);
    assert!(pair.messages(2).iter().map(number_in).eq(0..5));
}

#[test]
fn qos_0_to_a_connected_client_costs_no_commit() {
    let mut pair = pair(|_| ());
    pair.join(1, connect("screen"), Some("t"));
    pair.join(2, connect("sensor"), None);
    let commits = pair.engine(SENDER).commits();
    (0..20).for_each(|nth| {
        pair.tell(2, [publish(0, MqttFlags { qos: Qos::AtMostOnce, retain: false }, "t", nth)])
    });
    assert!(pair.messages(1).iter().map(number_in).eq(0..20));
    assert_eq!(pair.engine(SENDER).commits(), commits);
}
