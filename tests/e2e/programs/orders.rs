//! The worked example of docs/processing.md, on a real PostgreSQL, with everything killed at random.

use super::{recipes::shop_and_hq, *};
use crate::postgres::start_postgres;

/// Each of the two commands, the two nodes and the database is killed at least this often.
const KILLS: u32 = 8;
const APPLY: &str =
    "INSERT INTO sales SELECT $3, * FROM json_to_record($1) AS (number bigint, item text, quantity integer)";

#[tokio::test]
async fn each_order_is_applied_once_and_in_order_though_both_commands_both_nodes_and_the_database_are_killed()
{
    assert!(include_str!("../../../docs/processing.md").contains(APPLY));
    let Some(mut postgres) = start_postgres(&[]).await else { return };
    for database in ["shop", "hq"] {
        postgres.sql("postgres", &format!("CREATE DATABASE {database}")).await;
        postgres.sql(database, &std::fs::read_to_string(example(&format!("{database}.sql"))).unwrap()).await;
    }
    // A kill loses the last commits of such a database, so the consumer must ask for more.
    postgres.sql("postgres", "ALTER DATABASE hq SET synchronous_commit = off").await;
    // This widens the gaps that a kill must hit: between a send and its commit, and between a commit and its ack.
    for (database, event) in [("shop", "DELETE ON outbox"), ("hq", "INSERT ON sales")] {
        let slow = format!(
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.03); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER slow AFTER {event} INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()"
        );
        postgres.sql(database, &slow).await;
    }
    postgres.sql("hq", "ALTER TABLE sales ADD place bigserial").await;
    let lab = Lab::new();
    let (shop, hq, _link) = shop_and_hq(&lab).await;
    hq.shell("onceq send orders 'no order'").await.ok();
    let mut nodes = [shop, hq];
    let urls = ["shop", "hq"].map(|database| postgres.url(database));
    let program = |nodes: &[Node; 2], side: usize| {
        let mut command = nodes[side].command();
        match side {
            0 => command.args(["send", "orders@hq", "--table", "outbox"]),
            _ => command.args(["recv", "orders", "--sql", APPLY, "--lease", "1s"]),
        };
        command.args(["--follow", "--postgres", &urls[side]]);
        background(command, &nodes[side], "program")
    };
    let mut programs = [0, 1].map(|side| program(&nodes, side));

    let repeats = |nodes: &[Node; 2]| {
        [(0, "sent before"), (1, "applied before")]
            .map(|(side, words)| read(&nodes[side], "program").matches(words).count())
    };
    let mut kills = [0; 5];
    while kills.iter().any(|count| *count < KILLS) || repeats(&nodes).contains(&0) {
        assert!(kills[0] < 30 * KILLS, "no kill has caused a repeat");
        let victim = fastrand::usize(..kills.len());
        let side = if victim == 4 { fastrand::usize(..2) } else { victim % 2 };
        let committing = format!(
            "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = '{}' AND wait_event = 'PgSleep'",
            nodes[side].name
        );
        let place = "INSERT INTO orders (item, quantity) SELECT 'item ' || n, n FROM generate_series(1, 5) n";
        let mut looks = 0;
        eventually("a commit is under way", async || {
            if looks % 20 == 0 {
                postgres.sql("shop", place).await;
            }
            looks += 1;
            postgres.sql("postgres", &committing).await == "t\n"
        })
        .await;
        match victim {
            0 | 1 => {
                assert_eq!(programs[side].try_wait().unwrap(), None, "{}", read(&nodes[side], "program"));
                programs[side].kill().await.unwrap();
                programs[side] = program(&nodes, side);
            }
            2 | 3 => crash(&mut nodes[side]).await,
            _ => postgres.restart().await,
        }
        kills[victim] += 1;
    }

    eventually("the outbox table is empty", async || {
        postgres.sql("shop", "SELECT count(*) FROM outbox").await == "0\n"
    })
    .await;
    nodes[0].flush("orders@hq").await;
    nodes[1].flush("orders").await;
    postgres.restart().await;
    let placed =
        postgres.sql("shop", "SELECT 'shop', number, item, quantity FROM orders ORDER BY number").await;
    let applied = postgres.sql("hq", "SELECT shop, number, item, quantity FROM sales ORDER BY place").await;
    println!("{} orders, {kills:?} kills, {:?} repeats", placed.lines().count(), repeats(&nodes));
    assert!(applied == placed, "{} were applied", applied.lines().count());
    assert_eq!(nodes[1].queue("orders").await["dead"], 1);
}
