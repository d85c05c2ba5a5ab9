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
