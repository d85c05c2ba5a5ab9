//! One queue's webhook at work: each job takes a message, posts it and settles it.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use onceq_api::{Name, limits};
use onceq_common::{back_off, lock};
use onceq_driver::ResponseMemory;
use onceq_engine::{Action, Answer, Delivery, QueueRules, Receive, Request};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    POSTING_BYTES, SMALL_BYTES, Secrets, Webhook, Webhooks,
    request::{Failure, Fault},
};

/// The longest that a receiver which is away goes untried, unless it asks for longer.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A lease outlasts its request by this much, so that the answer can be committed in time.
const LEASE_MARGIN: Duration = Duration::from_secs(30);
/// After the engine has refused something, as it does while its disk is full.
const ENGINE_PAUSE: Duration = Duration::from_secs(1);
/// The end of shorter trouble is not logged, or a receiver that fails every other message would flood the log.
const NOTABLE_TROUBLE: Duration = Duration::from_millis(500);
/// The way out never suggests a lower `max_attempts`, which would leave other messages no room for a mishap.
const LEAST_ATTEMPTS: u32 = 3;
/// How long a node that is stopping waits for requests that are under way.
const GRACE: Duration = Duration::from_secs(3);

pub(super) struct Pusher {
    pub(super) queue: Name,
    pub(super) webhook: Webhook,
    /// Once it is cancelled, no more messages are taken.
    pub(super) retired: CancellationToken,
    trouble: Mutex<Option<Trouble>>,
}

/// A run of failures with no success between.
struct Trouble {
    why: String,
    /// Which message the queue is waiting on, and how to get past it.
    way_out: Option<String>,
    since: Instant,
    failures: u32,
    /// How often the receiver has been left alone, and until when.
    pauses: u32,
    paused_until: Instant,
}

impl Pusher {
    pub(super) fn new(queue: Name, webhook: Webhook, retired: CancellationToken) -> Self {
        Self { queue, webhook, retired, trouble: Mutex::default() }
    }

    /// Why its last request failed, and for how long they all have.
    pub(super) fn trouble(&self) -> Option<(String, Duration)> {
        let describe =
            |trouble: &Trouble| trouble.why.clone() + trouble.way_out.as_deref().unwrap_or_default();
        lock(&self.trouble).as_ref().map(|trouble| (describe(trouble), trouble.since.elapsed()))
    }

    pub(super) async fn run(&self, all: &Arc<Webhooks>, stop: &CancellationToken) {
        let Some(secrets) = &self.webhook.secrets else {
            let why = "nothing is sent, since the queue has no webhook_secret";
            self.note_failure(Failure::new(Fault::Unreachable, why), None);
            return;
        };
        let job = |number| Job { pusher: self, number, all, secrets, stop }.run();
        futures_util::future::join_all((0..self.webhook.jobs).map(job)).await;
    }

    fn paused_until(&self) -> Option<Instant> {
        lock(&self.trouble)
            .as_ref()
            .map(|trouble| trouble.paused_until)
            .filter(|until| *until > Instant::now())
    }

    fn note_success(&self) {
        // A pause stands even if a request that was begun before it succeeds.
        let ended = lock(&self.trouble).take_if(|trouble| trouble.paused_until <= Instant::now());
        if ended.is_some_and(|trouble| trouble.since.elapsed() >= NOTABLE_TROUBLE) {
            info!(queue = %self.queue, "the webhook works again");
        }
    }

    /// Says what is to become of the message.
    fn note_failure(
        &self,
        Failure { fault, why, retry_after, .. }: Failure,
        delivery: Option<&Delivery>,
    ) -> Action {
        let attempt = delivery.map_or(0, |delivery| delivery.lease.attempt());
        let (now, mut trouble) = (Instant::now(), lock(&self.trouble));
        let trouble = trouble.get_or_insert(Trouble {
            why: String::new(),
            way_out: None,
            since: now,
            failures: 0,
            pauses: 0,
            paused_until: now,
        });
        if trouble.why != why {
            warn!(queue = %self.queue, why, "a request to the webhook has failed");
        }
        (trouble.why, trouble.failures) = (why, trouble.failures.saturating_add(1));
        trouble.way_out =
            delivery.filter(|_| fault == Fault::Receiver).map(|delivery| way_out(&self.queue, delivery));
        let at_least = |wait: Duration| wait.max(retry_after.unwrap_or_default());
        let between = back_off::between_messages(trouble.failures);
        let (pause, action) = match fault {
            // The message keeps its place, so an outage of the receiver does not change the order.
            Fault::Unreachable | Fault::Receiver => {
                trouble.pauses = trouble.pauses.saturating_add((trouble.paused_until <= now).into());
                (at_least(back_off::after(trouble.pauses, LONGEST_PAUSE)), Action::Nack(Duration::ZERO))
            }
            Fault::Gone => (ENGINE_PAUSE, Action::Undo),
            Fault::Message => {
                (between, Action::Nack(at_least(back_off::after(attempt, back_off::LONGEST_DELAY))))
            }
            Fault::Rejected => (Duration::ZERO, Action::Reject),
        };
        trouble.paused_until = trouble.paused_until.max(now + pause);
        action
    }
}

/// A receiver that refuses only this message looks just like one that refuses all.
fn way_out(queue: &Name, Delivery { id, lease, message, .. }: &Delivery) -> String {
    let is_binary = str::from_utf8(message.body()).is_err();
    let hint =
        if is_binary { ", whose body is not UTF-8, which some signature libraries cannot check" } else { "" };
    format!(
        "; the queue waits on message {id}{hint}; if only that one fails, \
         `onceq queue set {queue} --max-attempts {}` makes it a dead letter, and the rest go on",
        lease.attempt().max(LEAST_ATTEMPTS)
    )
}

struct Job<'a> {
    pusher: &'a Pusher,
    number: u64,
    all: &'a Webhooks,
    secrets: &'a Secrets,
    stop: &'a CancellationToken,
}

impl Job<'_> {
    async fn run(self) {
        let Pusher { queue, webhook, retired, .. } = self.pusher;
        while !retired.is_cancelled() {
            // Asking a queue that has just been deleted would make it anew.
            let mut webhooks = self.all.engine.webhooks();
            if !webhooks.borrow_and_update().contains_key(queue) {
                retired.run_until_cancelled(webhooks.changed()).await;
                continue;
            }
            let Some(Some((delivery, memory))) = retired.run_until_cancelled(self.take()).await else {
                continue;
            };
            if self.pusher.paused_until().is_some() || retired.is_cancelled() {
                self.settle(&delivery, Action::Undo, None).await;
                continue;
            }
            let bytes = delivery.message.as_bytes().len();
            let share = if bytes > SMALL_BYTES { bytes.min(POSTING_BYTES) as u32 } else { 0 };
            let Ok(_share) = self.all.posting.try_acquire_many(share) else {
                self.settle(&delivery, Action::Undo, None).await;
                drop((delivery, memory));
                retired.run_until_cancelled(self.all.posting.acquire_many(share)).await;
                continue;
            };
            let cut_off = async {
                self.stop.cancelled().await;
                sleep(GRACE).await;
            };
            let posted = tokio::select! {
                posted = self.all.client.post(webhook, self.secrets, queue, &delivery) => posted,
                () = cut_off => return self.settle(&delivery, Action::Undo, None).await,
            };
            self.all
                .metrics
                .webhook_requests
                .with_label_values(&[if posted.is_ok() { "ok" } else { "failed" }])
                .inc();
            let error = posted.as_ref().err().map(Failure::error);
            let action = match posted {
                Ok(()) => {
                    self.pusher.note_success();
                    Action::Ack
                }
                Err(failure) => {
                    if failure.fault == Fault::Gone {
                        self.pause_queue().await;
                    }
                    self.pusher.note_failure(failure, Some(&delivery))
                }
            };
            self.settle(&delivery, action, error).await;
        }
    }

    async fn take(&self) -> Option<(Delivery, ResponseMemory)> {
        if let Some(until) = self.pusher.paused_until() {
            sleep_until(until).await;
            return None;
        }
        let receive = Receive {
            queue: self.pusher.queue.clone(),
            max: 1,
            wait: limits::WAIT,
            lease: Some(self.pusher.webhook.patience + LEASE_MARGIN),
            // Always the same, so that after a crash the job begins with the message that it had, if the
            // queue still remembers that receive.
            key: Some(xxhash_rust::xxh3::xxh3_64_with_seed(b"webhook", self.number)),
        };
        match self.all.engine.receive_or_undo(receive).await {
            Ok((Answer::Received(mut deliveries), memory)) => Some((deliveries.pop()?, memory)),
            _ => {
                sleep(ENGINE_PAUSE).await;
                None
            }
        }
    }

    /// If the node stops first, the message is sent again after its start.
    async fn settle(&self, delivery: &Delivery, action: Action, error: Option<String>) {
        let request = || Request::Settle {
            queue: self.pusher.queue.clone(),
            leases: vec![delivery.lease],
            action,
            error: error.clone(),
        };
        while self.all.engine.ask(request(), None).await.is_err() && !self.stop.is_cancelled() {
            sleep(ENGINE_PAUSE).await;
        }
    }

    async fn pause_queue(&self) {
        let mut set = Box::<QueueRules>::default();
        set.set("paused", Some("true")).expect("it is a rule");
        let request =
            Request::Configure { address: self.pusher.queue.clone().into(), set, clear: Vec::new() };
        if !self.pusher.retired.is_cancelled() && self.all.engine.ask(request, None).await.is_ok() {
            warn!(queue = %self.pusher.queue, "its webhook is gone, so the queue is paused until it is resumed");
        }
    }
}
