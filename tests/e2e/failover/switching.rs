//! Turning failover on and off, with a backlog in place.

use super::*;

async fn assert_refused(process: &mut Node, why: &str) {
    process.spawn().unwrap();
    assert_eq!(process.ended().await.unwrap().code(), Some(1));
    assert!(
        [why, "DROP SCHEMA \"onceq_hub\""].iter().all(|words| process.log().contains(words)),
        "{}",
        process.log()
    );
}

#[tokio::test]
async fn a_node_turns_it_on_and_off_and_on_again_with_its_backlog() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    let mut shop = hub.peer("shop");
    hub.turn_off(0);
    hub.turn_off(1);
    // The second has run once too, as a package's service does when it is installed.
    start([&mut hub.processes[1]]).await;
    hub.processes[1].stop().await.unwrap();
    start([&mut hub.processes[0], &mut shop]).await;
    let mut sent = 0;
    let mut send_more = async || {
        shop.batch("q@hub", &numbered(sent + 1..=sent + 1000)).await;
        shop.flush("q@hub").await;
        sent += 1000;
    };
    send_more().await;
    hub.processes[0].kill();

    (0..2).for_each(|nth| hub.turn_on(nth));
    hub.start().await;
    send_more().await;
    hub.processes[0].stop().await.unwrap();
    send_more().await;

    // What was answered is on its own disk too, even after a crash.
    hub.processes[1].kill();
    hub.turn_off(1);
    start([&mut hub.processes[1]]).await;
    send_more().await;
    hub.processes[1].stop().await.unwrap();

    hub.sql("DELETE FROM onceq_hub.processes").await;
    hub.turn_on(1);
    start([&mut hub.processes[1]]).await;
    await_active(&hub.processes[1]).await;
    start([&mut hub.processes[0]]).await;
    hub.settled().await;
    hub.processes[1].stop().await.unwrap();
    send_more().await;
    assert_bodies(&hub.processes[0].drain("q").await, &numbered(1..=5000));
    assert_eq!(shop.peer("hub").await["missing"], 0);
    assert!(hub.processes.iter().all(|process| !process.log().contains("restore")));
}

#[tokio::test]
async fn the_database_the_url_and_the_settings_of_the_manual_make_a_pair() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    let page = include_str!("../../../docs/scaling.md");
    let between = |start: &str, end: &str| page.split_once(start).unwrap().1.split_once(end).unwrap().0;
    hub.sql(between("```sql", "```")).await;
    // The first server is down, and this one has no certificate.
    let servers = format!("127.0.0.1:{},127.0.0.1:{}", onceq_rig::free_port().unwrap(), hub.postgres.port());
    let url = between("echo '", "?sslmode").replace("db-1,db-2", &servers);
    for process in &mut hub.processes {
        let file = process.home.join("manual.toml");
        std::fs::write(&file, between("```toml", "```")).unwrap();
        std::fs::write(process.home.join("postgres.url"), &url).unwrap();
        let variables = [
            ("CONFIG", file.display().to_string()),
            ("TOKEN", between("secret = \"", "\"").into()),
            ("NODE__DATA_DIR", process.data_dir.display().to_string()),
            ("NODE__KEY_FILE", hub.lab.path().join("node.key").display().to_string()),
            ("HTTP__LISTEN", process.http.to_string()),
            ("LINK__LISTEN", process.link.to_string()),
        ];
        process.environment.extend(variables.map(|(name, value)| (format!("ONCEQ_{name}"), value)));
        process.start().await.unwrap();
        process.shell("onceq health --or-standby").await.ok();
    }
    let both = format!("export ONCEQ_URL={},{}", hub.processes[0].http, hub.processes[1].http);
    hub.processes[0]
        .shell(&format!("{both}; onceq health --wait 1m; onceq send orders '2 apples'"))
        .await
        .ok();
    let active = usize::from(is_ready(&hub.processes[1]).await);
    hub.processes[active].stop().await.unwrap();
    assert_eq!(hub.processes[0].shell(&format!("{both}; onceq recv orders")).await.ok(), "2 apples\n");
}

#[tokio::test]
async fn a_store_with_messages_that_the_database_lacks_is_never_replaced() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    hub.turn_off(1);
    start([&mut hub.processes[1]]).await;
    hub.processes[1].send("q", "m1").await;
    hub.processes[1].stop().await.unwrap();

    // The empty one is started first, by mistake.
    start([&mut hub.processes[0]]).await;
    await_active(&hub.processes[0]).await;
    hub.turn_on(1);
    assert_refused(&mut hub.processes[1], "is not a copy").await;
    hub.processes[0].stop().await.unwrap();
    hub.sql("DROP SCHEMA onceq_hub CASCADE").await;
    start([&mut hub.processes[1]]).await;
    await_active(&hub.processes[1]).await;
    start([&mut hub.processes[0]]).await;
    hub.settled().await;

    // One goes on alone while the other goes on with the database.
    hub.processes[1].stop().await.unwrap();
    await_active(&hub.processes[0]).await;
    hub.turn_off(1);
    start([&mut hub.processes[1]]).await;
    hub.processes[1].send("q", "m2").await;
    hub.processes[1].stop().await.unwrap();
    hub.turn_on(1);
    assert_refused(&mut hub.processes[1], "with failover off").await;
    hub.turn_off(1);
    start([&mut hub.processes[1]]).await;
    assert_bodies(&hub.processes[1].drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_standby_that_is_behind_and_has_run_alone_costs_no_copy_of_what_it_lacks() {
    let Some(mut hub) = Hub::running(LONG_TIMEOUT).await else { return };
    hub.processes[0].send("q", "m1").await;
    hub.settled().await;
    hub.processes[1].stop().await.unwrap();
    hub.processes[0].send("q", "m2").await;
    hub.processes[0].stop().await.unwrap();
    hub.turn_off(1);
    start([&mut hub.processes[1]]).await;
    hub.processes[1].stop().await.unwrap();
    hub.turn_on(1);
    assert_refused(&mut hub.processes[1], "has commits that it lacks").await;

    // The database is lost as well, and the other machine comes back after all.
    hub.sql("DROP SCHEMA onceq_hub CASCADE").await;
    start([&mut hub.processes[1]]).await;
    await_active(&hub.processes[1]).await;
    start([&mut hub.processes[0]]).await;
    await_log(&hub.processes[0], "this is a restore").await;
    hub.processes[0].stop().await.unwrap();
    hub.turn_off(0);
    let rename = "cd data; mv store.redb.replaced-1 store.redb; mv store.redb.replaced-1-log store.redb-log";
    hub.processes[0].shell(rename).await.ok();
    start([&mut hub.processes[0]]).await;
    assert_bodies(&hub.processes[0].drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_store_that_has_only_settings_or_tickets_is_not_taken_for_an_unused_one() {
    let Some(mut hub) = Hub::running(LONG_TIMEOUT).await else { return };
    for command in ["onceq queue set q --max-attempts 3", "onceq peer invite shop --address 127.0.0.1"] {
        hub.wipe(1).await;
        hub.turn_off(1);
        start([&mut hub.processes[1]]).await;
        hub.processes[1].shell(command).await.ok();
        hub.processes[1].stop().await.unwrap();
        hub.turn_on(1);
        assert_refused(&mut hub.processes[1], "is not a copy").await;
    }
}

#[tokio::test]
async fn a_database_that_is_lost_is_filled_again_by_the_active_process_and_not_by_the_standby() {
    let Some(mut hub) = Hub::running("3s").await else { return };
    hub.processes[0].batch("q", &numbered(1..=10)).await;
    hub.wires[0].set_cut(true);
    hub.sql("DROP SCHEMA onceq_hub CASCADE").await;
    eventually("the standby waits", async || {
        stuck(&hub.processes[1]).await.contains("has nothing of this node")
    })
    .await;
    hub.wires[0].set_cut(false);
    eventually("it is filled again", async || {
        hub.sql("SELECT image_id IS NULL FROM onceq_hub.node").await == "f\n"
    })
    .await;
    assert_eq!(hub.settled().await, 0);
    hub.wipe(0).await;
    await_active(&hub.processes[1]).await;
    assert_bodies(&hub.processes[1].drain("q").await, &numbered(1..=10));
}

#[tokio::test]
async fn a_store_of_the_last_release_goes_through_the_database_whole() {
    let Some(mut hub) = Hub::planned(LONG_TIMEOUT).await else { return };
    let fixtures = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures");
    let mut alone = hub.lab.node("hub");
    for process in [&alone, &hub.processes[0]] {
        std::fs::create_dir_all(&process.data_dir).unwrap();
        for ending in ["", "-journal"] {
            let to = process.data_dir.join(format!("store.redb{ending}"));
            std::fs::copy(fixtures.join(format!("format-2.redb{ending}")), to).unwrap();
        }
    }
    start([&mut alone]).await;
    hub.start().await;
    hub.processes[0].stop().await.unwrap();
    await_active(&hub.processes[1]).await;
    let waiting = async |process: &Node| {
        let mut all = Vec::new();
        for address in each("address", process.get("/v1/queues").await["queues"].as_array().unwrap()) {
            let page = process.get(&format!("/v1/queues/{address}/messages?max=1000")).await;
            all.extend(
                page["messages"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|message| (message["id"].clone(), bytes_of(message))),
            );
        }
        all
    };
    let expected = waiting(&alone).await;
    assert!(!expected.is_empty() && waiting(&hub.processes[1]).await == expected);
}
