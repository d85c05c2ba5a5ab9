//! A producer and a consumer that repeat each request until some process answers it, and check what they are told.

use std::time::Duration;

use onceq_engine::{Action, Answer, Delivery, Lease, Receive, Request, Send};
use onceq_protocol::{Message, Parts};

const BATCH: u64 = 3;

/// What a request was for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The batch that starts with this number.
    Send(u64),
    /// Each with the consumer's round.
    Receive(u64),
    Ack(u64),
}

#[derive(Default)]
pub(super) struct Clients {
    /// How many messages have been confirmed to the producer, and taken by the consumer.
    pub(super) sent: u64,
    pub(super) taken: u64,
    round: u64,
    pub(super) held: Vec<Lease>,
}

/// Some span segments, and no two are alike.
fn body(number: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(number);
    let mut body = vec![0; if random.u8(..4) == 0 { random.usize(..50_000) } else { random.usize(..2000) }];
    random.fill(&mut body);
    [&number.to_be_bytes()[..], &body].concat()
}

/// Fails unless these are the messages from `first` on, whole.
pub(super) fn check_run(first: u64, deliveries: &[Delivery]) -> Result<(), String> {
    match (first..).zip(deliveries).find(|(number, delivery)| delivery.message.body() != body(*number)) {
        Some((number, other)) => Err(format!("message {number} was due, but {} came", number_of(other))),
        None => Ok(()),
    }
}

pub(super) fn number_of(delivery: &Delivery) -> u64 {
    u64::from_be_bytes(*delivery.message.body().first_chunk().unwrap())
}

pub(super) fn receive(max: u64, key: Option<u64>) -> Request {
    let lease = Some(Duration::from_secs(12 * 3600));
    Request::Receive(Receive { queue: "q".parse().unwrap(), max, wait: Duration::ZERO, lease, key })
}

impl Clients {
    pub(super) fn produce(&self) -> (Purpose, Request) {
        let message = |number: u64| {
            let (key, body) = (number.to_string(), body(number));
            (
                Message::new(&Parts { key: Some(&key), body: &body, ..Parts::default() }).unwrap(),
                Default::default(),
            )
        };
        let messages = (self.sent..self.sent + BATCH).map(message).collect();
        (Purpose::Send(self.sent), Request::Send(Send::new("q".parse().unwrap(), messages)))
    }

    /// It keeps its key until a receive has brought something, so no copy of a request can lease what it never sees.
    pub(super) fn consume(&self) -> (Purpose, Request) {
        if self.held.is_empty() {
            return (Purpose::Receive(self.round), receive(5, Some(self.round)));
        }
        let (queue, leases) = ("q".parse().unwrap(), self.held.clone());
        (Purpose::Ack(self.round), Request::Settle { queue, leases, action: Action::Ack, error: None })
    }

    pub(super) fn take(&mut self, purpose: Purpose, answer: Answer) -> Result<(), String> {
        match (purpose, answer) {
            (Purpose::Send(first), Answer::Sent(_)) => self.sent = self.sent.max(first + BATCH),
            (Purpose::Receive(round), Answer::Received(got))
                if round == self.round && self.held.is_empty() =>
            {
                check_run(self.taken, &got)?;
                self.taken += got.len() as u64;
                self.held = got.iter().map(|delivery| delivery.lease).collect();
            }
            (Purpose::Ack(round), Answer::Settled { stale, .. }) if round == self.round => {
                if !stale.is_empty() {
                    return Err(format!("the leases before message {} have been lost", self.taken));
                }
                (self.round, self.held) = (round + 1, Vec::new());
            }
            _ => {}
        }
        Ok(())
    }
}
