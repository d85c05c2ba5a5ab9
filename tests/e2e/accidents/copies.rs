//! Stores that are wiped, restored or cloned.

use super::*;

#[tokio::test]
async fn a_wiped_sender_has_none_of_its_new_messages_taken_for_duplicates() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    deliver(&a, "q@b", 1..=50).await;
    go_back(&mut a, None).await;
    deliver(&a, "q@b", 51..=60).await;
    assert_bodies(&b.drain("q").await, &numbered(1..=60));
    eventually("the old barrier has shrunk", async || b.metric("barrier_entries").await == 2.0).await;
    assert_eq!((&a.peer("b").await["missing"], &b.peer("a").await["missing"]), (&json!(0), &json!(0)));
}

#[tokio::test]
async fn a_restored_sender_repeats_none_of_the_old_and_delivers_all_of_the_new() {
    let lab = Lab::new();
    let (mut a, b, relay) = lab.pair().await;
    relay.cut();
    a.batch("q@b", &numbered(1..=50)).await;
    let backup = back_up(&mut a).await;
    relay.mend();
    start([&mut a]).await;
    deliver(&a, "q@b", 51..=100).await;
    let mut got = b.drain("q").await;
    relay.cut();
    go_back(&mut a, Some(&backup)).await;
    a.batch("q@b", &numbered(101..=180)).await;
    relay.mend();
    a.flush("q@b").await;
    got.extend(b.drain("q").await);
    assert_bodies(&got, &numbered(1..=180));
    assert_eq!(a.queue("q@b").await["dead"], 0);
}

#[tokio::test]
async fn a_backup_older_than_the_peer_remembers_is_in_doubt_and_new_messages_flow() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let old = a.batch("q@b", &numbered(1..=5)).await;
    let backup = back_up(&mut a).await;
    start([&mut a, b.set("link.remember", "1s")]).await;
    a.flush("q@b").await;
    b.drain("q").await;
    eventually("the context is forgotten", async || b.metric("barrier_entries").await == 0.0).await;
    go_back(&mut a, Some(&backup)).await;
    deliver(&a, "q@b", 6..=7).await;
    assert_bodies(&b.drain("q").await, &numbered(6..=7));
    assert_eq!(a.get(&format!("/v1/messages/{}", old[4])).await["reason"], "in_doubt");
    assert_eq!(a.queue("q@b").await["dead"], 5);
}

#[tokio::test]
async fn a_wiped_receiver_is_found_out_with_no_new_message_even_across_finished_contexts() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.pair().await;
    let consumed = deliver(&a, "q@b", 1..=30).await;
    b.drain("q").await;
    assert_eq!(a.state(&consumed[29], "consumed").await, "consumed");
    crash(&mut a).await;
    let lost = deliver(&a, "q@b", 31..=40).await;
    deliver(&a, "other@b", 1..=2).await;
    go_back(&mut b, None).await;
    a.await_peer("b", "missing", 42).await;
    b.await_peer("a", "missing", 42).await;
    assert_eq!(
        [a.state(&consumed[0], "consumed").await, a.state(&lost[0], "consumed").await],
        ["consumed", "lost"]
    );
    deliver(&a, "q@b", 41..=45).await;
    crash(&mut b).await;
    assert_bodies(&b.drain("q").await, &numbered(41..=45));
    assert_eq!(b.peer("a").await["missing"], 42);
}

#[tokio::test]
async fn a_restored_receiver_reports_just_what_came_after_its_backup() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let kept = deliver(&a, "q@b", 1..=10).await;
    let backup = back_up(&mut b).await;
    start([&mut b]).await;
    let lost = deliver(&a, "q@b", 11..=35).await;
    go_back(&mut b, Some(&backup)).await;
    deliver(&a, "q@b", 36..=40).await;
    assert_bodies(&b.drain("q").await, &[numbered(1..=10), numbered(36..=40)].concat());
    assert_eq!(
        [a.state(&kept[9], "consumed").await, a.state(&lost[0], "consumed").await],
        ["consumed", "lost"]
    );
    assert_eq!((&a.peer("b").await["missing"], &b.peer("a").await["missing"]), (&json!(25), &json!(25)));
}

#[tokio::test]
async fn two_copies_of_one_directory_lose_and_repeat_nothing_and_show_as_cloned() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    a.batch("q@b", &numbered(1..=100)).await;
    let store = back_up(&mut a).await;
    let mut twin = lab.node("a");
    fs::copy(a.home.join("node.key"), twin.home.join("node.key")).unwrap();
    twin.key = a.key.clone();
    let _twin_relay = twin.dial(&mut b).unwrap();
    start([&mut b, &mut a]).await;
    a.await_peer("b", "state", "up").await;
    go_back(&mut twin, Some(&store)).await;
    b.await_peer("a", "cloned", true).await;

    let (own, twins, _) = tokio::join!(
        deliver(&a, "q@b", 101..=200),
        deliver(&twin, "q@b", 201..=300),
        deliver(&b, "back@a", 1..=100)
    );
    let mut got = b.drain("q").await;
    got.sort_by_key(|message| text(&message["body"])[1..].parse::<u64>().unwrap() > 200);
    assert_bodies(&got, &numbered(1..=300));
    assert_bodies(&[a.drain("back").await, twin.drain("back").await].concat(), &numbered(1..=100));
    assert_eq!(
        [a.state(&own[99], "consumed").await, twin.state(&twins[99], "consumed").await],
        ["consumed"; 2]
    );
    assert_eq!((b.metric("peer_cloned").await, b.metric("peer_missing").await), (1.0, 0.0));
    twin.stop().await.unwrap();
    b.await_peer("a", "cloned", false).await;
}

#[tokio::test]
async fn a_lease_that_a_restored_store_never_gave_is_stale() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.send("q", "acked before the backup").await;
    let acked = a.drain("q").await;
    a.send("grouped?group=g", "m1").await;
    a.send("grouped?group=g", "m2").await;
    let backup = back_up(&mut a).await;
    start([&mut a]).await;
    a.send("q", "order-1").await;
    let held = a.receive("q", "").await;
    let waiting = a.drain("grouped").await;
    go_back(&mut a, Some(&backup)).await;
    a.send("q", "order-2").await;
    a.drain("q").await;
    let answer = a.settle("q", "ack", &held, json!({ "send": [{ "to": "invoices", "body": "1" }] })).await;
    assert_eq!(answer["stale"], json!(each("lease", &held)));
    assert_eq!(a.ack("grouped", &waiting).await["stale"], json!(each("lease", &waiting)));
    assert_eq!(a.ack("q", &acked).await["done"], 1);
    assert_bodies(&a.drain("grouped").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_lost_message_can_be_sent_again_under_its_key_or_its_number_but_only_once() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let send = async |nth: u64| match nth {
        1 | 3 => a
            .request(
                "POST /v1/queues/q@b/messages",
                &[("Idempotency-Key", &nth.to_string())],
                format!("m{nth}"),
            )
            .await
            .ok(),
        _ => a.send(&format!("q@b?producer=p&seq={nth}"), format!("m{nth}")).await,
    };
    for nth in 1..=2 {
        let sent = send(nth).await;
        a.flush("q@b").await;
        b.drain("q").await;
        assert_eq!(a.state(text(&sent["id"]), "consumed").await, "consumed");
    }
    send(3).await;
    let last = send(4).await;
    a.flush("q@b").await;
    go_back(&mut b, None).await;
    assert_eq!(a.state(text(&last["id"]), "consumed").await, "lost");
    for are_new in [[false, false, true, true], [false; 4]] {
        for (nth, is_new) in (1..).zip(are_new) {
            assert_eq!(send(nth).await["duplicate"], !is_new, "m{nth}");
        }
    }
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(3..=4));
}

#[tokio::test]
async fn a_key_follows_its_message_through_a_redrive_and_is_free_once_that_is_lost() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let send = async |query: &str| {
        a.request(&format!("POST /v1/queues/q@b/messages?{query}"), &[("Idempotency-Key", "k")], "m1")
            .await
            .ok()
    };
    assert_eq!(send("ttl=1ms&until=delivered").await["state"], "expired");
    a.request("POST /v1/queues/q@b/dead/redrive", &[], "").await.ok();
    start([&mut b]).await;
    let repeat = send("until=delivered&wait=90s").await;
    assert_eq!((&repeat["duplicate"], &repeat["state"]), (&json!(true), &json!("delivered")));
    go_back(&mut b, None).await;
    assert_eq!(a.state(text(&repeat["id"]), "consumed").await, "lost");
    assert_eq!(send("until=delivered&wait=90s").await["duplicate"], false);
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn ttl_frees_all_but_one_credit_after_a_restart_and_nothing_after_a_restore() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shim = Shim::install(&mut a);
    start([a.set("queue_defaults.ttl", "1h")]).await;
    let ids = a.batch("q@b", &numbered(1..=50_000)).await;
    let (backup, config) =
        (lab.path().join("backup").display().to_string(), a.config_path().display().to_string());
    a.cli(&["store", "backup", &backup], b"").await.ok();
    a.kill();
    shim.on("clock", 7200);
    start([&mut a]).await;
    eventually("the rest has expired", async || a.queue("q@b").await["dead"] == 50_000 - 32_768).await;
    let state = async |a: &Node, id: &str| a.get(&format!("/v1/messages/{id}")).await["state"].take();
    assert_eq!([state(&a, &ids[32_767]).await, state(&a, &ids[32_768]).await], ["queued", "expired"]);

    a.kill();
    a.cli(&["store", "restore", &backup, "--config", &config, "--yes"], b"").await.ok();
    start([&mut a]).await;
    let marker = a.send("here?ttl=1ms", "expires after all the others").await;
    assert_eq!(a.state(text(&marker["id"]), "consumed").await, "expired");
    assert_eq!(a.queue("q@b").await["depth"], 50_000);
    start([&mut b]).await;
    a.flush("q@b").await;
    assert_eq!(state(&a, &ids[49_999]).await, "expired");
}
