//! Pushing queues to URLs. To the engine, a webhook is a consumer like any other.

mod pusher;
mod request;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use onceq_api::{self as api, Name};
use onceq_common::lock;
use onceq_driver::{EngineHandle, Metrics};
use onceq_store::webhook::{Secrets, Webhook, origin};
use pusher::Pusher;
use request::Client;
use tokio::{sync::Semaphore, task::JoinHandle};
use tokio_util::sync::CancellationToken;

/// How long a stop waits for the last messages to be settled. It runs out only if the disk hangs.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// What all requests to webhooks may hold, so that a receiver which hangs leaves memory for other consumers.
const POSTING_BYTES: usize = 32 << 20;
/// A message of up to this size takes no share of that.
const SMALL_BYTES: usize = 16 << 10;

pub struct Webhooks {
    engine: EngineHandle,
    metrics: Arc<Metrics>,
    client: Client,
    /// One permit for each byte.
    posting: Semaphore,
    pushers: Mutex<BTreeMap<Name, Arc<Pusher>>>,
}

impl Webhooks {
    pub fn new(engine: EngineHandle, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            engine,
            metrics,
            client: Client::new(),
            posting: Semaphore::new(POSTING_BYTES),
            pushers: Mutex::default(),
        })
    }

    /// Keeps a pusher running for each webhook that the engine has.
    pub fn start(self: &Arc<Self>, stop: CancellationToken) -> JoinHandle<()> {
        tokio::spawn(self.clone().run(stop))
    }

    async fn run(self: Arc<Self>, stop: CancellationToken) {
        let (mut wanted, mut tasks) = (self.engine.webhooks(), BTreeMap::<Name, JoinHandle<()>>::new());
        wanted.mark_changed();
        while let Some(Ok(())) = stop.run_until_cancelled(wanted.changed()).await {
            let (wanted, mut pushers) = (wanted.borrow_and_update().clone(), lock(&self.pushers));
            tasks.retain(|_, task| !task.is_finished());
            let is_outdated =
                |queue: &Name, pusher: &mut Arc<Pusher>| wanted.get(queue) != Some(&pusher.webhook);
            pushers.extract_if(.., is_outdated).for_each(|(_, pusher)| pusher.retired.cancel());
            for (queue, webhook) in wanted {
                pushers.entry(queue.clone()).or_insert_with(|| {
                    let pusher = Arc::new(Pusher::new(queue.clone(), webhook, stop.child_token()));
                    let work = self.clone().push(pusher.clone(), tasks.remove(&queue), stop.clone());
                    tasks.insert(queue, tokio::spawn(work));
                    pusher
                });
            }
        }
        drop(tokio::time::timeout(STOP_PATIENCE, futures_util::future::join_all(tasks.into_values())).await);
    }

    /// The one before it must end first, or both would post the message that it holds.
    async fn push(
        self: Arc<Self>,
        pusher: Arc<Pusher>,
        before: Option<JoinHandle<()>>,
        stop: CancellationToken,
    ) {
        if let Some(before) = before {
            drop(before.await);
        }
        pusher.run(&self, &stop).await;
    }

    /// Adds what the engine does not know.
    pub fn describe(&self, queue: &mut api::Queue) {
        let Some(url) = queue.settings.webhook.as_ref().filter(|_| queue.depth > 0) else { return };
        let pusher =
            queue.address.parse::<Name>().ok().and_then(|name| lock(&self.pushers).get(&name).cloned());
        if let Some((why, time)) = pusher.and_then(|pusher| pusher.trouble()) {
            let paused = if queue.settings.paused { "; the queue is paused" } else { "" };
            queue.blocked = Some(format!("webhook: {} is failing: {why}{paused}", origin(url)));
            queue.blocked_seconds = Some(time.as_millis() as f64 / 1000.0);
        }
    }
}
