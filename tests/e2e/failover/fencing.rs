//! A process that has been replaced, and commits whose fate is not known.

use super::{wire::Mishap, *};

async fn send_under_key(process: &Node, body: &'static str) -> Response {
    process.request("POST /v1/queues/q/messages", &[("Idempotency-Key", body)], body).await
}

#[tokio::test]
async fn a_process_that_wakes_after_a_takeover_answers_nothing_with_success_and_becomes_a_standby() {
    let Some(hub) = Hub::running("3s").await else { return };
    let [old, new] = &hub.processes;
    send_under_key(old, "m1").await.ok();
    let waiting = old.request("POST /v1/queues/other/receive?wait=60s", &[], "");
    let frozen = async {
        eventually("the receive waits", async || {
            old.request("GET /v1/queues/other", &[], "").await.json()["consumers"] == 1
        })
        .await;
        old.signal(Signal::STOP).unwrap();
        await_active(new).await;
        new.send("q", "m2").await;
        // These wait in its sockets: a repeat, which needs no commit, and a new message.
        let (repeat, fresh, ()) =
            tokio::join!(send_under_key(old, "m1"), send_under_key(old, "never"), async {
                new.send("q", "m3").await;
                old.signal(Signal::CONT).unwrap();
            });
        [repeat.status, fresh.status]
    };
    old.send("other?ttl=1ms", "makes the queue").await;
    old.flush("other").await;
    let (waited, statuses) = tokio::join!(waiting, frozen);
    assert_eq!((waited.status, statuses), (503, [503; 2]));

    assert_eq!(hub.settled().await, 1);
    new.signal(Signal::TERM).unwrap();
    await_active(old).await;
    assert_bodies(&old.drain("q").await, &numbered(1..=3));
}

/// Its own time-out is far off, so only the check of the epoch can stop it.
#[tokio::test]
async fn the_epoch_alone_stops_a_process_that_believes_itself_active() {
    for body in ["m1", "never"] {
        let Some(hub) = Hub::running(LONG_TIMEOUT).await else { return };
        let [old, new] = &hub.processes;
        send_under_key(old, "m1").await.ok();
        hub.wires[0].set_cut(true);
        eventually("the standby takes over", async || {
            hub.sql("DELETE FROM onceq_hub.processes WHERE epoch_id = (SELECT epoch_id FROM onceq_hub.node WHERE epoch = 1)").await;
            is_ready(new).await
        })
        .await;
        assert!(is_ready(old).await);
        // Its heartbeats get no further than their locks, so they cannot tell it.
        let held = "CREATE FUNCTION held() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(30); RETURN NEW; END';
                    CREATE TRIGGER held BEFORE INSERT ON onceq_hub.processes FOR EACH ROW EXECUTE FUNCTION held()";
        hub.sql(held).await;
        hub.wires[0].set_cut(false);
        send_under_key(old, body).await.refused(503, "unavailable", "another process has taken over");
        assert_bodies(&new.drain("q").await, &numbered(1..=1));
    }
}

#[tokio::test]
async fn a_commit_whose_statement_or_answer_is_lost_is_settled_and_then_answered() {
    let Some(mut hub) = Hub::running(LONG_TIMEOUT).await else { return };
    for (mishap, body) in [(Mishap::LoseAnswer, "m1"), (Mishap::LoseStatement, "m2")] {
        hub.wires[0].plan(mishap, "INSERT INTO \"onceq_hub\".commits");
        hub.processes[0].send("q", body).await;
        assert!(hub.wires[0].has_had_mishap());
    }
    assert_eq!(hub.processes[0].metric("failover_epoch").await, 1.0);
    hub.processes[0].stop().await.unwrap();
    await_active(&hub.processes[1]).await;
    assert_bodies(&hub.processes[1].drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_process_that_is_cut_off_with_the_lock_in_its_hand_does_not_keep_the_standby_out() {
    let Some(hub) = Hub::running("3s").await else { return };
    let [old, new] = &hub.processes;
    hub.wires[0].plan(Mishap::CutBeforeCommit, "in doubt");
    send_under_key(old, "in doubt").await.refused(503, "unavailable", "may or may not");
    await_active(new).await;
    hub.wires[0].set_cut(false);
    assert_eq!(send_under_key(new, "in doubt").await.ok()["duplicate"], false);

    // Its own store had that commit, and has given way.
    assert_eq!(hub.settled().await, 1);
    new.signal(Signal::TERM).unwrap();
    await_active(old).await;
    assert_bodies(&old.drain("q").await, &["in doubt".into()]);
    assert!(!old.log().contains("restore"));
}
