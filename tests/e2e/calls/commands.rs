//! `onceq call` and `onceq answer`.

use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    process::Child,
};

use super::*;
use crate::programs::{await_text, background, read};

fn answerer(node: &Node, flags: &str, script: &str) -> Child {
    let mut command = node.command();
    command.args(["answer", "gate", "--exec", script]).args(flags.split_whitespace());
    background(command, node, "answerer")
}

async fn status(mut answerer: Child) -> i32 {
    tokio::time::timeout(PATIENCE, answerer.wait()).await.unwrap().unwrap().code().unwrap()
}

#[tokio::test]
async fn the_body_is_standard_input_and_the_output_is_the_reply() {
    let lab = Lab::new();
    let (a, b, _relay) = linked(&lab).await;
    // What it leaves in the background holds its output open, and must not hold up the reply.
    let script = r#"(until [ -e end ] || [ ! -e answerer ]; do sleep 0.05; done &) ; printf '%s %s ' "$ONCEQ_FROM" "$ONCEQ_SERVICE"; cat"#;
    let answerer = answerer(&b, "--max 4", script);
    assert_eq!(a.cli(&["call", "gate@b", "$(touch trapped)"], b"").await.ok(), "a gate $(touch trapped)");
    assert_eq!(b.cli(&["call", "gate"], b"piped\n").await.ok(), "b gate piped\n");
    let json = a.cli(&["call", "gate@b", "--json"], b"\xff").await.ok();
    assert_eq!(json.trim(), r#"{"outcome":"replied","body_base64":"YSBnYXRlIP8="}"#);
    let large = random_bytes(3 << 20);
    std::fs::write(a.home.join("in"), &large).unwrap();
    a.shell("onceq call gate@b --file in > out").await.ok();
    assert!(std::fs::read(a.home.join("out")).unwrap() == [&b"a gate "[..], &large].concat());
    assert_eq!(status(answerer).await, 0);
    assert!(!b.home.join("trapped").exists());
    std::fs::write(b.home.join("end"), "").unwrap();
}

#[tokio::test]
async fn each_ending_has_its_own_status_and_a_failed_command_is_not_run_again() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("limits.max_message_size", 1000)]).await;
    let ran = a.cli(&["call", "gate", "x", "--timeout", "50ms", "--json"], b"").await;
    assert!(ran.out.starts_with(r#"{"outcome":"not_run","detail":"#), "{ran:?}");
    ran.failed(1, "not_run");
    a.cli(&["call", "gate@nowhere", "x"], b"").await.failed(1, "not_run");
    for (words, names) in [
        ("call gate x --timeout 0s", "1ms"),
        ("answer gate@b --exec cat", "its own node"),
        ("answer gate --exec=", "empty"),
        ("answer gate", "--exec"),
    ] {
        a.cli(&words.split(' ').collect::<Vec<_>>(), b"").await.failed(2, names);
    }

    let slip = answerer(&a, "", "no-such-program");
    a.cli(&["call", "gate", "x"], b"").await.failed(3, "127");
    assert_eq!(status(slip).await, 1);

    let script = r#"m=$(cat); echo $m >> ran; case $m in fail) echo jammed; exit 7;; hang) trap 'echo stopping; echo tidied >> ran' TERM; sleep 900;; big) seq 1000;; esac"#;
    let answerer = answerer(&a, "--max 4 --timeout 3s", script);
    for (body, names) in [
        ("fail", "exit status: 7, after printing: jammed"),
        ("hang", "took over 3s"),
        ("big", "max_message_size"),
    ] {
        a.cli(&["call", "gate", body], b"").await.failed(3, names);
    }
    assert_eq!(a.cli(&["call", "gate", "quiet"], b"").await.ok(), "");
    assert_eq!((status(answerer).await, &*read(&a, "ran")), (0, "fail\nhang\ntidied\nbig\nquiet\n"));
    let orphan = self::answerer(&a, "--retry-for 0s", "cat");
    for flags in ["", "--json"] {
        a.shell(&format!("onceq call gate x {flags} > /dev/full")).await.failed(3, "the call has run");
    }
    a.kill();
    assert_eq!(status(orphan).await, 1);
    a.cli(&["call", "gate", "x", "--retry-for", "0s"], b"").await.failed(1, "not_run: cannot reach");
}

#[tokio::test]
async fn an_answerer_outlasts_its_node_runs_jobs_at_once_and_finishes_them_when_stopped() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.kill();
    let script = r#"m=$(cat); echo $m >> begun; until [ -e go ]; do sleep 0.02; done; echo $m"#;
    let answerer = answerer(&a, "--jobs 2", script);
    await_text(&a, "answerer", "still trying").await;
    start([&mut a]).await;
    let stopping = async {
        eventually("both have begun", async || read(&a, "begun").lines().count() == 2).await;
        kill_process(Pid::from_raw(answerer.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
        await_text(&a, "answerer", "Waiting for 2 commands").await;
        std::fs::write(a.home.join("go"), "").unwrap();
    };
    let (one, two, ()) = tokio::join!(call(&a, "gate", "one"), call(&a, "gate", "two"), stopping);
    assert_eq!((&*one.text, &*two.text, status(answerer).await), ("one\n", "two\n", 0));
}

#[tokio::test]
async fn a_page_from_some_other_server_is_not_taken_for_a_reply() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (a, url) = (lab.node("a"), server.local_addr().unwrap().to_string());
    let serving = async {
        let (mut stream, _) = server.accept().await.unwrap();
        stream.read_u8().await.unwrap();
        stream
            .write_all(b"HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ncontent-length: 2\r\n\r\nhi")
            .await
            .unwrap();
        stream
    };
    let words = ["call", "gate", "x", "--url", &url];
    tokio::join!(a.cli(&words, b""), serving).0.failed(3, "is not onceq's");
}
