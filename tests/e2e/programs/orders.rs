//! The worked example of docs/processing.md, on a real PostgreSQL, with everything killed at random.

use std::{
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
};

use super::{
    recipes::{python, shop_and_hq},
    *,
};

/// Each of the four processes is killed at least this often.
const KILLS: u32 = 8;
const NOBODY: u32 = 65534;

/// A server of its own, on a Unix socket alone.
struct Postgres {
    programs: PathBuf,
    folder: tempfile::TempDir,
}

impl Postgres {
    /// Debian keeps the programs off the path.
    async fn start() -> Option<Self> {
        let debians = std::fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten()
            .map(|version| version.path().join("bin"));
        let path: Vec<_> = std::env::split_paths(&std::env::var_os("PATH")?).collect();
        let programs = debians
            .chain(path)
            .find(|folder| ["initdb", "psql"].iter().all(|name| folder.join(name).exists()))?;
        let server = Self { programs, folder: tempfile::tempdir().unwrap() };
        std::fs::set_permissions(&server.folder, PermissionsExt::from_mode(0o777)).unwrap();
        run(server.command("initdb", &["-D", "data", "-U", "test", "--no-sync"]), b"").await.ok();
        let options = format!("-c listen_addresses= -k {}", server.folder.path().display());
        run(server.command("pg_ctl", &["start", "-D", "data", "-l", "log", "-o", &options]), b"").await.ok();
        Some(server)
    }

    fn command(&self, program: &str, words: &[&str]) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.args(words).current_dir(&self.folder);
        // It refuses to run as root.
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    fn address(&self, database: &str) -> String {
        format!("host={} user=test dbname={database}", self.folder.path().display())
    }

    async fn sql(&self, database: &str, sql: &str) -> String {
        run(
            self.command("psql", &["-XqAt", "-v", "ON_ERROR_STOP=1", &self.address(database)]),
            sql.as_bytes(),
        )
        .await
        .ok()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        drop(self.command("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]).output());
    }
}

#[tokio::test]
async fn each_order_is_applied_once_though_the_relay_the_consumer_and_both_nodes_are_killed() {
    if !python_has("psycopg, httpx").await {
        return;
    }
    let Some(postgres) = Postgres::start().await else { return skip("PostgreSQL is not installed") };
    for database in ["shop", "hq"] {
        postgres.sql("postgres", &format!("CREATE DATABASE {database}")).await;
        postgres.sql(database, &std::fs::read_to_string(example(&format!("{database}.sql"))).unwrap()).await;
    }
    // These widen the gaps that a kill must hit: before the relay's commit, and within the consumer's.
    let slow = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.02); RETURN NULL; END'";
    postgres
        .sql("shop", &format!("{slow}; CREATE TRIGGER slow AFTER DELETE ON outbox EXECUTE FUNCTION slow()"))
        .await;
    let at_commit = "CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON sales INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()";
    postgres.sql("hq", &format!("{slow}; {at_commit}")).await;
    let lab = Lab::new();
    let (shop, hq, _link) = shop_and_hq(&lab).await;
    hq.shell("onceq send orders 'no order'").await.ok();
    let mut nodes = [shop, hq];
    let program = |nodes: &[Node; 2], side: usize| {
        let mut command = python(["relay.py", "consumer.py"][side]);
        command.arg(postgres.address(&nodes[side].name)).arg(nodes[side].url());
        background(command, &nodes[side], "program")
    };
    let mut programs = [0, 1].map(|side| program(&nodes, side));

    // It goes on until a kill has come between a send and its commit, and another between a commit and its ack.
    let repeats = |nodes: &[Node; 2]| {
        [(0, "second time"), (1, "applied before")]
            .map(|(side, words)| read(&nodes[side], "program").matches(words).count())
    };
    let mut kills = [0; 4];
    while kills.iter().any(|count| *count < KILLS) || repeats(&nodes).contains(&0) {
        assert!(kills[0] < 30 * KILLS, "no kill has caused a repeat");
        let (victim, side) = [(0, 0), (1, 1), (2, 0), (3, 1)][fastrand::usize(..4)];
        let lines =
            || read(&nodes[side], "program").lines().filter(|line| !line.contains("trying again")).count();
        let goal = lines() + 1;
        let place = "INSERT INTO orders (item, quantity) SELECT 'item ' || n, n FROM generate_series(1, 5) n";
        postgres.sql("shop", place).await;
        eventually("it is at work", async || lines() >= goal).await;
        match victim {
            0 | 1 => {
                programs[side].kill().await.unwrap();
                programs[side] = program(&nodes, side);
            }
            _ => crash(&mut nodes[side]).await,
        }
        kills[victim] += 1;
    }

    eventually("the outbox table is empty", async || {
        postgres.sql("shop", "SELECT count(*) FROM outbox").await == "0\n"
    })
    .await;
    nodes[0].flush("orders@hq").await;
    nodes[1].flush("orders").await;
    let placed =
        postgres.sql("shop", "SELECT 'shop', number, item, quantity FROM orders ORDER BY number").await;
    let applied = postgres.sql("hq", "SELECT shop, number, item, quantity FROM sales ORDER BY number").await;
    println!("{} orders, {kills:?} kills, {:?} repeats", placed.lines().count(), repeats(&nodes));
    assert!(applied == placed, "{} were applied", applied.lines().count());
    assert_eq!(nodes[1].queue("orders").await["dead"], 1);
}
