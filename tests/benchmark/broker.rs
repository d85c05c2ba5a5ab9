//! What the other brokers have in common: processes, and one way of timing them.

use std::{
    cell::Cell,
    fs::File,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use onceq_rig::load::{Bodies, End, Load};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::eventually;

/// Two servers, of which the first passes its messages to the second.
pub(crate) trait Broker {
    type Producer: Producer;

    async fn connect(&self) -> Result<Self::Producer>;

    /// How many messages the second has.
    async fn stored(&mut self) -> Result<u64>;

    /// Shows that messages get through, so that no timing includes the making of the link.
    async fn warm_up(&mut self) -> Result<()> {
        self.rate(&Load { end: End::Messages(1), batch: 1, connections: 1, ..crate::BATCHES }).await.map(drop)
    }

    /// Returns how many it has had confirmed.
    async fn send(&self, load: &Load) -> Result<u64> {
        let producers = try_join_all((0..load.connections).map(|_| self.connect())).await?;
        let (begun, started) = (Cell::new(0), Instant::now());
        let produce = async |mut producer: Self::Producer| {
            let mut bodies = Bodies::new(load.bodies, load.size);
            loop {
                let count = match load.end {
                    End::Messages(total) => load.batch.min(total - begun.get()),
                    End::After(length) => load.batch * u64::from(started.elapsed() < length),
                };
                if count == 0 {
                    return anyhow::Ok(());
                }
                begun.set(begun.get() + count);
                producer.publish(&mut bodies, count, load.keys).await?;
            }
        };
        try_join_all(producers.into_iter().map(produce)).await?;
        Ok(begun.get())
    }

    /// Messages a second, from the first send until the second server has them all.
    async fn rate(&mut self, load: &Load) -> Result<f64> {
        let (before, started) = (self.stored().await?, Instant::now());
        let sent = self.send(load).await?;
        let arrived = eventually(async || {
            let arrived = self.stored().await? - before;
            ensure!(arrived >= sent, "only {arrived} of {sent} messages have arrived");
            Ok(arrived)
        })
        .await?;
        ensure!(arrived == sent, "{sent} messages were sent, but {arrived} arrived");
        Ok(sent as f64 / started.elapsed().as_secs_f64())
    }
}

pub(crate) trait Producer {
    /// Returns once the server has confirmed them all.
    async fn publish(&mut self, bodies: &mut Bodies, count: u64, keys: bool) -> Result<()>;
}

/// A process and its children, which end when this is dropped.
pub(crate) struct Server(Child);

impl Server {
    pub(crate) fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::create(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0);
        Ok(Self(command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?))
    }

    pub(crate) fn signal(&self, signal: Signal) {
        // It fails only if they have ended.
        let _ = kill_process_group(Pid::from_child(&self.0), signal);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        drop(self.0.wait());
    }
}
