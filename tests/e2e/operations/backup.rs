//! Backups of a running node.

use std::{cell::Cell, fs};

use super::*;

#[tokio::test]
async fn a_backup_taken_under_load_is_of_one_moment_and_its_restore_repeats_nothing() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    a.batch("ballast", &vec!["x".repeat(2000); 10_000]).await;
    let (sent, is_done) = (Cell::new(0), Cell::new(false));
    // Each commit moves one number from `in` to both `out` and the peer, so any other state is torn.
    let load = async {
        while !is_done.get() {
            let body = format!("m{}", sent.get() + 1);
            a.send("in", body.clone()).await;
            let send = json!({ "send": [{ "to": "out", "body": body }, { "to": "q@b", "body": body }] });
            a.settle("in", "ack", &a.receive("in", "").await, send).await;
            sent.set(sent.get() + 1);
        }
    };
    let back_up = async {
        eventually("there is load", async || sent.get() > 20).await;
        let before = sent.get();
        a.shell("onceq store backup file; onceq store backup - > piped").await.ok();
        let after = sent.get();
        eventually("the load has gone on", async || sent.get() > after + 20).await;
        is_done.set(true);
        before..=after + 1
    };
    let ((), during) = tokio::join!(load, back_up);
    a.flush("q@b").await;

    a.shell("onceq store restore file --yes").await.failed(1, "in use");
    a.stop().await.unwrap();
    a.shell("onceq store restore file").await.failed(2, "--yes");
    a.shell("onceq store restore - --data-dir fresh < piped; onceq store check --data-dir fresh").await.ok();
    a.shell("onceq store restore file --yes; onceq store check; test -f data/store.redb.replaced-1-log")
        .await
        .ok();
    start([&mut a]).await;
    let out = a.drain("out").await;
    assert!(during.contains(&(out.len() as u64)), "{} is not in {during:?}", out.len());
    assert_bodies(&out, &numbered(1..=out.len() as u64));
    assert_eq!(a.queue("ballast").await["depth"], 10_000);
    a.batch("q@b", &numbered(sent.get() + 1..=sent.get() + 5)).await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=sent.get() + 5));
}

#[tokio::test]
async fn a_backup_that_is_not_whole_is_refused_and_the_store_is_left_alone() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.send("q", "marker").await;
    a.shell("onceq store backup good").await.ok();
    a.stop().await.unwrap();
    a.shell("onceq store backup good").await.failed(1, "cannot reach");
    let (good, store) =
        (fs::read(a.home.join("good")).unwrap(), fs::read(a.data_dir.join("store.redb")).unwrap());
    let mut flipped = good.clone();
    flipped[good.windows(6).position(|bytes| bytes == b"marker").unwrap()] ^= 1;
    for (bad, why) in [
        (&good[..good.len() - 1], "cut short"),
        (&good[..100], "cut short"),
        (&flipped, "checksum"),
        (&store, "not a backup"),
        (&[], "not a backup"),
    ] {
        a.cli(&["store", "restore", "-", "--yes"], bad).await.failed(1, why);
    }
    assert!(fs::read(a.data_dir.join("store.redb")).unwrap() == store);
    assert!(!a.data_dir.join("store.redb.new").exists());
}

#[tokio::test]
async fn a_backup_that_is_read_slowly_has_its_messages_though_they_have_since_been_consumed() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let bodies: Vec<_> = (0..15_000).map(|nth| format!("{nth:<2000}")).collect();
    a.batch("q", &bodies).await;
    let slowly = a.shell(
        "onceq store backup - | (head -c 1; touch begun; until [ -e go ]; do sleep 0.05; done; cat) > file",
    );
    let churn = async {
        eventually("it has begun", async || a.home.join("begun").exists()).await;
        for _ in 0..3 {
            a.drain("q").await;
            a.batch("q", &vec!["x".repeat(2000); 15_000]).await;
        }
        fs::write(a.home.join("go"), "").unwrap();
    };
    tokio::join!(slowly, churn).0.ok();
    a.stop().await.unwrap();
    a.shell("onceq store restore file --yes").await.ok();
    start([&mut a]).await;
    assert_bodies(&a.drain("q").await, &bodies);
}
