//! One run of one scheme: a sender and a receiver, event by event, with every packet put to the link.
//!
//! As in the model, a packet takes no time. So none overtakes another, an id need not outlive its
//! message, and a packet's arrival is a plain call.

use std::{collections::VecDeque, mem::replace};

use super::{
    link::{Link, SECOND, Time},
    scheme::Scheme,
};

/// Messages are numbered in the order in which they are sent.
type Id = usize;

/// What the sender is given to do.
#[derive(Debug, Clone, Copy)]
pub(super) struct Work {
    pub(super) messages: usize,
    /// Messages a second, evenly spaced.
    pub(super) rate: f64,
    pub(super) retry: Time,
    pub(super) ttl: Option<Time>,
}

impl Work {
    /// With no ttl some senders never stop, so the run is cut off this many retries after the last
    /// message. That is ample for an exchange to finish on a link that is up.
    pub(super) const LAST_RETRIES: u64 = 100;

    pub(super) fn sent_at(&self, id: Id) -> Time {
        (id as f64 * SECOND / self.rate) as Time
    }

    pub(super) fn last_send(&self) -> Time {
        self.sent_at(self.messages - 1)
    }

    pub(super) fn end(&self) -> Time {
        self.last_send() + self.ttl.unwrap_or(Self::LAST_RETRIES * self.retry)
    }

    /// The share of a run in which messages are sent. Heartbeats after that would be shared with later ones.
    pub(super) fn busy_share(&self) -> f64 {
        (self.sent_at(self.messages) as f64 / self.end() as f64).min(1.0)
    }

    fn expires_at(&self, id: Id) -> Time {
        self.ttl.filter(|_| id < self.messages).map_or(Time::MAX, |ttl| self.sent_at(id) + ttl)
    }
}

#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub(super) struct Counts {
    /// Expired, and never handed to the application.
    pub(super) lost: u64,
    /// Neither expired nor handed over when the run ended.
    pub(super) waiting: u64,
    pub(super) duplicates: u64,
    /// All but heartbeats.
    pub(super) packets: u64,
    pub(super) heartbeats: u64,
    pub(super) peak_barrier: u64,
    /// Ids in the barrier: now, and so at last when the run ends.
    pub(super) barrier: u64,
}

#[derive(Clone, Copy)]
enum Timer {
    Resend { id: Id, attempts_left: u64 },
    RepeatAck(Id),
    Heartbeat,
}

struct Run {
    scheme: Scheme,
    work: Work,
    link: Link,
    now: Time,
    /// Every timer is set for one retry, so they fall due in the order in which they were set.
    timers: VecDeque<(Time, Timer)>,
    /// Ids below this have expired. Both ends can tell, since a packet says how long it has left.
    expired: Id,
    next_expiry: Time,

    // The sender.
    sent: Id,
    acked: Vec<bool>,
    beating: bool,

    // The receiver.
    barrier: Vec<bool>,
    /// It knows that the ids below this exist.
    heard_of: Id,
    missing: Vec<Id>,

    /// What the application has had. Neither end reads it.
    handed_over: Vec<bool>,
    counts: Counts,
}

pub(super) fn run(scheme: Scheme, work: Work, link: Link) -> Counts {
    let none = || vec![false; work.messages];
    let mut run = Run {
        scheme,
        work,
        link,
        now: 0,
        timers: VecDeque::new(),
        expired: 0,
        next_expiry: work.expires_at(0),
        sent: 0,
        acked: none(),
        beating: false,
        barrier: none(),
        heard_of: 0,
        missing: Vec::new(),
        handed_over: none(),
        counts: Counts::default(),
    };
    for id in 0..work.messages {
        run.run_until(work.sent_at(id));
        run.send(id);
    }
    run.run_until(work.end());
    let absent = |ids: &[bool]| ids.iter().filter(|handed_over| !**handed_over).count() as u64;
    let (expired, live) = run.handed_over.split_at(run.expired);
    Counts {
        lost: absent(expired),
        waiting: absent(live),
        packets: run.link.packets - run.counts.heartbeats,
        ..run.counts
    }
}

impl Run {
    fn run_until(&mut self, time: Time) {
        while let Some((due, timer)) = self.timers.pop_front_if(|(due, _)| *due <= time) {
            self.advance(due);
            match timer {
                Timer::Resend { id, .. } if self.acked[id] => {}
                Timer::Resend { id, attempts_left } => self.attempt(id, attempts_left),
                Timer::RepeatAck(id) if self.barrier[id] => {
                    self.send_ack(id);
                    self.set(timer);
                }
                Timer::RepeatAck(_) => {}
                Timer::Heartbeat => self.heartbeat(),
            }
        }
        self.advance(time);
    }

    fn advance(&mut self, time: Time) {
        self.now = time;
        while self.next_expiry <= time {
            self.forget(self.expired);
            self.expired += 1;
            self.next_expiry = self.work.expires_at(self.expired);
        }
    }

    fn set(&mut self, timer: Timer) {
        self.timers.push_back((self.now + self.work.retry, timer));
    }

    fn send(&mut self, id: Id) {
        self.sent = id + 1;
        if self.scheme.has_nacks() {
            self.send_message(id);
            if !replace(&mut self.beating, true) {
                self.set(Timer::Heartbeat);
            }
        } else {
            self.attempt(id, self.work.ttl.map_or(u64::MAX, |ttl| ttl / self.work.retry));
        }
    }

    fn attempt(&mut self, id: Id, attempts_left: u64) {
        self.send_message(id);
        if attempts_left > 1 {
            self.set(Timer::Resend { id, attempts_left: attempts_left - 1 });
        }
    }

    fn send_message(&mut self, id: Id) {
        if !self.link.carries(self.now) {
            return;
        }
        if !self.scheme.has_barrier() || self.admit(id) {
            self.counts.duplicates += u64::from(replace(&mut self.handed_over[id], true));
        }
        if self.scheme.has_acks() {
            self.send_ack(id);
        }
        if self.scheme.has_nacks() && id >= self.heard_of {
            let gap = replace(&mut self.heard_of, id + 1).max(self.expired)..id;
            self.missing.extend(gap.clone());
            gap.for_each(|id| self.send_nack(id));
        }
    }

    /// Whether the id is new to the barrier.
    fn admit(&mut self, id: Id) -> bool {
        if replace(&mut self.barrier[id], true) {
            return false;
        }
        self.counts.barrier += 1;
        self.counts.peak_barrier = self.counts.peak_barrier.max(self.counts.barrier);
        if self.scheme.has_ack_acks() {
            self.set(Timer::RepeatAck(id));
        }
        true
    }

    fn forget(&mut self, id: Id) {
        self.counts.barrier -= u64::from(replace(&mut self.barrier[id], false));
    }

    fn send_ack(&mut self, id: Id) {
        if self.link.carries(self.now) {
            self.acked[id] = true;
            if self.scheme.has_ack_acks() && self.link.carries(self.now) {
                self.forget(id);
            }
        }
    }

    fn send_nack(&mut self, id: Id) {
        if self.link.carries(self.now) {
            self.send_message(id);
        }
    }

    /// The sender says which ids it holds. A gap cannot show that the last messages were lost.
    fn heartbeat(&mut self) {
        self.beating = self.expired < self.sent;
        if !self.beating {
            return;
        }
        self.set(Timer::Heartbeat);
        self.counts.heartbeats += 1;
        if self.link.carries(self.now) {
            self.missing.extend(replace(&mut self.heard_of, self.sent)..self.sent);
            self.missing.retain(|id| *id >= self.expired && !self.barrier[*id]);
            (0..self.missing.len()).for_each(|at| self.send_nack(self.missing[at]));
        }
    }
}
