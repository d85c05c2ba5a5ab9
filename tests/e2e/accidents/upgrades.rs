//! Stores and backups of earlier formats.

use super::*;

/// `tests/fixtures/README.md` says what is in it.
#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    fs::create_dir(&a.data_dir).unwrap();
    fs::write(store_of(&a), include_bytes!("../../fixtures/format-1.redb")).unwrap();
    start([&mut a]).await;
    let counts = |queue: Value| ["depth", "dead"].map(|field| queue[field].as_u64().unwrap());
    assert_eq!(
        [a.queue("local").await, a.queue("in").await, a.queue("out@b").await].map(counts),
        [[3, 1], [2, 0], [3, 0]]
    );
    let repeat = a.request("POST /v1/queues/local/messages", &[("Idempotency-Key", "k")], "acked").await.ok();
    assert_eq!((&repeat["duplicate"], &repeat["state"]), (&json!(true), &json!("consumed")));
    assert_eq!(a.send("out@b?producer=p&seq=3", "m3").await["duplicate"], true);

    let local = a.drain("local").await;
    assert!(local.iter().map(bytes_of).eq([b"returned".into(), b"\xff\x00".into(), vec![b'x'; 70_000]]));
    assert_eq!((&local[0]["attempt"], &local[1]["headers"]), (&json!(2), &json!({ "h": "v" })));
    assert_eq!(each("from", &a.drain("in").await), ["b", "b"]);
    start([&mut b]).await;
    a.flush("out@b").await;
    assert_bodies(&b.drain("out").await, &numbered(1..=3));
}

#[tokio::test]
async fn a_store_of_format_2_opens_whole() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    fs::create_dir(&a.data_dir).unwrap();
    fs::write(store_of(&a), include_bytes!("../../fixtures/format-2.redb")).unwrap();
    fs::write(a.data_dir.join("store.redb-journal"), include_bytes!("../../fixtures/format-2.redb-journal"))
        .unwrap();
    start([&mut a]).await;
    let again: Vec<_> =
        (1..=330).map(|nth| json!({ "body": format!("m{nth}"), "key": format!("k{nth}") })).collect();
    let sent = a.call("POST /v1/queues/q/batch", json!({ "messages": again })).await.ok();
    let messages = a.drain("q").await;
    assert_bodies(&messages, &numbered(1..=330));
    assert_eq!(each("id", sent["messages"].as_array().unwrap()), each("id", &messages));
    assert_eq!(a.peer("b").await["max_rate"], 250_000);
}

#[tokio::test]
async fn a_backup_of_format_2_restores_whole() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    a.cli(&["store", "restore", "-"], include_bytes!("../../fixtures/format-2.backup")).await.ok();
    start([&mut a]).await;
    // Its bodies are still in redb when it is backed up and restored again.
    a.shell("onceq store backup again").await.ok();
    a.stop().await.unwrap();
    a.shell("onceq store restore again --yes; onceq store compact; onceq store check").await.ok();
    start([&mut a]).await;
    assert_bodies(&a.drain("q").await, &numbered(1..=330));
}

#[tokio::test]
async fn a_damaged_body_in_a_store_of_an_earlier_format_costs_only_itself() {
    let lab = Lab::new();
    let (mut a, mut store) = (lab.node("a"), include_bytes!("../../fixtures/format-1.redb").to_vec());
    let long = store.windows(5000).position(|bytes| bytes == [b'x'; 5000]).unwrap();
    store[long + 100] ^= 1;
    fs::create_dir(&a.data_dir).unwrap();
    fs::write(store_of(&a), store).unwrap();
    start([&mut a]).await;
    crash(&mut a).await;
    assert_eq!((a.drain("local").await.len(), a.queue("local").await["dead"].as_u64()), (2, Some(2)));
}

#[tokio::test]
async fn a_store_of_an_earlier_format_that_is_put_back_opens_and_spares_the_later_commit_log() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.send("q", "m1").await;
    let [_, log] = back_up(&mut a).await;
    fs::write(store_of(&a), include_bytes!("../../fixtures/format-1.redb")).unwrap();
    start([&mut a]).await;
    assert_eq!(a.queue("local").await["depth"], 3);
    assert!(fs::read(a.data_dir.join("store.redb.orphaned-1-log")).unwrap() == log);
}
