//! `onceq recv --postgres` and `onceq send --postgres`, on real servers.

mod applying;
mod connecting;
mod faults;
mod logins;
mod outbox;
mod pooler;

use std::process::Command;

use onceq_rig::Postgres;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Child;

use crate::{
    programs::{await_text, background, read},
    support::*,
};

const INSERT: &str = "insert into t(body) values ($1)";
const BARE_TABLES: &str = "CREATE TABLE t (id bigserial PRIMARY KEY, body text); CREATE TABLE outbox (id bigserial PRIMARY KEY, body text)";

/// If there is none, the test is said to be skipped.
pub(crate) async fn start_postgres(settings: &[&str]) -> Option<Postgres> {
    let server = Postgres::start(settings).await;
    if server.is_none() {
        skip("PostgreSQL is not installed");
    }
    server
}

/// A node, and a database with the bare tables `t` and `outbox`. The commands use the queue `q`.
struct Site {
    node: Node,
    postgres: Postgres,
    /// What the commands are given.
    url: String,
    _lab: Lab,
}

impl Site {
    async fn start(settings: &[&str]) -> Option<Self> {
        let (postgres, lab) = (start_postgres(settings).await?, Lab::new());
        postgres.sql("postgres", BARE_TABLES).await;
        Some(Self { node: lab.running("a").await, url: postgres.url("postgres"), postgres, _lab: lab })
    }

    async fn sql(&self, text: &str) -> String {
        self.postgres.sql("postgres", text).await
    }

    async fn await_sql(&self, query: &str, wanted: &str) {
        eventually(&format!("{query} gives {wanted}"), async || self.sql(query).await.trim() == wanted).await;
    }

    /// Those in `t`, in the order of their insertion.
    async fn bodies(&self) -> Vec<String> {
        self.sql("SELECT body FROM t ORDER BY id").await.lines().map(Into::into).collect()
    }

    /// It is deaf to the user's own variables and files.
    fn command(&self, words: &[&str], flags: &[&str]) -> Command {
        let mut command = self.node.command();
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("PG")) {
            command.env_remove(name);
        }
        command.env("HOME", &self.node.home).current_dir(&self.node.home);
        command.args(words).args(["--postgres", &self.url]).args(flags);
        command
    }

    async fn recv(&self, sql: &str, flags: &[&str]) -> Ran {
        run(self.command(&["recv", "q", "--sql", sql], flags), b"").await
    }

    async fn send(&self, table: &str, flags: &[&str]) -> Ran {
        run(self.command(&["send", "q", "--table", table], flags), b"").await
    }

    /// With `--follow`, and its output in the node's file `recv`.
    fn consumer(&self, sql: &str, flags: &[&str]) -> Child {
        background(self.command(&["recv", "q", "--follow", "--sql", sql], flags), &self.node, "recv")
    }

    /// With `--follow`, and its output in the node's file `send`.
    fn relay(&self, flags: &[&str]) -> Child {
        background(self.command(&["send", "q", "--follow", "--table", "outbox"], flags), &self.node, "send")
    }

    /// Puts the bodies of `numbered` into `outbox`.
    async fn fill_outbox(&self, first: u64, last: u64) {
        self.sql(&format!(
            "INSERT INTO outbox (body) SELECT 'm' || n FROM generate_series({first}, {last}) n"
        ))
        .await;
    }

    async fn dead_letters(&self) -> Vec<Value> {
        serde_json::from_value(self.node.get("/v1/queues/q/dead").await["messages"].take()).unwrap()
    }

    /// A session of the test's own, for transactions that stay open.
    async fn session(&self, statements: &str) -> onceq_postgres::Connection {
        let database: onceq_postgres::Database = self.postgres.url("postgres").parse().unwrap();
        let connection = database.connect("test").await.unwrap();
        connection.client.batch_execute(statements).await.unwrap();
        connection
    }

    async fn await_lock_waits(&self, count: usize) {
        self.await_sql(
            "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'",
            &count.to_string(),
        )
        .await;
    }
}

fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
}

async fn stop(mut child: Child) {
    signal(&child, Signal::TERM);
    assert!(tokio::time::timeout(PATIENCE, child.wait()).await.unwrap().unwrap().success());
}

fn summary(ran: Ran) -> Value {
    serde_json::from_str(&ran.ok()).unwrap()
}
