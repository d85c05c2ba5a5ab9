//! Disks that fail or hang, clocks that are wrong, and machines that sleep.

use super::*;

#[tokio::test]
async fn a_failed_sync_is_no_success_and_ends_the_process() {
    // A large one is synced on another thread.
    for body in ["m2".to_owned(), "x".repeat(1 << 20)] {
        let lab = Lab::new();
        let mut a = lab.node("a");
        let shim = Shim::install(&mut a);
        start([&mut a]).await;
        a.send("q", "m1").await;
        shim.on("sync_fails", "");
        let send = async |url: String| {
            request(&url, "POST /v1/queues/q/messages", &[("Idempotency-Key", "k")], body.clone()).await
        };
        assert!(send(a.url()).await.is_none_or(|answer| answer.status == 503));
        assert_eq!(a.ended().await.unwrap().code(), Some(1));
        assert!(a.log().contains("store.redb has failed"), "{}", a.log());
        shim.off("sync_fails");
        start([&mut a]).await;
        send(a.url()).await.unwrap().ok();
        assert_bodies(&a.drain("q").await, &["m1".into(), body.clone()]);
    }
}

#[tokio::test]
async fn a_peer_whose_store_hangs_shows_as_stalled_and_is_not_ready() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shim = Shim::install(&mut b);
    start([&mut b, &mut a]).await;
    deliver(&a, "q@b", 1..=1).await;
    shim.on("sync_hangs", "");
    let sent = a.send("q@b", "m2").await;
    a.await_peer("b", "state", "stalled").await;
    eventually("it is not ready", async || b.request("GET /readyz", &[], "").await.status == 503).await;
    assert_eq!((a.metric("peer_up").await, b.metric("ready").await), (0.0, 0.0));
    assert_eq!(a.get(&format!("/v1/messages/{}", text(&sent["id"]))).await["state"], "queued");
    // From here it cannot be told from a peer whose streams a revert has put out of step.
    eventually("its link is made anew", async || a.log().matches("link up").count() == 2).await;
    a.await_peer("b", "state", "stalled").await;
    shim.off("sync_hangs");
    a.await_peer("b", "state", "up").await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn clocks_that_step_a_day_or_start_in_1970_lose_and_repeat_nothing() {
    const DAY: i64 = 86_400;
    let to_1970 = 60 - std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shims = [Shim::install(&mut a), Shim::install(&mut b)];
    shims[0].on("clock", to_1970);
    start([&mut b, &mut a]).await;
    let keyed = async |a: &Node, key: u64| {
        let sent = a
            .request(
                "POST /v1/queues/q@b/messages",
                &[("Idempotency-Key", &key.to_string())],
                format!("m{key}"),
            )
            .await;
        sent.ok()["duplicate"] == true
    };
    let (mut got, mut count) = (Vec::new(), 0);
    for (at_a, at_b) in [(0, 0), (DAY + 60, -DAY), (-DAY, DAY + 60), (to_1970, to_1970), (2 * DAY, 0)] {
        for restart in [false, true] {
            count += 1;
            assert!(!keyed(&a, count).await);
            a.flush("q@b").await;
            let held = b.receive("q", "lease=1h").await;
            shims[0].on("clock", at_a);
            shims[1].on("clock", at_b);
            if restart {
                crash(&mut a).await;
                crash(&mut b).await;
            } else {
                assert_eq!(b.receive("q", "").await.len(), 0, "a step of the clock ended a lease");
            }
            assert!(keyed(&a, count).await && keyed(&a, 1).await);
            assert_eq!(b.ack("q", &held).await["done"], 1);
            got.extend(held);
        }
    }
    got.extend(b.drain("q").await);
    assert_bodies(&got, &numbered(1..=count));
    assert!(text(&got[0]["sent_at"]).starts_with("1970-"));
}

#[tokio::test]
async fn time_in_suspend_counts_for_ttls_and_delays() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let shim = Shim::install(&mut a);
    start([&mut a]).await;
    let stale = a.send("q?ttl=1h", "stale").await;
    a.send("q?delay=2h", "due").await;
    a.send("later?delay=9h", "due with nothing to wake the node").await;
    shim.on("suspended", 8 * 3600);
    assert_bodies(&a.drain("q").await, &["due".into()]);
    assert_eq!(a.state(text(&stale["id"]), "consumed").await, "expired");
    let sleep_again = async {
        a.get("/v1/node").await;
        shim.on("suspended", 10 * 3600);
    };
    assert_eq!(tokio::join!(a.receive("later", "wait=1d"), sleep_again).0.len(), 1);
}

#[tokio::test]
async fn while_a_sync_hangs_nothing_of_its_commit_or_of_later_ones_is_shown() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let shim = Shim::install(&mut a);
    start([&mut a]).await;
    a.send("q", "m1").await;
    shim.on("sync_hangs", "");
    let (bodies, is_released) =
        (["a", "b"].map(|letter| letter.repeat(200_000)), std::cell::Cell::new(false));
    let is_written = async |body: &String| {
        let written =
            || fs::read(log_of(&a)).unwrap().windows(1000).any(|bytes| bytes == &body.as_bytes()[..1000]);
        eventually("the engine has gone on", async || written()).await
    };
    let send = async |nth: usize| {
        if nth > 0 {
            is_written(&bodies[0]).await;
        }
        a.send("q", bodies[nth].clone()).await;
        assert!(is_released.get());
    };
    let read = async {
        is_written(&bodies[1]).await;
        assert!(a.queue("q").await["depth"] == 3 && is_released.get());
    };
    let release = async {
        eventually("it is not ready", async || a.request("GET /readyz", &[], "").await.status == 503).await;
        is_released.set(true);
        shim.off("sync_hangs");
    };
    tokio::join!(send(0), send(1), read, release);
}
