//! The worked example of docs/processing.md, on a real PostgreSQL, with everything killed at random.

use onceq_rig::Postgres;

use super::{
    recipes::{python, shop_and_hq},
    *,
};

/// Each of the four processes is killed at least this often.
const KILLS: u32 = 8;

#[tokio::test]
async fn each_order_is_applied_once_though_the_relay_the_consumer_and_both_nodes_are_killed() {
    if !python_has("psycopg, httpx").await {
        return;
    }
    let Some(postgres) = Postgres::start(&[]).await else { return skip("PostgreSQL is not installed") };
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
        command.arg(postgres.url(&nodes[side].name)).arg(nodes[side].url());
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
