//! Disks that fill.

use super::*;

/// A small file system under a node's data directory. Declare it before the node, to be dropped after.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(lab: &Lab) -> Option<Self> {
        let folder = lab.path().join("small");
        fs::create_dir(&folder).unwrap();
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=48m", "tmpfs"]).arg(&folder).output();
        if !mount.is_ok_and(|mount| mount.status.success()) {
            skip("mounting a tmpfs needs root; the test with a disk that refuses writes stands in");
            return None;
        }
        Some(Self(folder))
    }

    fn hold(&self, node: &mut Node, min_free_disk: &str) {
        node.set("limits.min_free_disk", min_free_disk).data_dir = self.0.join("data");
    }

    /// As a runaway log would.
    fn fill(&self) {
        assert!(fs::write(self.0.join("filler"), vec![1; 48 << 20]).is_err());
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(&self.0).status());
    }
}

fn padded(from: usize) -> Vec<String> {
    (from..from + 100).map(|number| format!("{number:<2000}")).collect()
}

async fn try_batch(node: &Node, address: &str, bodies: &[String]) -> Response {
    let messages: Vec<_> = bodies.iter().map(|body| json!({ "body": body })).collect();
    node.call(&format!("POST /v1/queues/{address}/batch"), json!({ "messages": messages })).await
}

/// Sends until it is refused, and returns what was accepted.
async fn send_until_full(node: &Node, address: &str) -> Vec<String> {
    let mut accepted = Vec::new();
    loop {
        let bodies = padded(accepted.len());
        let answer = try_batch(node, address, &bodies).await;
        if answer.status != 200 {
            answer.refused(507, "disk_full", "disk");
            return accepted;
        }
        accepted.extend(bodies);
    }
}

#[tokio::test]
async fn a_node_that_fills_its_disk_restarts_drains_and_fills_it_again() {
    for min_free_disk in ["8MiB", "0"] {
        let lab = Lab::new();
        let Some(disk) = SmallDisk::mount(&lab) else { return };
        let mut a = lab.node("a");
        disk.hold(&mut a, min_free_disk);
        start([&mut a]).await;
        for _ in 0..3 {
            let accepted = send_until_full(&a, "q").await;
            assert!(accepted.len() * 2000 > 16 << 20, "only {} fit", accepted.len());
            crash(&mut a).await;
            a.get("/readyz").await;
            assert_bodies(&a.drain("q").await, &accepted);
        }
    }
}

#[tokio::test]
async fn a_node_that_has_drained_takes_a_large_message_at_the_first_try() {
    let lab = Lab::new();
    let Some(disk) = SmallDisk::mount(&lab) else { return };
    let mut a = lab.node("a");
    disk.hold(&mut a, "0");
    start([&mut a]).await;
    for _ in 0..2 {
        let accepted = send_until_full(&a, "q").await;
        assert_bodies(&a.drain("q").await, &accepted);
        a.send("q", random_bytes(8 << 20)).await;
        assert_eq!(a.drain("q").await.len(), 1);
    }
}

#[tokio::test]
async fn a_disk_that_something_else_fills_still_drains_and_then_takes_messages() {
    let lab = Lab::new();
    let Some(disk) = SmallDisk::mount(&lab) else { return };
    let mut a = lab.node("a");
    disk.hold(&mut a, "8MiB");
    start([&mut a]).await;
    let accepted: Vec<_> = (0..120).flat_map(|batch| padded(100 * batch)).collect();
    a.batch("q", &accepted).await;
    disk.fill();
    try_batch(&a, "q", &padded(0)).await.refused(507, "disk_full", "disk");
    crash(&mut a).await;
    let mut words = vec!["recv", "q", "--max", "99999"];
    assert!(a.cli(&words, b"").await.ok().lines().eq(&accepted));
    eventually("sends work again", async || try_batch(&a, "q", &padded(0)).await.status == 200).await;
    words.push("--json");
    assert_eq!(a.cli(&words, b"").await.ok().lines().count(), 100);
}

#[tokio::test]
async fn a_full_sender_delivers_its_backlog_and_a_full_receiver_holds_it_at_the_sender() {
    for sender_is_small in [true, false] {
        let lab = Lab::new();
        let Some(disk) = SmallDisk::mount(&lab) else { return };
        let (mut a, mut b, _relay) = lab.planned_pair();
        disk.hold(if sender_is_small { &mut a } else { &mut b }, "8MiB");
        start([&mut a]).await;
        let accepted = if sender_is_small {
            send_until_full(&a, "q@b").await
        } else {
            let bodies: Vec<_> = (0..300).flat_map(|batch| padded(100 * batch)).collect();
            a.batch("q@b", &bodies).await;
            bodies
        };
        start([&mut b]).await;
        if !sender_is_small {
            eventually("the outbox says why", async || {
                a.queue("q@b").await["blocked"].to_string().contains("disk_full")
            })
            .await;
        }
        let mut got = Vec::new();
        eventually("all has arrived", async || {
            got.extend(b.drain("q").await);
            got.len() >= accepted.len()
        })
        .await;
        assert_bodies(&got, &accepted);
        assert_eq!(a.send("q@b?until=delivered", "more").await["state"], "delivered");
    }
}

#[tokio::test]
async fn a_disk_that_refuses_every_write_gives_no_false_success_and_is_survived() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shim = Shim::install(&mut a);
    start([&mut a, &mut b]).await;
    a.send("q", "m1").await;
    shim.on("disk_full", "");
    assert_ne!(a.request("POST /v1/queues/q/messages", &[], "refused").await.status, 200);
    a.request("POST /v1/queues/q/messages", &[], "refused").await.refused(507, "disk_full", "disk");
    a.request("GET /readyz", &[], "").await.refused(503, "unavailable", "store");
    assert_eq!((a.metric("ready").await, a.metric("disk_full").await), (0.0, 1.0));
    b.send("q@a", "m2").await;
    crash(&mut a).await;
    a.request("POST /v1/queues/q/messages", &[], "refused").await.refused(507, "disk_full", "disk");
    shim.off("disk_full");
    b.flush("q@a").await;
    a.send("q", "m3").await;
    assert_bodies(&a.drain("q").await, &numbered(1..=3));
}

/// Sends large bodies until it is refused, and returns how many were accepted.
async fn fill_with_large(node: &Node, address: &str, query: &str) -> u64 {
    let (line, mut count) = (format!("POST /v1/queues/{address}/messages?{query}"), 0);
    while node.request(&line, &[], random_bytes(1 << 20)).await.status == 200 {
        count += 1;
    }
    assert!(count > 20, "only {count} fit");
    count
}

#[tokio::test]
async fn a_full_outbox_becomes_dead_letters_after_a_restart() {
    let lab = Lab::new();
    let Some(disk) = SmallDisk::mount(&lab) else { return };
    let (mut a, mut b, _relay) = lab.planned_pair();
    disk.hold(&mut a, "0");
    let shim = Shim::install(&mut a);
    start([&mut a]).await;
    let count = fill_with_large(&a, "q@b", "ttl=1h").await;
    a.kill();
    shim.on("clock", 7200);
    start([&mut a, &mut b]).await;
    a.flush("q@b").await;
    assert_eq!((a.queue("q@b").await["dead"].as_u64(), a.metric("store_errors").await), (Some(count), 0.0));
    let letters = a.get("/v1/queues/q@b/dead?max=1").await;
    assert_eq!(bytes_of(&letters["messages"][0]), random_bytes(1 << 20));
}

#[tokio::test]
async fn last_attempts_that_end_together_on_a_full_disk_become_dead_letters_and_can_be_redriven() {
    let lab = Lab::new();
    let Some(disk) = SmallDisk::mount(&lab) else { return };
    let mut a = lab.node("a");
    disk.hold(a.set("queue_defaults.max_attempts", 1), "0");
    let shim = Shim::install(&mut a);
    start([&mut a]).await;
    let count = fill_with_large(&a, "q", "").await;
    while !a.receive("q", "max=1000&lease=1h").await.is_empty() {}
    a.kill();
    shim.on("clock", 7200);
    start([&mut a]).await;
    a.flush("q").await;
    assert_eq!((a.queue("q").await["dead"].as_u64(), a.metric("store_errors").await), (Some(count), 0.0));
    a.request("POST /v1/queues/q/dead/redrive", &[], "").await.ok();
    let again = a.drain("q").await;
    assert!(
        again.len() as u64 == count && again.iter().all(|message| bytes_of(message) == random_bytes(1 << 20))
    );
}

#[tokio::test]
async fn a_node_under_a_quota_says_that_it_is_full_drains_and_uses_a_larger_quota() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let shim = Shim::install(&mut a);
    shim.on("quota", 24 << 20);
    start([&mut a]).await;
    for restarts in [false, true, false] {
        eventually("there is room", async || a.metric("disk_full").await == 0.0).await;
        let mut accepted = send_until_full(&a, "q").await;
        assert!(accepted.len() * 2000 > 8 << 20, "only {} fit", accepted.len());
        if restarts {
            // It has to meet the quota again.
            crash(&mut a).await;
            accepted.extend(send_until_full(&a, "q").await);
        }
        try_batch(&a, "q", &padded(0)).await.refused(507, "disk_full", "quota");
        assert_eq!(a.metric("disk_full").await, 1.0);
        assert_bodies(&a.drain("q").await, &accepted);
    }
    eventually("there is room", async || a.metric("disk_full").await == 0.0).await;
    send_until_full(&a, "q").await;
    shim.off("quota");
    eventually("sends work again", async || try_batch(&a, "q", &padded(0)).await.status == 200).await;
}
