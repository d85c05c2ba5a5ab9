//! What `send --postgres` does with each row.

use super::*;

#[tokio::test]
async fn a_row_that_commits_after_a_later_one_is_sent_at_its_notify() {
    let Some(site) = Site::start(&[]).await else { return };
    let slow = site.session("BEGIN; INSERT INTO outbox (body) VALUES ('early id')").await;
    let undone = site.session("BEGIN; INSERT INTO outbox (body) VALUES ('never')").await;
    site.fill_outbox(1, 2).await;
    let relay = site.relay(&["--poll", "1h"]);
    let is_waiting = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'onceq send' AND state = 'idle' AND query = 'ROLLBACK'";
    site.await_sql(is_waiting, "1").await;
    assert_bodies(&site.node.drain("q").await, &numbered(1..=2));
    drop(undone);
    slow.client.batch_execute("NOTIFY outbox; COMMIT").await.unwrap();
    assert_bodies(&site.node.receive("q", "wait=90s&max=9").await, &["early id".into()]);
    stop(relay).await;
    assert!(read(&site.node, "send").contains("Sent 3 rows to q."));
    assert_eq!(site.sql("TABLE outbox").await, "");
}

#[tokio::test]
async fn two_relays_send_each_row_once_and_in_order_with_no_notify() {
    let Some(site) = Site::start(&[]).await else { return };
    let relays = [site.relay(&["--poll", "10ms"]), site.relay(&["--poll", "10ms"])];
    site.await_sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'onceq send'", "2").await;
    for thousands in 0..4 {
        site.fill_outbox(thousands * 5000 + 1, thousands * 5000 + 5000).await;
    }
    site.await_sql("SELECT count(*) FROM outbox", "0").await;
    for relay in relays {
        stop(relay).await;
    }
    assert!(!read(&site.node, "send").contains("before"));
    assert_bodies(&site.node.drain("q").await, &numbered(1..=20_000));
}

#[tokio::test]
async fn rows_with_the_same_id_and_body_are_still_different_messages() {
    let Some(mut site) = Site::start(&[]).await else { return };
    let Some(elsewhere) = start_postgres(&[]).await else { return };
    elsewhere.sql("postgres", &format!("{BARE_TABLES}; INSERT INTO outbox VALUES (1, 'same')")).await;
    site.sql("BEGIN; INSERT INTO outbox VALUES (1, 'same'); INSERT INTO t VALUES (1, 'same'); COMMIT").await;
    site.send("outbox", &[]).await.ok();
    site.send("t", &[]).await.ok();
    site.sql("TRUNCATE outbox RESTART IDENTITY; INSERT INTO outbox (body) VALUES ('same')").await;
    site.send("outbox", &[]).await.ok();
    site.sql("INSERT INTO outbox VALUES (1, 'same')").await;
    site.send("outbox", &[]).await.ok();
    site.url = elsewhere.url("postgres");
    site.send("outbox", &[]).await.ok();
    assert_eq!(each("body", &site.node.drain("q").await), ["same"; 5]);
}

#[tokio::test]
async fn columns_travel_with_the_message_from_tables_of_any_name_and_shape() {
    let Some(site) = Site::start(&[]).await else { return };
    site.sql(
        r#"CREATE SCHEMA "My Shop";
        CREATE TABLE "My Shop"."Out""box" (size uuid PRIMARY KEY DEFAULT gen_random_uuid(), "N" serial, body jsonb,
            key uuid, "group" integer, headers jsonb, content_type text);
        INSERT INTO "My Shop"."Out""box" (body, key, "group", headers, content_type) VALUES
            ('{"a":"é"}', '00000000-0000-0000-0000-000000000007', 7, '{"Trace":"x","n":1,"no":null}', NULL),
            ('2', NULL, NULL, NULL, 'a/b');
        CREATE TABLE parts (shop text, n integer, body bytea, PRIMARY KEY (shop, n)) PARTITION BY LIST (shop);
        CREATE TABLE north PARTITION OF parts FOR VALUES IN ('north');
        CREATE TABLE south PARTITION OF parts FOR VALUES IN ('south');
        INSERT INTO parts VALUES ('south', 1, ''), ('north', 1, '\x00ff');
        CREATE TABLE keyless (body text); CREATE TABLE bodiless (id serial PRIMARY KEY); CREATE VIEW seen AS TABLE outbox"#,
    )
    .await;
    site.send(r#""My Shop"."Out""box""#, &["--header", "via=table"]).await.ok();
    let [first, second] = &site.node.drain("q").await[..] else { panic!("there are not two") };
    assert_eq!(
        ["body", "key", "group", "content_type"].map(|field| text(&first[field])),
        [r#"{"a": "é"}"#, "00000000-0000-0000-0000-000000000007", "7", "application/json"]
    );
    assert_eq!(first["headers"], json!({ "trace": "x", "n": "1", "via": "table" }));
    assert!(second["content_type"] == "a/b" && text(&second["key"]).starts_with("row-"), "{second}");

    site.node.shell("onceq subscription set all --topic '#' --to q").await.ok();
    run(site.command(&["publish", "news", "--table", "PUBLIC.Parts"], &[]), b"").await.ok();
    assert_eq!(site.node.drain("q").await.iter().map(bytes_of).collect::<Vec<_>>(), [&b"\0\xff"[..], b""]);

    for (table, cause) in [
        ("nowhere", "no such table"),
        ("outbox; DROP TABLE t", "cannot be used"),
        ("keyless", "no primary key"),
        ("bodiless", "no column `body`"),
        ("seen", "not a table"),
    ] {
        site.send(table, &["--follow"]).await.failed(1, cause);
    }
    run(site.command(&["send", "q@nobody", "--table", "outbox", "--follow"], &[]), b"")
        .await
        .failed(1, "nobody");
}

#[tokio::test]
async fn a_refused_row_stays_while_the_rest_go_on_and_is_sent_once_mended() {
    let Some(site) = Site::start(&[]).await else { return };
    let largest = site.node.get("/v1/node").await["max_message_size"].as_u64().unwrap();
    site.sql("ALTER TABLE outbox ADD key text, ADD headers json").await;
    site.fill_outbox(1, 100).await;
    site.sql(&format!(
        "UPDATE outbox SET body = repeat('x', {largest} + 1) WHERE id = 10; UPDATE outbox SET body = NULL WHERE id = 20;
         UPDATE outbox SET key = 'k' WHERE id IN (5, 30); UPDATE outbox SET key = repeat('k', 300) WHERE id = 40;
         UPDATE outbox SET headers = '[]' WHERE id = 50"
    ))
    .await;
    let ran = site.send("outbox", &[]).await;
    for cause in
        ["(10) cannot be sent", "body is null", "already used", "(40) cannot be sent", "not a JSON object"]
    {
        assert!(ran.err.contains(cause), "{ran:?}");
    }
    ran.failed(1, "still has 5 rows");
    let (refused, sent): (Vec<_>, Vec<_>) = (1..=100).partition(|id| id % 10 == 0 && *id <= 50);
    let bodies = |ids: Vec<u64>| ids.iter().map(|id| format!("m{id}")).collect::<Vec<_>>();
    assert_bodies(&site.node.drain("q").await, &bodies(sent));

    let relay = site.relay(&[]);
    eventually("all are refused", async || read(&site.node, "send").matches("cannot be sent").count() == 5)
        .await;
    site.sql("UPDATE outbox SET body = 'm' || id, key = NULL, headers = NULL").await;
    site.await_sql("SELECT count(*) FROM outbox", "0").await;
    stop(relay).await;
    assert_bodies(&site.node.drain("q").await, &bodies(refused));
}

#[tokio::test]
async fn a_row_that_cannot_be_deleted_is_not_sent() {
    let Some(mut site) = Site::start(&[]).await else { return };
    site.fill_outbox(1, 1).await;
    site.sql("CREATE ROLE clerk LOGIN; GRANT SELECT ON outbox TO clerk").await;
    site.url = site.url.replace("test@", "clerk@");
    site.send("outbox", &["--follow"]).await.failed(1, "permission denied for table outbox");
    assert!(site.node.drain("q").await.is_empty());
    site.sql("GRANT DELETE ON outbox TO clerk").await;
    site.send("outbox", &[]).await.failed(0, "Sent 1 row to q.");
}

#[tokio::test]
async fn a_backlog_of_large_rows_is_not_held_in_memory() {
    let Some(site) = Site::start(&[]).await else { return };
    site.sql("INSERT INTO outbox (body) SELECT repeat('x', 500000) FROM generate_series(1, 300)").await;
    let relay = site.relay(&[]);
    site.await_sql("SELECT count(*) FROM outbox", "0").await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", relay.id().unwrap())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 100 << 10, "{peak}");
    assert_eq!(site.node.queue("q").await["bytes"], 150_000_000);
}
