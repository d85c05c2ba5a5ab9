//! Both commands behind PgBouncer.

use super::*;

#[tokio::test]
async fn both_commands_work_through_pgbouncer_in_session_and_in_transaction_mode() {
    if !is_installed("pgbouncer") {
        return;
    }
    let Some(mut site) = Site::start(&[]).await else { return };
    // A type of the user's own makes the library prepare statements by itself.
    site.sql("CREATE DOMAIN label AS text CHECK (VALUE <> 'bad'); ALTER TABLE t ALTER body TYPE label").await;
    let pooler = onceq_rig::Pooler::start(&site.postgres);

    for mode in ["session", "transaction", "transaction"] {
        site.url = pooler.url(mode);
        let commands =
            [site.relay(&[]), site.relay(&[]), site.consumer(INSERT, &[]), site.consumer(INSERT, &[])];
        for (first, last) in [(1, 1500), (1501, 3000)] {
            site.sql("INSERT INTO outbox (body) VALUES ('bad')").await;
            site.fill_outbox(first, last).await;
            site.await_sql("SELECT count(*), count(DISTINCT body) FROM t", &format!("{last}|{last}")).await;
        }
        site.node.flush("q").await;
        for command in commands {
            stop(command).await;
        }
        site.sql("TRUNCATE t").await;
    }
    assert_eq!(each("body", &site.dead_letters().await), ["bad"; 6]);
}
