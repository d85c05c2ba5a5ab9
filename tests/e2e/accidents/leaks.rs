//! What must not grow.

use super::*;

#[tokio::test]
async fn disk_is_given_back_after_twenty_rounds_with_keys_and_one_old_message() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut b, &mut a].map(|node| node.set("queue_defaults.key_window", "1s"))).await;
    deliver(&a, "q@b", 0..=0).await;
    b.receive("q", "lease=1d").await;
    for round in 0..20 {
        let message = |nth| json!({ "body": "x".repeat(500), "key": format!("{nth}-{round}-{:0100}", 0) });
        let batch = |count| json!({ "messages": (0..count).map(message).collect::<Vec<_>>() });
        a.call("POST /v1/queues/q@b/batch", batch(3000)).await.ok();
        a.flush("q@b").await;
        assert_eq!(b.drain("q").await.len(), 3000);
        let is_new = async || {
            a.call("POST /v1/queues/q@b/batch", batch(1)).await.ok()["messages"][0]["duplicate"] == false
        };
        eventually("the keys have lapsed", is_new).await;
        a.flush("q@b").await;
        b.drain("q").await;
    }
    // The keys alone come to 8 MB, and pin all the 38 MB that lie between them until they go or are moved.
    for node in [&a, &b] {
        eventually("the disk is given back", async || node.metric("store_bytes").await < 14e6).await;
    }
    assert_eq!(b.queue("q").await["depth"], 1);
}

#[tokio::test]
async fn a_thousand_reconnects_leak_no_memory_or_descriptors() {
    let lab = Lab::new();
    // The node that lasts is dialled by one peer and dials the other.
    let (mut caller, mut lasting, mut called) = (lab.node("caller"), lab.node("lasting"), lab.node("called"));
    let _relays = [caller.dial(&mut lasting).unwrap(), lasting.dial(&mut called).unwrap()];
    start([lasting.set("log.level", "error"), &mut caller, &mut called]).await;
    let mut readings = Vec::new();
    for count in [100, 1000] {
        for nth in 0..count {
            // A dialler whose links keep breaking backs off, so most of them are the other way round.
            let peer = if nth % 100 == 0 { &mut called } else { &mut caller };
            crash(peer).await;
            assert_eq!(peer.send("q@lasting?until=delivered&wait=90s", "x").await["state"], "delivered");
            assert_eq!(lasting.drain("q").await.len(), 1);
        }

        let descriptors = fs::read_dir(format!("/proc/{}/fd", lasting.pid().unwrap())).unwrap().count();
        readings.push((lasting.resident_memory().unwrap(), descriptors));
    }
    let [(memory, descriptors), (memory_after, descriptors_after)] = readings[..] else { unreachable!() };
    assert!(memory_after < memory + (8 << 20) && descriptors_after <= descriptors + 2, "{readings:?}");
}
