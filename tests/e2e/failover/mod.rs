//! A hub of two processes on a real PostgreSQL.

mod chaos;
mod database;
mod fencing;
mod switching;
mod takeover;
mod wire;

use onceq_client::Client;
use onceq_rig::Postgres;
use rustix::process::Signal;
use wire::Wire;

use crate::support::*;

/// So that fifty takeovers do not take minutes. On a busy machine it also brings some that no test has asked for.
const SHORT_TIMEOUT: &str = "1s";
/// For tests in which only a stop or a known death may move the role.
const LONG_TIMEOUT: &str = "2m";

/// Each process reaches the database over a wire of its own.
pub(crate) struct Hub {
    pub(crate) processes: [Node; 2],
    wires: [Wire; 2],
    pub(crate) postgres: Postgres,
    pub(crate) lab: Lab,
}

impl Hub {
    /// Neither process is started. There is none if PostgreSQL is not installed.
    pub(crate) async fn planned(timeout: &str) -> Option<Self> {
        let Some(postgres) = Postgres::start(&[]).await else {
            skip("PostgreSQL is not installed");
            return None;
        };
        let lab = Lab::new();
        let mut first = lab.node("hub");
        first.set("failover.timeout", timeout);
        let second = first.twin(lab.path().join("second")).unwrap();
        let wires = [Wire::to(postgres.port()).await, Wire::to(postgres.port()).await];
        let mut hub = Self { processes: [first, second], wires, postgres, lab };
        (0..2).for_each(|nth| hub.turn_on(nth));
        Some(hub)
    }

    pub(crate) async fn running(timeout: &str) -> Option<Self> {
        let mut hub = Self::planned(timeout).await?;
        hub.start().await;
        Some(hub)
    }

    fn turn_on(&mut self, nth: usize) {
        self.processes[nth]
            .set("failover.postgres", format!("postgres://test@127.0.0.1:{}/postgres", self.wires[nth].port));
    }

    /// In place of the wires.
    fn use_database(&mut self, url: &str) {
        for process in &mut self.processes {
            process.set("failover.postgres", url);
        }
    }

    fn turn_off(&mut self, nth: usize) {
        self.processes[nth].settings.remove("failover.postgres");
    }

    /// The first becomes active.
    pub(crate) async fn start(&mut self) {
        self.processes[0].start().await.unwrap();
        await_active(&self.processes[0]).await;
        self.processes[1].start().await.unwrap();
        self.settled().await;
    }

    /// A node that dials both processes. Its link reaches the hub's settings at their next start.
    pub(crate) fn peer(&mut self, name: &str) -> Node {
        let mut peer = self.lab.node(name);
        let [first, second] = self.processes.each_mut().map(|process| process.trust(&peer).link);
        peer.trust(&self.processes[0]).set("peers.hub.address", format!("{first}, {second}"));
        peer.set("link.idle_timeout", "2s");
        peer
    }

    fn urls(&self) -> String {
        self.processes.each_ref().map(Node::url).join(",")
    }

    fn client(&self) -> Client {
        Client::new(&self.urls()).unwrap().retry_for(PATIENCE)
    }

    /// Waits until one is active and the other has all that it had committed, and says which is active.
    pub(crate) async fn settled(&self) -> usize {
        let (mut active, mut head) = (0, None);
        eventually("one process is active, and the other has caught up", async || {
            if head.is_none() {
                head = self.sql("SELECT head FROM onceq_hub.node").await.trim().parse::<u64>().ok();
            }
            let following = format!(
                "SELECT count(*) FROM onceq_hub.processes WHERE applied >= {} AND seen_at > now() - interval '1s'",
                head.unwrap()
            );
            let ready = [is_ready(&self.processes[0]).await, is_ready(&self.processes[1]).await];
            active = usize::from(ready[1]);
            ready[0] != ready[1] && is_following(&self.processes[1 - active]).await && self.sql(&following).await != "0\n"
        })
        .await;
        active
    }

    pub(crate) async fn sql(&self, text: &str) -> String {
        self.postgres.sql("postgres", text).await
    }

    async fn wipe(&mut self, nth: usize) {
        self.processes[nth].kill();
        std::fs::remove_dir_all(&self.processes[nth].data_dir).unwrap();
    }
}

async fn is_ready(process: &Node) -> bool {
    request(&process.url(), "GET /readyz", &[], "").await.is_some_and(|answer| answer.status == 200)
}

async fn is_following(process: &Node) -> bool {
    let node = process.get("/v1/node").await;
    node["role"] == "standby" && node["failover"]["processes"].as_array().unwrap().len() >= 2
}

async fn await_active(process: &Node) {
    eventually("the process is active", async || is_ready(process).await).await;
}

async fn await_log(process: &Node, words: &str) {
    eventually(&format!("the log says {words:?}"), async || process.log().contains(words)).await;
}

async fn stuck(process: &Node) -> String {
    each("why", process.get("/v1/status").await["stuck"].as_array().unwrap()).join("\n")
}
