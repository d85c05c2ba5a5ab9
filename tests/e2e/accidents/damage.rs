//! Stores that are damaged, and the commands that look after them.

use super::*;

/// Changes every copy of `marker` in the store of a stopped node. Old pages may hold stale ones.
fn spoil(node: &Node, marker: &[u8], change: impl Fn(&mut [u8], usize)) {
    let (mut files, mut count) = (read_store(node), 0);
    for bytes in &mut files {
        let places: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(marker)).collect();
        count += places.len();
        places.into_iter().for_each(|at| change(bytes, at));
    }
    assert!(count > 0);
    write_store(node, &files);
}

fn flip(bytes: &mut [u8], at: usize) {
    bytes[at + 2] ^= 4;
}

async fn findings(node: &Node, verb: &str) -> (i32, Value) {
    let ran = node.cli(&["store", verb, "--json"], b"").await;
    (ran.status, serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:?}")))
}

#[tokio::test]
async fn a_flipped_bit_in_a_body_makes_one_dead_letter_on_either_node() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let ids = a
        .batch("q@b", &["m1", "rots at the sender", "m2", "rots at the receiver", "m3"].map(String::from))
        .await;
    a.kill();
    spoil(&a, b"rots at the sender", flip);
    let (status, found) = findings(&a, "check").await;
    assert_eq!((status, &found["corrupt_messages"], &found["problems"]), (1, &json!(1), &json!([])));
    start([&mut a, &mut b]).await;
    a.flush("q@b").await;
    b.stop().await.unwrap();
    spoil(&b, b"rots at the receiver", flip);
    start([&mut b]).await;
    assert_bodies(&b.drain("q").await, &numbered(1..=3));
    for id in [&ids[1], &ids[3]] {
        let receipt = a.get(&format!("/v1/messages/{id}?until=consumed")).await;
        assert_eq!((&receipt["state"], &receipt["reason"]), (&json!("dead"), &json!("corrupt")));
    }
    assert_eq!((&a.queue("q@b").await["dead"], &b.queue("q").await["dead"]), (&json!(1), &json!(1)));
}

#[tokio::test]
async fn a_corrupt_message_can_be_sent_again_under_its_key() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let send = async || {
        a.request("POST /v1/queues/q@b/messages", &[("Idempotency-Key", "k")], "will rot").await.ok()
    };
    let first = send().await;
    a.flush("q@b").await;
    b.stop().await.unwrap();
    spoil(&b, b"will rot", flip);
    start([&mut b]).await;
    assert_eq!(b.drain("q").await.len(), 0);
    assert_eq!(a.state(text(&first["id"]), "consumed").await, "dead");
    assert_eq!([&send().await["duplicate"], &send().await["duplicate"]], [false, true]);
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &["will rot".into()]);
}

#[tokio::test]
async fn dead_letters_that_share_their_bytes_with_a_queue_outlast_it_through_a_salvage() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.batch("q", &numbered(1..=100)).await;
    a.send("other?producer=tillseven&seq=1", "x").await;
    a.settle("q", "nack", &a.receive("q", "max=90").await, json!({ "dead": true })).await;
    a.stop().await.unwrap();
    spoil(&a, b"tillseven\0", flip);
    assert_ne!(findings(&a, "salvage").await.1["problems"], json!([]));
    start([&mut a]).await;
    assert_bodies(&a.drain("q").await, &numbered(91..=100));
    a.request("POST /v1/queues/q/dead/redrive", &[], "").await.ok();
    assert_bodies(&a.drain("q").await, &numbered(1..=90));
}

#[tokio::test]
async fn a_store_that_cannot_be_trusted_is_refused_by_name_and_left_untouched() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.batch("q", &numbered(1..=20_000)).await;
    let [stopped, _] = back_up(&mut a).await;
    start([&mut a]).await;
    a.kill();
    let crashed = fs::read(store_of(&a)).unwrap();
    {
        let db = redb::Database::open(store_of(&a)).unwrap();
        let write = db.begin_write().unwrap();
        write
            .open_table(redb::TableDefinition::<&[u8], u64>::new("format"))
            .unwrap()
            .insert(&b"onceq"[..], 99)
            .unwrap();
        write.commit().unwrap();
    }
    let newer = fs::read(store_of(&a)).unwrap();
    let mut zeroed_but_the_header = crashed.clone();
    zeroed_but_the_header[4096..].fill(0);
    for (store, why) in [
        (&newer[..], "format 99"),
        (&[], "empty"),
        (&vec![0; crashed.len()], "does not begin as a store"),
        (&zeroed_but_the_header, "damaged"),
        (&crashed[..10], "damaged"),
        (&crashed[..2 * 4096], "truncated"),
        (&stopped[..stopped.len() - 4096], "truncated"),
    ] {
        fs::write(store_of(&a), store).unwrap();
        for words in [&["serve"][..], &["store", "check"], &["store", "compact"]] {
            let ran = a.cli(words, b"").await;
            assert!(
                format!("{}{}", ran.out, ran.err).contains(why) && !ran.err.contains("panicked"),
                "{why}: {ran:?}"
            );
            ran.failed(1, "store.redb");
        }
        assert!(fs::read(store_of(&a)).unwrap() == store, "a store that is {why} was changed");
    }
}

#[tokio::test]
async fn salvage_saves_what_can_be_read_and_the_senders_learn_of_the_rest() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.pair().await;
    let keyed = async |b: &Node| {
        b.request("POST /v1/queues/keyed/messages", &[("Idempotency-Key", "k")], "").await.ok()
    };
    keyed(&b).await;
    let mut ids = deliver(&a, "q@b", 1..=3).await;
    b.receive("q", "lease=1h").await;
    // A run's record lists the sizes of its messages, and these are the only ones of 200 bytes.
    let (odd, sizes) = (vec!["x".repeat(189); 4], b"\x18\xc8\x18\xc8\x18\xc8\x18\xc8");
    ids.extend(a.batch("q@b", &odd).await);
    a.flush("q@b").await;
    deliver(&a, "q@b", 4..=5).await;
    b.stop().await.unwrap();
    ids.extend(a.batch("q@b", &odd).await);
    a.batch("q@b", &numbered(6..=7)).await;
    a.stop().await.unwrap();

    for (node, saved) in [(&a, 2), (&b, 6)] {
        spoil(node, sizes, flip);
        let damaged = fs::read(store_of(node)).unwrap();
        assert_eq!(findings(node, "check").await.0, 1);
        let (status, found) = findings(node, "salvage").await;
        assert!(
            status == 0 && found["messages"] == saved && found["problems"].to_string().contains("runs"),
            "{found}"
        );
        assert!(fs::read(node.data_dir.join("store.redb.damaged-1")).unwrap() == damaged);
        assert_eq!(findings(node, "check").await.0, 0);
    }
    start([&mut a, &mut b]).await;
    deliver(&a, "q@b", 8..=8).await;
    assert_bodies(&b.drain("q").await, &numbered(1..=8));
    for (id, state) in [(&ids[0], "consumed"), (&ids[3], "lost"), (&ids[7], "dead")] {
        assert_eq!(a.state(id, "consumed").await, state);
    }
    assert_eq!(b.peer("a").await["missing"], 4);
    assert_eq!(keyed(&b).await["duplicate"], true);
}

#[tokio::test]
async fn whichever_page_is_lost_salvage_refuses_or_gives_a_store_that_repeats_nothing() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.pair().await;
    for from in (0..20).map(|round| 100 * round) {
        deliver(&a, "q@b", from + 1..=from + 100).await;
    }
    a.kill();
    b.batch("back@a", &numbered(1..=10)).await;
    b.receive("q", "max=5&lease=1ms").await;
    b.stop().await.unwrap();
    b.cli(&["store", "compact"], b"").await.ok();
    let [whole, log] = read_store(&b);
    let mut salvaged = 0;
    for page in (0..whole.len()).step_by(4096).filter(|page| whole[*page] != 0) {
        let mut store = whole.clone();
        store[page..page + 4096].fill(0);
        write_store(&b, &[store.clone(), log.clone()]);
        let ran = b.cli(&["store", "salvage"], b"").await;
        if ran.status != 0 {
            ran.failed(1, "nothing in it can be read");
            assert!(fs::read(store_of(&b)).unwrap() == store);
            continue;
        }
        start([&mut b]).await;
        let numbers: Vec<u64> =
            each("body", &b.drain("q").await).iter().map(|body| body[1..].parse().unwrap()).collect();
        assert!(numbers.is_sorted_by(|earlier, later| earlier < later), "page {page}");
        assert_eq!(b.send("q", "new").await["state"], "delivered");
        b.kill();
        salvaged += usize::from(numbers.len() >= 1500);
    }
    assert!(salvaged >= 10, "{salvaged}");
}

#[tokio::test]
async fn compact_gives_the_disk_back_and_keeps_everything() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.batch("gone", &vec!["x".repeat(1000); 20_000]).await;
    let first = a.request("POST /v1/queues/q/messages", &[("Idempotency-Key", "k")], "m1").await.ok();
    a.drain("gone").await;
    a.cli(&["store", "compact"], b"").await.failed(1, "in use");
    a.kill();
    let ran = a.cli(&["store", "compact", "--json"], b"").await;
    assert!(ran.err.contains("Copying"), "{ran:?}");
    let sizes: Value = serde_json::from_str(&ran.ok()).unwrap();
    assert!(
        sizes["bytes_before"].as_u64() > Some(10 << 20) && sizes["bytes_after"].as_u64() < Some(1 << 20),
        "{sizes}"
    );
    start([&mut a]).await;
    assert_eq!(
        a.request("POST /v1/queues/q/messages", &[("Idempotency-Key", "k")], "m1").await.ok()["id"],
        first["id"]
    );
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
    lab.node("empty").cli(&["store", "check"], b"").await.failed(1, "there is no store");
}

#[tokio::test]
async fn a_store_whose_commit_log_is_lost_is_refused_until_that_is_back_or_it_is_salvaged() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let keyed = async |a: &Node| {
        a.request("POST /v1/queues/q/messages", &[("Idempotency-Key", "k")], "m1").await.ok()
    };
    keyed(&a).await;
    crash(&mut a).await;
    a.send("q", "m2").await;
    a.kill();
    let crashed = read_store(&a);
    fs::remove_file(log_of(&a)).unwrap();
    a.cli(&["serve"], b"").await.failed(1, "its commit log");
    assert!(fs::read(store_of(&a)).unwrap() == crashed[0]);

    let (status, found) = findings(&a, "salvage").await;
    assert!(status == 0 && found["problems"].to_string().contains("commit log"), "{found}");
    start([&mut a]).await;
    assert_eq!(keyed(&a).await["duplicate"], true);
    assert_eq!((a.drain("q").await.len(), a.queue("q").await["dead"].as_u64()), (0, Some(1)));

    // Another log has other messages in the same places.
    a.kill();
    fs::write(store_of(&a), &crashed[0]).unwrap();
    a.cli(&["store", "salvage"], b"").await.failed(1, "another store's");
    go_back(&mut a, Some(&crashed)).await;
    assert_bodies(&a.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_flipped_bit_that_chooses_redbs_earlier_commit_stops_the_node_and_salvage_loses_nothing() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.send("q", "m1").await;
    crash(&mut a).await;
    a.send("q", "m2").await;
    a.kill();
    let mut files = read_store(&a);
    files[0][9] ^= 1;
    write_store(&a, &files);
    a.cli(&["serve"], b"").await.failed(1, "damaged");
    assert_eq!(findings(&a, "salvage").await.1["problems"], json!([]));
    start([&mut a]).await;
    assert_bodies(&a.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_crash_between_the_two_renames_of_a_new_store_is_finished_by_the_next_start() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.send("q", "m1").await;
    let [_, other_log] = back_up(&mut a).await;
    a.cli(&["store", "compact"], b"").await.ok();
    fs::rename(log_of(&a), a.data_dir.join("store.redb.new-log")).unwrap();
    fs::write(log_of(&a), &other_log).unwrap();
    start([&mut a]).await;
    assert_bodies(&a.drain("q").await, &numbered(1..=1));

    // Half of a store that was never finished does not take the place of a log that is in use.
    a.kill();
    fs::write(a.data_dir.join("store.redb.new-log"), other_log).unwrap();
    start([&mut a]).await;

    // With redb's file moved away, the messages that go with it are not written over.
    let [_, log] = back_up(&mut a).await;
    fs::remove_file(store_of(&a)).unwrap();
    start([&mut a]).await;
    assert!(fs::read(a.data_dir.join("store.redb.orphaned-1-log")).unwrap() == log);
}

#[tokio::test]
async fn the_scrub_tells_a_sender_of_a_damaged_message_that_nobody_has_asked_for() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let ids = a.batch("q@b", &["m1", "will rot", "m2"].map(String::from)).await;
    a.flush("q@b").await;
    b.stop().await.unwrap();
    spoil(&b, b"will rot", flip);
    start([&mut b]).await;
    let receipt = a.get(&format!("/v1/messages/{}?until=consumed&wait=80s", ids[1])).await;
    assert_eq!((&receipt["state"], &receipt["reason"]), (&json!("dead"), &json!("corrupt")));
    assert_eq!(b.metric("scrub_corrupt_total").await, 1.0);
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn damaged_keys_stop_the_node_before_a_repeat_gets_through_and_salvage_keeps_the_others() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let line = "POST /v1/queues/q/batch";
    let batch = |name: &str| json!({ "messages": (0..50).map(|nth| json!({ "body": "", "key": format!("{name}-{nth}") })).collect::<Vec<_>>() });
    for name in ["rots", "lasts"] {
        a.call(line, batch(name)).await.ok();
    }
    a.drain("q").await;
    a.stop().await.unwrap();
    spoil(&a, b"rots-7", flip);
    start([&mut a]).await;
    assert!(
        request(&a.url(), line, &[], batch("rots").to_string())
            .await
            .is_none_or(|answer| answer.status == 503)
    );
    assert!(
        a.ended().await.unwrap().code() == Some(1) && a.log().contains("it is damaged: some keys"),
        "{}",
        a.log()
    );
    assert_eq!(findings(&a, "check").await.0, 1);
    assert!(findings(&a, "salvage").await.1["problems"].to_string().contains("key_blocks"));
    assert_eq!(findings(&a, "check").await.0, 0);
    start([&mut a]).await;
    assert_eq!(a.call(line, batch("lasts")).await.ok()["messages"][7]["duplicate"], true);
}
