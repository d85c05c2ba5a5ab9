//! A producer goes on only where its input still starts with what it has sent.

use super::*;

const SEND: &str = "onceq send q --lines --producer p";

#[tokio::test]
async fn an_input_that_was_replaced_shortened_edited_or_completed_sends_nothing() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    append(&a, "f", "m1\nm2\nm3");
    a.shell(&format!("{SEND} --file f")).await.failed(0, "line 3 has no end");
    crash(&mut a).await;
    for (text, names) in [
        ("t1\nt2\nt3\nt4\n", "give another --producer"),
        ("m1\nXX\nm3\nm4\n", "does not start with the 3 lines"),
        ("m1\nm2\n", "has 2 lines, fewer"),
        ("m1\nm2\nm33\nm4\n", "--skip-lines 2"),
    ] {
        fs::write(a.home.join("f"), text).unwrap();
        a.shell(&format!("{SEND} --file f")).await.failed(1, names);
        a.shell(&format!("cat f | {SEND}")).await.failed(1, names);
    }
    a.shell(&format!(": > empty; {SEND} --file empty")).await.failed(1, "--start-over");
    a.shell(&format!(": | {SEND}")).await.failed(0, "nothing was sent");
    assert_eq!(bodies(&a).await, ["m1", "m2", "m3"]);

    a.shell("onceq send q --lines --producer p2 --skip-lines 2 --file f").await.ok();
    for text in ["t1\n", "t1\n", "t1\nt2\n"] {
        fs::write(a.home.join("f"), text).unwrap();
        a.shell(&format!("{SEND} --file f --start-over --until delivered")).await.ok();
    }
    assert_eq!(bodies(&a).await, ["m33", "m4", "t1", "t2"]);
}

#[tokio::test]
async fn a_producer_with_no_checkpoint_goes_on_by_its_count_and_then_has_one() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let batch = json!({ "producer": "p", "seq": 1, "messages": [{ "body": "m1" }, { "body": "m2" }] });
    a.call("POST /v1/queues/q/batch", batch).await.ok();
    a.shell(&format!("printf 'm1\\nm2\\n' | {SEND}")).await.failed(0, "only counted");
    a.shell(&format!("printf 't1\\nt2\\nt3\\n' | {SEND}")).await.failed(1, "does not start with");
    a.shell(&format!("printf 'm1\\nm2\\nm3\\n' | {SEND}")).await.ok();
    assert_eq!(bodies(&a).await, numbered(1..=3));
}

#[tokio::test]
async fn runs_that_overlap_send_each_line_once() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let lines = numbered(1..=40_000);
    append(&a, "f", &(lines.join("\n") + "\n"));
    a.shell(&format!("{SEND} --file f & one=$!; {SEND} --file f; wait $one")).await.ok();
    assert_bodies(&a.drain("q").await, &lines);
}

#[tokio::test]
async fn a_checkpoint_is_kept_only_by_the_send_that_follows_the_last() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let send = async |query: &str| {
        a.request(&format!("POST /v1/queues/q/messages?producer=p&{query}"), &[], "x").await
    };
    let shown = async || a.get("/v1/queues/q/producers/p").await;
    assert_eq!(shown().await, json!({ "last_seq": 0, "checkpoint": null }));
    assert_eq!(send("seq=1&checkpoint=one").await.ok()["duplicate"], false);
    assert_eq!(send("seq=1&checkpoint=one").await.ok()["duplicate"], true);
    for query in ["seq=1&checkpoint=other", "seq=3&checkpoint=three"] {
        send(query).await.refused(409, "producer_conflict", "start at 2");
    }
    send("seq=1").await.ok();
    assert_eq!(shown().await, json!({ "last_seq": 1, "checkpoint": "one" }));
    send("seq=2").await.ok();
    assert_eq!(shown().await, json!({ "last_seq": 2, "checkpoint": null }));
    a.request("POST /v1/queues/q/messages?checkpoint=c", &[], "x").await.refused(400, "invalid", "producer");
}
