//! Calls through bad links, crashes, hanging disks and wrong clocks.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    io::Write,
    time::Duration,
};

use futures_util::future::join_all;
use onceq_client::CallError;
use rustix::process::Signal;

use super::*;
use crate::accidents::Shim;

async fn freeze(node: &Node) {
    node.signal(Signal::STOP).unwrap();
    let state = || std::fs::read_to_string(format!("/proc/{}/status", node.pid().unwrap())).unwrap();
    eventually("it has stopped", async || state().contains("(stopped)")).await;
}

#[tokio::test]
async fn through_loss_and_crashes_of_both_nodes_every_answer_is_true_and_nothing_runs_twice() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = linked(&lab).await;
    relay.set(Faults { loss: 0.1, repeat: 0.05, reorder: 0.05, ..Faults::default() });
    let (caller, answerer) = (a.client().unwrap(), b.client().unwrap().retry_for(PATIENCE));
    let (runs, answers) = (RefCell::new(BTreeMap::<String, u32>::new()), RefCell::new(Vec::new()));
    let (replies, is_over) = (Cell::new(0), Cell::new(false));
    let answering = join_all((0..3).map(async |_| {
        while let Some(call) = answerer.next_call(&"gate".parse().unwrap(), PATIENCE).await.unwrap() {
            let body = call.body.unwrap();
            *runs.borrow_mut().entry(body.clone()).or_default() += 1;
            drop(answerer.reply(&call.call, format!("did {body}")).await);
        }
    }));
    let calling = join_all([30, 100, 2000, 5000].map(async |timeout| {
        for number in (0..).take_while(|_| !is_over.get()) {
            let body = format!("{timeout}-{number}");
            let answer =
                caller.call(&"gate@b".parse().unwrap(), body.clone(), Duration::from_millis(timeout)).await;
            replies.update(|count| count + u32::from(answer.is_ok()));
            answers.borrow_mut().push((body, answer));
            tokio::task::yield_now().await;
        }
    }));
    let crashing = async {
        for round in 0..6 {
            let wanted = replies.get() + 40;
            eventually("calls get replies", async || replies.get() >= wanted).await;
            crash(if round % 2 == 0 { &mut b } else { &mut a }).await;
        }
        is_over.set(true);
    };
    tokio::select! { _ = async { tokio::join!(calling, crashing) } => {}, _ = answering => panic!("the calls stopped") }

    let (runs, answers) = (runs.take(), answers.take());
    for (body, answer) in &answers {
        match (answer, runs.get(body).copied().unwrap_or(0)) {
            (Ok(reply), 1) if *reply == format!("did {body}").into_bytes() => {}
            (Err(CallError::NotRun(_)), 0) | (Err(CallError::OutcomeUnknown(_)), 0 | 1) => {}
            (answer, runs) => panic!("{body} ran {runs} times, and its caller was told {answer:?}"),
        }
    }
    assert!(answers.iter().any(|(_, answer)| matches!(answer, Err(CallError::OutcomeUnknown(_)))));
}

#[tokio::test]
async fn a_call_and_its_reply_each_outlast_a_broken_link() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    a.set("limits.max_message_size", 1000);
    start([b.set("link.idle_timeout", "2s"), a.set("link.idle_timeout", "2s")]).await;
    round_trip(&a, &b).await;
    let outage = async || {
        a.await_peer("b", "state", "down").await;
        relay.mend();
    };
    relay.cut();
    let answering = async {
        outage().await;
        let taken = next(&b, "gate", "90s").await;
        relay.cut();
        b.await_peer("a", "state", "down").await;
        reply(&b, &taken, vec![0; 1001]).await.refused(413, "too_large", "on a");
        reply(&b, &taken, "opened").await.ok();
        outage().await;
    };
    assert_eq!(tokio::join!(call(&a, "gate@b", "open"), answering).0.text, "opened");
    assert_eq!(b.metric("calls_taken_total").await, 2.0);

    relay.cut();
    a.await_peer("b", "state", "down").await;
    assert_not_run(&call(&a, "gate@b?timeout=2s", "open").await, "could not be reached");
}

#[tokio::test]
async fn small_calls_overtake_messages_and_large_calls_on_a_slow_link() {
    let lab = Lab::new();
    let (a, b, relay) = linked(&lab).await;
    // Each large body would take over ten minutes.
    relay.set(Faults { rate: Some(200_000), ..Faults::default() });
    let large = Bytes::from(random_bytes(16 << 20));
    a.send("q@b", large.clone()).await;
    assert_unknown(&call(&a, "hog@b?timeout=5s", large).await, "said nothing");
    for _ in 0..3 {
        round_trip(&a, &b).await;
    }
    assert_eq!(a.metric("frames_sent_total{frame=\"call\"}").await, 4.0);
}

#[tokio::test]
async fn a_restarted_callee_runs_nothing_again_and_takes_handshakes_until_its_bound_has_passed() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shims = [Shim::install(&mut a), Shim::install(&mut b)];
    start([&mut b, &mut a]).await;
    for wipes in [true, false] {
        let crashing = async {
            let taken = next(&b, "gate", "90s").await;
            b.kill();
            if wipes {
                std::fs::remove_dir_all(&b.data_dir).unwrap();
            }
            start([&mut b]).await;
            reply(&b, &taken, "opened").await.refused(404, "not_found", "takes no reply");
        };
        assert_unknown(&tokio::join!(call(&a, "gate@b", "open"), crashing).0, "restarted");
        assert!(next(&b, "gate", "0s").await.is_null());
    }
    let before = b.metric("commits_total").await;
    for _ in 0..3 {
        assert_eq!(round_trip(&a, &b).await, "handshake");
    }
    assert_eq!(b.metric("commits_total").await - before, 1.0);
    eventually("Done has emptied the table", async || b.metric("call_table_entries").await == 0.0).await;

    shims.iter().for_each(|shim| shim.on("clock", 301));
    round_trip(&a, &b).await;
    assert_eq!(round_trip(&a, &b).await, "clock");
}

#[tokio::test]
async fn clocks_that_are_apart_or_step_cost_only_a_handshake() {
    const YEAR: i64 = 365 * 86_400;
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shims = [Shim::install(&mut a), Shim::install(&mut b)];
    shims[0].on("clock", 3600);
    start([&mut b, &mut a]).await;
    assert_eq!(round_trip(&a, &b).await, "handshake");
    for (at_a, at_b) in [(0, 0), (0, -YEAR), (0, 0), (0, YEAR), (-YEAR, 0), (YEAR, YEAR), (0, 0)] {
        shims[0].on("clock", at_a);
        shims[1].on("clock", at_b);
        round_trip(&a, &b).await;
        let way = round_trip(&a, &b).await;
        // For a moment after its clock steps back, a caller's stamps go on from where they were.
        assert!(at_a == at_b || at_a < 0 || way == "handshake", "{at_a} and {at_b}: {way}");
    }
    assert_eq!(b.metric("calls_taken_total").await, 15.0);
}

#[tokio::test]
async fn a_call_that_is_held_up_past_its_timeout_never_runs() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shim = Shim::install(&mut b);
    start([b.set("link.idle_timeout", "5m"), a.set("link.idle_timeout", "5m")]).await;
    a.await_peer("b", "state", "up").await;
    let holding_up = async {
        // By the write of `latest`, in the very step that hands it out.
        shim.on("sync_hangs", "");
        assert_unknown(&call(&a, "gate@b?timeout=2s", "late").await, "said nothing");
        shim.off("sync_hangs");
        // In the socket of a callee that is frozen. Once it has been silent, the next is not even in doubt.
        b.get("/v1/node").await;
        freeze(&b).await;
        assert!(call(&a, "gate@b?timeout=2s", "late").await.status > 500);
        a.await_peer("b", "state", "stalled").await;
        assert_not_run(&call(&a, "gate@b?timeout=1s", "late").await, "has not run");
        b.signal(Signal::CONT).unwrap();
        call(&a, "gate@b", "in time").await
    };
    let answering = async {
        let taken = loop {
            match next(&b, "gate", "90s").await {
                Value::Null => {}
                taken => break taken,
            }
        };
        assert_eq!(taken["body"], "in time");
        reply(&b, &taken, "opened").await.ok();
    };
    assert_eq!(tokio::join!(holding_up, answering).0.text, "opened");
}

#[tokio::test]
async fn a_call_whose_own_node_was_frozen_does_not_run_once_its_caller_has_gone() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let freezing = async {
        round_trip(&a, &a).await;
        freeze(&a).await;
        for _ in 0..10 {
            let late =
                "POST /v1/services/door/call HTTP/1.1\r\nhost: localhost\r\ncontent-length: 4\r\n\r\nlate";
            std::net::TcpStream::connect(a.http).unwrap().write_all(late.as_bytes()).unwrap();
        }
        a.signal(Signal::CONT).unwrap();
        call(&a, "door", "in time").await
    };
    let answering = async {
        let taken = next(&a, "door", "90s").await;
        assert_eq!(taken["body"], "in time");
        reply(&a, &taken, "opened").await.ok();
    };
    assert_eq!(tokio::join!(freezing, answering).0.text, "opened");
}

#[tokio::test]
async fn a_node_that_stops_ends_the_calls_that_wait_as_not_run() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = linked(&lab).await;
    let calling = call_at(a.url(), "gate@b", "open");
    let stopping = async {
        await_waiting(&b, 1).await;
        assert!(a.stop().await.unwrap().success());
    };
    assert_not_run(&tokio::join!(calling, stopping).0.unwrap(), "has not run");
    assert!(next(&b, "gate", "0s").await.is_null());

    start([&mut a]).await;
    let stopping = async {
        await_waiting(&b, 1).await;
        assert!(b.stop().await.unwrap().success());
    };
    assert_not_run(&tokio::join!(call(&a, "gate@b", "open"), stopping).0, "b is stopping");
}
