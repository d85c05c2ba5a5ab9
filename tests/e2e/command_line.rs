//! The command line, as people and scripts use it.

use std::process::Stdio;

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
};

use crate::support::*;

pub(crate) fn spawn(node: &Node, words: &[&str]) -> Child {
    let mut command = Command::from(node.command());
    command
        .args(words)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap()
}

pub(crate) fn interrupt(child: &Child) {
    let pid = rustix::process::Pid::from_raw(child.id().unwrap() as i32).unwrap();
    rustix::process::kill_process(pid, rustix::process::Signal::INT).unwrap();
}

#[tokio::test]
async fn the_demo_counts_every_message() {
    let lab = Lab::new();
    let report: Value =
        serde_json::from_str(&lab.node("a").cli(&["demo", "--json", "--messages", "3000"], b"").await.ok())
            .unwrap();
    let counts =
        ["sent", "received", "lost", "repeated", "kills"].map(|field| report[field].as_u64().unwrap());
    assert_eq!(counts, [3000, 3000, 0, 0, 2]);
    // Five standard deviations of a fair 20%.
    let [dropped, packets] = ["packets_dropped", "packets"].map(|field| report[field].as_f64().unwrap());
    assert!(packets > 500.0 && (dropped - 0.2 * packets).abs() < 2.0 * packets.sqrt(), "{report}");
}

#[tokio::test]
async fn a_message_goes_from_send_to_recv_and_status_follows_it() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let id = a.cli(&["send", "q@b", "hello", "--key", "k", "--until", "delivered"], b"").await.ok();
    assert_eq!(a.cli(&["send", "q@b", "--key", "k"], b"hello").await.ok(), id);
    assert_eq!(a.cli(&["status", id.trim()], b"").await.ok(), "delivered\n");
    a.cli(&["status", id.trim(), "--until", "consumed", "--wait", "20ms"], b"")
        .await
        .failed(3, "not yet consumed");
    assert_eq!(b.cli(&["recv", "q"], b"").await.ok(), "hello\n");
    assert_eq!(a.cli(&["status", id.trim(), "--until", "consumed"], b"").await.ok(), "consumed\n");
    b.cli(&["recv", "q", "--wait", "20ms"], b"").await.failed(3, "No message");

    std::fs::write(b.home.join("photo"), random_bytes(300_000)).unwrap();
    b.shell("onceq send q --file photo; onceq recv q --raw | cmp - photo").await.ok();
    b.shell("onceq send q --file photo; onceq recv q --raw > copy; cmp copy photo").await.ok();
}

#[tokio::test]
async fn looking_at_a_node_gives_tables_or_json() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    a.send("orders@b?until=delivered", "x").await;
    for (words, shows, field) in [
        (&["status"][..], "orders@b", "/node/name"),
        (&["queue", "list"], "orders@b", "/queues/0/depth"),
        (&["queue", "show", "orders@b"], "depth", "/address"),
        (&["peer", "list"], "up", "/peers/0/state"),
        (&["peer", "show", "b"], &b.key, "/backlog"),
        (&["config", "show"], "[peers.b]", "/limits/max_message_size"),
        (&["key"], &a.key, "/key"),
    ] {
        assert!(a.cli(words, b"").await.ok().contains(shows), "{words:?}");
        let json: Value =
            serde_json::from_str(&a.cli(&[words, &["--json"]].concat(), b"").await.ok()).unwrap();
        assert!(json.pointer(field).is_some(), "{words:?} gave {json}");
    }
}

#[tokio::test]
async fn each_failure_has_its_exit_status_and_names_its_cause() {
    let lab = Lab::new();
    let (mut a, _b, _relay) = lab.planned_pair();
    a.cli(&["status"], b"").await.failed(1, "onceq serve");
    a.cli(&["send", "q", "x", "--retry-for", "50ms"], b"").await.failed(1, &a.url());
    start([&mut a]).await;
    for (words, status, names) in [
        (&["send", "q@nobody", "x"][..], 1, "nobody"),
        (&["send", "q@nobody", "--lines"], 1, "nobody"),
        (&["send", "q", "--file", "no-such-file"], 1, "no-such-file"),
        (&["send", "q@b", "x", "--until", "delivered", "--wait", "20ms"], 3, "queued"),
        (&["send", "bad name", "x"], 2, "not a valid name"),
        (&["send", "q", "--lines", "--key", "k"], 2, "--key"),
        (&["send", "q", "x", "--producer", "p"], 2, "--seq"),
        (&["recv", "q", "--wait", "soon"], 2, "duration"),
        (&["recv", "q@b"], 1, "another node"),
        (&["queue", "show", "unused"], 1, "unused"),
        (&["config", "check", "--http", "7420"], 1, "--http"),
        (&["config", "check", "--config", "no-such-file"], 1, "no-such-file"),
    ] {
        a.cli(words, b"").await.failed(status, names);
    }
}

#[tokio::test]
async fn lines_are_the_same_from_windows_and_a_second_run_sends_only_the_new() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let words = ["send", "q@b", "--lines", "--producer", "file", "--until", "delivered", "--json"];
    let utf16: Vec<u8> = "\u{feff}m1\r\n\r\nm2\r\nm3".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (input, sent) in [(&b"\xef\xbb\xbfm1\r\nm2\r\n"[..], 2), (&utf16, 1), (b"m1\nm2\nm3\n", 0), (b"", 0)]
    {
        assert_eq!(serde_json::from_str::<Value>(&a.cli(&words, input).await.ok()).unwrap()["sent"], sent);
    }
    assert_bodies(&b.drain("q").await, &numbered(1..=3));
}

#[tokio::test]
async fn lines_stream_from_an_open_pipe_and_through_a_crash_of_the_node() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let mut sender = spawn(&a, &["send", "q", "--lines"]);
    let mut pipe = sender.stdin.take().unwrap();
    pipe.write_all(b"m1\n").await.unwrap();
    assert_bodies(&a.receive("q", "wait=60s&lease=1h").await, &numbered(1..=1));
    let rest = numbered(2..=300_000);
    let feed = async {
        pipe.write_all(rest.join("\n").as_bytes()).await.unwrap();
        drop(pipe);
    };
    let crash_midway = async {
        eventually("lines are arriving", async || a.queue("q").await["depth"] != 1).await;
        crash(&mut a).await;
    };
    tokio::join!(feed, crash_midway);
    assert!(sender.wait().await.unwrap().success());
    assert_bodies(&a.drain("q").await, &rest);
}

#[tokio::test]
async fn a_line_that_is_too_long_is_named_and_those_before_it_are_sent() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("limits.max_message_size", 10)]).await;
    a.cli(&["send", "q", "--lines"], b"m1\n\nm2\nfar more than ten bytes\nm3\n").await.failed(1, "line 4 ");
    assert_bodies(&a.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn no_command_eats_the_input_of_a_loop() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let script = r#"echo x > file; printf 'm1\nm2\nm3\n' | while read -r line; do
        onceq send q "$line"; onceq send other --lines --file file; onceq recv other; onceq status
    done"#;
    a.shell(script).await.ok();
    assert_bodies(&a.drain("q").await, &numbered(1..=3));
}

#[tokio::test]
async fn a_closed_pipe_or_a_full_disk_loses_no_message() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.batch("q", &numbered(1..=500)).await;
    assert_eq!(a.shell("onceq recv q --follow | head -n 3").await.ok(), "m1\nm2\nm3\n");
    assert_eq!(a.shell("onceq recv q --max 400 | head -n 1").await.ok(), "m4\n");
    a.shell("onceq recv q --max 400 | true").await.ok();
    if cfg!(target_os = "linux") {
        a.shell("onceq recv q --max 400 > /dev/full").await.failed(1, "still in the queue");
    }
    assert!(!a.shell("onceq queue list | true").await.err.contains("panicked"));
    assert_bodies(&a.drain("q").await, &numbered(5..=500));
}

#[tokio::test]
async fn a_reader_that_is_slow_to_start_or_to_go_on_loses_no_message() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.batch("q", &numbered(1..=50)).await;
    // The pauses are the reader's behaviour that is under test.
    let script = "onceq recv q --follow | { sleep 2.5; head -n 1; sleep 2.5; head -n 1; }";
    assert_eq!(a.shell(script).await.ok(), "m1\nm2\n");
    assert_bodies(&a.drain("q").await, &numbered(3..=50));
}

#[tokio::test]
async fn recv_does_not_hang_on_a_reader_that_waits_for_it_to_end() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.batch("q", &numbered(1..=3)).await;
    let mut receiver = spawn(&a, &["recv", "q", "--max", "3"]);
    assert!(receiver.wait().await.unwrap().success());
    assert_eq!(receiver.wait_with_output().await.unwrap().stdout, b"m1\nm2\nm3\n");
}

#[tokio::test]
async fn follow_goes_on_through_a_restart_and_ends_cleanly_on_ctrl_c() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let mut follower = spawn(&a, &["recv", "q", "--follow"]);
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    for body in numbered(1..=3) {
        crash(&mut a).await;
        a.send("q", body.clone()).await;
        assert_eq!(lines.next_line().await.unwrap(), Some(body));
    }
    interrupt(&follower);
    assert!(follower.wait().await.unwrap().success());
    assert_eq!(a.queue("q").await["depth"], 0);
}

#[tokio::test]
async fn the_exchange_in_the_readme_works_as_written() {
    let lab = Lab::new();
    let (shop, hq) = (lab.node("shop"), lab.node("hq"));
    if shop.shell("command -v curl").await.status != 0 {
        return skip("curl is not installed");
    }
    let example =
        include_str!("../../README.md").split("<!-- example: two nodes -->\n```sh\n").nth(1).unwrap();
    // Only the ports differ, so that a node already running here is left alone.
    let mut script =
        example.split("```").next().unwrap().replace(" &\n", " > /dev/null 2>&1 & nodes=\"$nodes $!\"\n");
    for (default, free) in
        [("127.0.0.1:7420", shop.http), ("127.0.0.1:7430", hq.http), ("127.0.0.1:7431", hq.link)]
    {
        script = script.replace(default, &free.to_string());
    }
    let ports = format!("export ONCEQ_HTTP__LISTEN={} ONCEQ_LINK__LISTEN={}", shop.http, shop.link);
    let printed = shop
        .shell(&format!("unset ONCEQ_CONFIG; {ports}; trap 'kill $nodes; wait' EXIT\n{script}"))
        .await
        .ok();
    assert!(printed.contains("\n2 apples\n3 pears\n"), "{printed}");
}
