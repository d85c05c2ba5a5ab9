//! What a delete leaves behind, which must be nothing.

use super::*;

#[tokio::test]
async fn a_deleted_outbox_forgets_its_keys_and_producers_though_its_messages_are_unconsumed() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut b, a.set("limits.max_producers", 1)]).await;
    for (round, producer) in [(0, "p"), (1, "p"), (2, "other")] {
        let keyed = a
            .request(
                "POST /v1/queues/q@b/messages",
                &[("Idempotency-Key", "k")],
                format!("m{}", 2 * round + 1),
            )
            .await
            .ok();
        let numbered = a.send(&format!("q@b?producer={producer}&seq=1"), format!("m{}", 2 * round + 2)).await;
        assert_eq!([&keyed["duplicate"], &numbered["duplicate"]], [false; 2]);
        a.flush("q@b").await;
        order(&a, "DELETE q@b").await;
    }
    assert_bodies(&b.drain("q").await, &numbered(1..=6));
}

#[tokio::test]
async fn a_peer_can_use_any_number_of_names_in_turn_and_is_told_why_it_cannot_use_them_at_once() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([b.set("limits.max_queues", 2), &mut a]).await;
    let use_and_delete_there = async |queue: &str| {
        let sent = a.send(&format!("{queue}@b"), "x").await;
        b.ack(queue, &b.receive(queue, "wait=90s").await).await;
        assert_eq!(a.state(id(&sent), "consumed").await, "consumed");
        order(&b, &format!("DELETE {queue}")).await;
    };
    for queue in numbered(1..=12) {
        use_and_delete_there(&queue).await;
        order(&a, &format!("DELETE {queue}@b")).await;
    }
    // Outboxes that are merely idle take no room either.
    for queue in numbered(13..=18) {
        use_and_delete_there(&queue).await;
    }
    for queue in ["one@b", "two@b"] {
        a.send(&format!("{queue}?until=delivered&wait=90s"), "x").await;
    }
    for queue in ["three", "four"] {
        a.send(&format!("{queue}@b"), "x").await;
        let why = format!("queue_full: b cannot make {queue}, since it is at its limits.max_queues");
        await_blocked(&a, &format!("{queue}@b"), &why).await;
    }
    a.send("five@b", "x").await;
    await_blocked(&a, "five@b", "too_many_outboxes: ").await;
}
