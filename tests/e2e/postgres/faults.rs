//! Both commands, while the database, the node or another of their kind is in trouble.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::*;

/// Has the commands go through a proxy that breaks the connection at the first COMMIT,
/// either before the server has it, or when the server has answered.
async fn lose_a_commit(site: &mut Site, reaches_server: bool) {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), site.postgres.port());
    site.url = format!("postgres://test@{}/postgres", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let mut is_armed = true;
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            let (mut up, mut down, mut loses_answer) = (vec![0; 1 << 16], vec![0; 1 << 16], false);
            loop {
                tokio::select! {
                    read = client.read(&mut up) => {
                        let Ok(length @ 1..) = read else { break };
                        if is_armed && up[..length].ends_with(b"Q\0\0\0\x0bCOMMIT\0") {
                            (is_armed, loses_answer) = (false, true);
                            if !reaches_server {
                                break;
                            }
                        }
                        server.write_all(&up[..length]).await.unwrap();
                    }
                    read = server.read(&mut down) => {
                        let Ok(length @ 1..) = read else { break };
                        let is_the_answer = loses_answer && down[..length].windows(6).any(|word| word == b"COMMIT");
                        if is_the_answer || client.write_all(&down[..length]).await.is_err() {
                            break;
                        }
                    }
                }
            }
        }
    });
}

#[tokio::test]
async fn a_commit_that_is_in_doubt_takes_effect_once_whether_or_not_it_happened() {
    let Some(mut site) = Site::start(&[]).await else { return };
    for (first, happened) in [(1, true), (6, false)] {
        site.fill_outbox(first, first + 4).await;
        lose_a_commit(&mut site, happened).await;
        let sent = summary(site.send("outbox", &["--json"]).await);
        assert_eq!(sent, json!({ "sent": 5, "duplicates": if happened { 0 } else { 5 }, "refused": 0 }));
        lose_a_commit(&mut site, happened).await;
        let applied = summary(site.recv(INSERT, &["--json"]).await);
        assert_eq!(applied[if happened { "duplicates" } else { "applied" }], 5);
    }
    assert_eq!(site.bodies().await, numbered(1..=10));
}

#[tokio::test]
async fn a_consumer_that_has_lost_its_leases_and_their_new_holder_apply_each_message_once() {
    let Some(site) = Site::start(&[]).await else { return };
    site.node.batch("q", &numbered(1..=5)).await;
    let lock = site.session("SELECT pg_advisory_lock(1)").await;
    let blocked = "insert into t(body) select $1 from pg_advisory_xact_lock_shared(1)";
    let frozen = site.consumer(blocked, &["--lease", "1s"]);
    site.await_lock_waits(1).await;
    signal(&frozen, Signal::STOP);
    let second = site.consumer(blocked, &[]);
    site.await_lock_waits(2).await;
    signal(&frozen, Signal::CONT);
    drop(lock);
    site.node.flush("q").await;
    await_text(&site.node, "recv", "Skipped 5 messages applied before").await;
    assert_eq!(site.bodies().await, numbered(1..=5));
    stop(frozen).await;
    stop(second).await;
}

#[tokio::test]
async fn a_slow_batch_keeps_its_leases() {
    let Some(site) = Site::start(&[]).await else { return };
    site.node.shell("onceq queue set q --max-attempts 1").await.ok();
    site.node.batch("q", &numbered(1..=5)).await;
    site.recv("insert into t(body) select $1 from pg_sleep(1)", &["--lease", "3s"]).await.ok();
    assert_eq!((site.bodies().await, site.dead_letters().await), (numbered(1..=5), vec![]));
}

#[tokio::test]
async fn order_is_kept_through_a_stop_and_through_a_kill() {
    let Some(site) = Site::start(&[]).await else { return };
    site.node.batch("q", &numbered(1..=100)).await;
    let lock = site.session("SELECT pg_advisory_lock(1)").await;
    let blocked = "insert into t(body) select $1 from pg_advisory_xact_lock_shared(1)";
    let stopped = site.consumer(blocked, &["--lease", "1h"]);
    site.await_lock_waits(1).await;
    stop(stopped).await;
    assert_eq!(site.node.queue("q").await["leased"], 0);

    let mut killed = site.consumer(blocked, &["--lease", "3s"]);
    site.await_lock_waits(2).await;
    killed.kill().await.unwrap();
    drop(lock);
    site.recv(INSERT, &[]).await.ok();
    assert_eq!(site.bodies().await, numbered(1..=100));
}

#[tokio::test]
async fn a_deadlock_a_full_disk_and_an_absent_database_are_waited_out() {
    let Some(mut site) = Site::start(&[]).await else { return };
    site.sql(
        "CREATE SEQUENCE tries;
         CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$
         DECLARE code text := (ARRAY['deadlock_detected', 'disk_full', 'serialization_failure', 'query_canceled'])[nextval('tries')];
         BEGIN IF code IS NOT NULL THEN RAISE USING ERRCODE = code; END IF; RETURN NEW; END $$;
         CREATE TRIGGER fail BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION fail()",
    )
    .await;
    site.node.shell("onceq queue set q --max-attempts 1").await.ok();
    site.fill_outbox(1, 10).await;
    let (relay, consumer) = (site.relay(&[]), site.consumer(INSERT, &[]));
    site.await_sql("SELECT count(*) FROM t", "10").await;

    site.postgres.kill();
    site.node.batch("q", &numbered(11..=20)).await;
    for log in ["send", "recv"] {
        await_text(&site.node, log, "refused (os error 111); still trying").await;
    }
    site.recv(INSERT, &["--retry-for", "0s"]).await.failed(1, "refused");
    site.postgres.restart().await;
    site.fill_outbox(21, 30).await;
    site.await_sql("SELECT count(*) FROM t", "30").await;
    stop(relay).await;
    stop(consumer).await;
    assert_eq!((site.bodies().await, site.dead_letters().await), (numbered(1..=30), vec![]));
}

#[tokio::test]
async fn no_ack_comes_before_the_standby_has_the_commit_and_both_commands_follow_a_promotion() {
    let Some(mut site) = Site::start(&["synchronous_commit=off"]).await else { return };
    let mut standby = site.postgres.synchronous_standby().await;
    site.url =
        format!("postgres://test@127.0.0.1:{},127.0.0.1:{}/postgres", site.postgres.port(), standby.port());
    let (relay, consumer) = (site.relay(&[]), site.consumer(INSERT, &[]));
    site.fill_outbox(1, 5).await;
    site.await_sql("SELECT count(*) FROM t", "5").await;
    await_text(&site.node, "send", "warning: in the database, synchronous_commit is off").await;
    site.node.flush("q").await;

    standby.kill();
    site.node.batch("q", &numbered(6..=10)).await;
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query = 'COMMIT'";
    site.await_sql(&format!("SELECT count(*) {waiting}"), "1").await;
    // Each makes the commit visible, though the standby lacks it. That must not pass for applied.
    for ending in ["pg_cancel_backend", "pg_terminate_backend"] {
        let ended = site.sql(&format!("SELECT pid {waiting}")).await;
        site.sql(&format!("SELECT {ending}({ended})")).await;
        site.await_sql("SELECT count(*) FROM t", "10").await;
        site.await_sql(&format!("SELECT count(*) {waiting} AND pid <> {ended}"), "1").await;
    }
    assert_eq!(site.node.queue("q").await["depth"], 5);

    site.postgres.kill();
    standby.restart().await;
    standby.promote().await;
    site.postgres = standby;
    site.fill_outbox(11, 15).await;
    site.await_sql("SELECT count(*) FROM t", "15").await;
    stop(relay).await;
    stop(consumer).await;
    assert_eq!(site.bodies().await, numbered(1..=15));
}

#[tokio::test]
async fn an_id_is_forgotten_only_after_its_message_is_acked() {
    let Some(site) = Site::start(&[]).await else { return };
    // This one is applied by a consumer that is killed before its ack, and so becomes a dead letter.
    site.node.shell("onceq queue set q --max-attempts 1; onceq send q m1").await.ok();
    site.sql(
        "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold()",
    )
    .await;
    let lock = site.session("SELECT pg_advisory_lock(1)").await;
    let mut killed = site.consumer(INSERT, &["--lease", "3s"]);
    site.await_lock_waits(1).await;
    killed.kill().await.unwrap();
    drop(lock);
    eventually("it is dead", async || site.dead_letters().await.len() == 1).await;

    site.node.batch("q", &numbered(2..=100)).await;
    site.recv(INSERT, &[]).await.ok();
    let counts = "SELECT (SELECT count(*) FROM onceq_ids), (SELECT count(*) > 0 FROM onceq_ids_acked)";
    assert_eq!(site.sql(counts).await, "100|t\n");
    site.sql("UPDATE onceq_ids SET at = at - interval '8 days'; UPDATE onceq_ids_acked SET at = at - interval '8 days'").await;
    site.recv(INSERT, &["--remember", "9d"]).await.failed(3, "No message");
    assert_eq!(site.sql(counts).await, "100|t\n");
    let consumer = site.consumer(INSERT, &[]);
    site.await_sql(counts, "1|f").await;
    stop(consumer).await;

    site.node.shell("onceq dead redrive q").await.ok();
    let consumer = site.consumer(INSERT, &["--remember", "1s"]);
    site.await_sql(counts, "0|f").await;
    stop(consumer).await;
    assert_eq!(site.bodies().await, numbered(1..=100));
}

#[tokio::test]
async fn rows_wait_in_the_table_while_the_node_is_away_or_its_queue_is_full() {
    let Some(mut site) = Site::start(&[]).await else { return };
    site.node.shell("onceq queue set q --max-depth 7").await.ok();
    site.fill_outbox(1, 40).await;
    site.node.kill();
    site.send("outbox", &["--retry-for", "0s"]).await.failed(1, "cannot reach a node");
    let relay = site.relay(&[]);
    site.node.start().await.unwrap();
    site.await_sql("SELECT count(*) FROM outbox", "33").await;
    site.recv(INSERT, &["--max", "40", "--wait", "90s"]).await.ok();
    stop(relay).await;
    assert_eq!(site.bodies().await, numbered(1..=40));
}
