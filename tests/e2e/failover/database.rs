//! A database that is away, has gone back, is unsafe, or is not as the settings say.

use super::*;

#[tokio::test]
async fn while_the_database_is_away_work_is_refused_and_peers_keep_their_messages() {
    let Some(mut hub) = Hub::planned(SHORT_TIMEOUT).await else { return };
    let mut shop = hub.peer("shop");
    hub.start().await;
    shop.start().await.unwrap();
    shop.send("q@hub?until=delivered", "m1").await;

    hub.postgres.kill();
    shop.batch("q@hub", &numbered(2..=100)).await;
    for process in &hub.processes {
        eventually("it says what is wrong", async || {
            stuck(process).await.contains("cannot use the database")
        })
        .await;
        process.request("POST /v1/queues/q/messages", &[], "never").await.refused(
            503,
            "standby",
            "cannot use its database",
        );
        assert_eq!(process.metric("failover_error").await, 1.0);
    }
    assert_eq!(shop.queue("q@hub").await["depth"], 99);
    crash(&mut hub.processes[1]).await;

    hub.postgres.restart().await;
    shop.flush("q@hub").await;
    assert_bodies(&hub.processes[hub.settled().await].drain("q").await, &numbered(1..=100));
    assert_eq!(shop.peer("hub").await["missing"], 0);
}

#[tokio::test]
async fn a_database_that_has_gone_back_is_reported_as_a_restore() {
    for is_running in [true, false] {
        let Some(mut hub) = Hub::planned("3s").await else { return };
        let mut shop = hub.peer("shop");
        hub.start().await;
        shop.start().await.unwrap();
        hub.processes[1].stop().await.unwrap();
        shop.send("q@hub?until=delivered", "m1").await;
        let tables = ["node", "epochs", "commits_0"];
        let each_table = |statement: fn(&str) -> String| {
            format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {} COMMIT", tables.map(statement).concat())
        };
        hub.sql(&each_table(|table| format!("CREATE TABLE saved_{table} AS TABLE onceq_hub.{table};"))).await;
        let mut lost = Vec::new();
        for body in ["m2", "m3", "m4"] {
            lost.push(shop.send("q@hub?until=delivered", body).await);
        }
        if !is_running {
            hub.processes[0].kill();
        }
        let go_back = each_table(|table| {
            format!("DELETE FROM onceq_hub.{table}; INSERT INTO onceq_hub.{table} TABLE saved_{table};")
        });
        hub.sql(&go_back.replace("REPEATABLE READ", "READ COMMITTED")).await;
        if !is_running {
            hub.processes[0].start().await.unwrap();
        }

        let process = &hub.processes[0];
        await_log(process, "this is a restore").await;
        await_active(process).await;
        assert!(
            stuck(process).await.contains("gone back in time")
                && process.metric("failover_restored").await == 1.0
        );
        assert!(process.data_dir.join("store.redb.replaced-1-log").exists());
        shop.send("q@hub?until=delivered", "m5").await;
        shop.await_peer("hub", "missing", 3).await;
        assert_eq!(shop.state(text(&lost[0]["id"]), "consumed").await, "lost");
        assert_bodies(&process.drain("q").await, &["m1".into(), "m5".into()]);
    }
}

#[tokio::test]
async fn while_its_synchronous_standby_is_away_the_database_is_not_filled_with_connections() {
    let Some(mut hub) = Hub::running(SHORT_TIMEOUT).await else { return };
    let set_standby =
        |name| format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'; SELECT pg_reload_conf()");
    let connections = "FROM pg_stat_activity WHERE application_name = 'onceq'";
    hub.sql(&set_standby("away")).await;
    let mut seen = std::collections::BTreeSet::new();
    eventually("the processes have tried again and again", async || {
        seen.extend(hub.sql(&format!("SELECT pid {connections}")).await.lines().map(String::from));
        seen.len() > 14
    })
    .await;
    assert!(!is_ready(&hub.processes[0]).await && !is_ready(&hub.processes[1]).await);
    let left: u32 = hub.sql(&format!("SELECT count(*) {connections}")).await.trim().parse().unwrap();
    assert!(left <= 8, "{left} connections");
    hub.sql(&set_standby("")).await;
    let active = hub.settled().await;
    assert!(hub.processes[active].stop().await.unwrap().success());
}

#[tokio::test]
async fn servers_that_are_silent_are_tried_only_until_the_one_that_takes_writes_is_known() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let servers = format!("{},127.0.0.1:{}", silent.local_addr().unwrap(), hub.postgres.port());
    hub.use_database(&format!("postgres://test@{servers}/postgres?connect_timeout=2"));
    hub.start().await;
    hub.processes[0].stop().await.unwrap();
    await_active(&hub.processes[1]).await;
    hub.processes[1].send("q", "m1").await;
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 2);
}

#[tokio::test]
async fn a_server_whose_transactions_are_serializable_unsettles_no_process() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    hub.sql("ALTER DATABASE postgres SET default_transaction_isolation = serializable").await;
    hub.start().await;
    eventually("the server has undone a statement", async || {
        hub.processes[0].send("q", "m").await;
        hub.postgres.log().matches("could not serialize").count() > 2
    })
    .await;
    hub.settled().await;
    assert!(hub.processes.iter().all(|process| !process.log().contains("serialize")));
}

#[tokio::test]
async fn settings_that_risk_commits_are_warned_of() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    hub.postgres.configure(&["fsync=off", "synchronous_commit=off", "wal_writer_delay=10s"]);
    hub.postgres.restart().await;
    hub.processes[0].start().await.unwrap();
    let process = &hub.processes[0];
    await_active(process).await;
    assert!(
        stuck(process).await.contains("fsync is off") && process.log().contains("synchronous_commit is off")
    );
    assert_eq!(process.metric("failover_unsafe_settings").await, 2.0);

    // The node's own commits are written before they are confirmed, whatever the server's default.
    process.send("q", "m1").await;
    hub.postgres.kill();
    hub.wipe(0).await;
    hub.postgres.restart().await;
    hub.sql("DELETE FROM onceq_hub.processes").await;
    hub.processes[1].start().await.unwrap();
    await_active(&hub.processes[1]).await;
    assert_bodies(&hub.processes[1].drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_password_is_never_shown_and_its_file_is_read_again_when_it_changes() {
    let Some(mut hub) = Hub::planned(SHORT_TIMEOUT).await else { return };
    // It may not make a schema, but has been given one.
    hub.sql("CREATE ROLE hub LOGIN PASSWORD 'first@s3cret'; CREATE SCHEMA onceq_hub AUTHORIZATION hub").await;
    let rules = "host all hub 127.0.0.1/32 scram-sha-256\nlocal all all trust\n";
    std::fs::write(hub.postgres.folder().join("data/pg_hba.conf"), rules).unwrap();
    hub.postgres.restart().await;
    let port = hub.postgres.port();
    let url = |password: &str| format!("postgres://hub:{password}@127.0.0.1:{port}/postgres");

    let wrong = hub.processes[1].set("failover.postgres", url("wrong-s3cret"));
    wrong.spawn().unwrap();
    assert_eq!(wrong.ended().await.unwrap().code(), Some(1));
    let mut shown = wrong.log() + &wrong.shell("onceq config show").await.ok();
    assert!(shown.contains("password authentication failed") && shown.contains("hub@127.0.0.1"), "{shown}");

    let file = hub.lab.path().join("url");
    std::fs::write(&file, url("first%40s3cret") + "\r\n").unwrap();
    hub.turn_off(0);
    hub.processes[0].set("failover.postgres_file", file.display()).start().await.unwrap();
    let process = &hub.processes[0];
    await_active(process).await;
    hub.sql("ALTER ROLE hub PASSWORD 'second-s3cret'; SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'hub'").await;
    eventually("it says why", async || stuck(process).await.contains("password authentication failed")).await;
    shown +=
        &(process.get("/v1/status").await.to_string() + &process.request("GET /metrics", &[], "").await.text);
    std::fs::write(&file, url("second-s3cret")).unwrap();
    await_active(process).await;
    shown += &(process.log() + &process.shell("onceq status").await.ok());
    shown += &process.cli(&["status", "--url", &url("s3cret")], b"").await.err;
    assert!(!shown.contains("s3cret"), "{shown}");
}

#[tokio::test]
async fn a_process_with_another_key_is_refused_and_a_node_with_another_name_is_another_node() {
    let Some(hub) = Hub::running(LONG_TIMEOUT).await else { return };
    hub.processes[0].send("q", "m1").await;
    let (mut stranger, mut other) = (hub.lab.node("hub"), hub.lab.node("hub-2.north"));
    stranger.set("failover.postgres", hub.postgres.url("postgres")).spawn().unwrap();
    assert_eq!(stranger.ended().await.unwrap().code(), Some(1));
    assert!(stranger.log().contains("copy of the key file"), "{}", stranger.log());

    other.set("failover.postgres", hub.postgres.url("postgres")).start().await.unwrap();
    await_active(&other).await;
    assert_eq!(other.get("/v1/queues").await["queues"], json!([]));
    assert!(is_ready(&hub.processes[0]).await);
}

#[tokio::test]
async fn it_works_through_pgbouncer_pooling_transactions() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    if !is_installed("pgbouncer") {
        return;
    }
    let pooler = onceq_rig::Pooler::start(&hub.postgres);
    hub.use_database(&pooler.url("transaction"));
    hub.start().await;
    hub.processes[0].batch("q", &numbered(1..=1000)).await;
    hub.processes[0].stop().await.unwrap();
    await_active(&hub.processes[1]).await;
    assert_bodies(&hub.processes[1].drain("q").await, &numbered(1..=1000));
}
