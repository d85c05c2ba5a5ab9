//! `onceq send --follow`.

use tokio::process::Child;

use super::*;
use crate::{
    command_line::interrupt,
    programs::{await_text, background},
};

fn follow(node: &Node, flags: &[&str]) -> Child {
    let mut command = node.command();
    command.args(["send", "q", "--follow", "--producer", "p", "--file", "app.log"]).args(flags);
    background(command, node, "follower")
}

/// Takes the next messages, and leaves any that follow for the next call to trip over.
async fn expect(node: &Node, wanted: &[&str]) {
    eventually(&format!("{wanted:?} have come"), async || {
        node.request("GET /v1/queues/q", &[], "").await.json()["depth"].as_u64() >= Some(wanted.len() as u64)
    })
    .await;
    assert_eq!(bodies(node).await, wanted);
}

#[tokio::test]
async fn a_followed_file_gives_each_whole_line_once_as_it_grows_and_is_rotated_and_truncated() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let mut follower = follow(&a, &[]);
    await_text(&a, "follower", "no app.log yet").await;
    append(&a, "app.log", "m1\nm");
    expect(&a, &["m1"]).await;
    a.kill();
    append(&a, "app.log", "2\n");
    start([&mut a]).await;
    expect(&a, &["m2"]).await;
    // The writer goes on with the old file for a while, and the new one begins as the old one did.
    a.shell("mv app.log app.log.1; : > app.log; echo late >> app.log.1").await.ok();
    expect(&a, &["late"]).await;
    append(&a, "app.log", "m1\nm2\nlate\nm3\n");
    expect(&a, &["m1", "m2", "late", "m3"]).await;
    a.shell("rm app.log.1; echo 'longer than all that was there before' > app.log").await.ok();
    expect(&a, &["longer than all that was there before"]).await;
    a.shell("printf cut >> app.log; rm app.log; echo m4 > app.log").await.ok();
    expect(&a, &["m4"]).await;
    await_text(&a, "follower", "line 2 of the old app.log has no end").await;
    interrupt(&follower);
    assert!(follower.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_follower_that_was_down_through_rotations_finds_its_place() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    for (meanwhile, wanted) in [
        ("printf 'm1\\nm' > app.log", &["m1"][..]),
        ("echo 2 >> app.log; cp app.log app.log.bak", &["m2"]),
        ("echo m3 >> app.log; mv app.log app.log.1; echo m4 > app.log", &["m3", "m4"]),
        (
            "echo m5 >> app.log; mv app.log.1 app.log.2; cp app.log app.log.1; echo m6 > app.log",
            &["m5", "m6"],
        ),
        (
            "rm app.log.?; echo m7 >> app.log; mv app.log app.log.2; gzip app.log.2; echo m8 > app.log.1; echo m9 > app.log",
            &["m7", "m8", "m9"],
        ),
        ("echo m10 > app.log", &["m10"]),
    ] {
        a.shell(meanwhile).await.ok();
        let mut follower = follow(&a, &[]);
        expect(&a, wanted).await;
        follower.kill().await.unwrap();
    }
    await_text(&a, "follower", "no file beside it does").await;
}

#[tokio::test]
async fn a_follower_is_not_misled_by_what_surrounds_a_rotation() {
    let rotate = "mv app.log app.log.1";
    // What is there at first, what of that is sent, what happens while the follower is down, and what it then sends.
    let cases: [(&str, &[&str], &str, &[&str]); 7] = [
        (": > app.log", &[], &format!("echo a >> app.log; {rotate}; echo b > app.log"), &["a", "b"]),
        (
            "echo hi > app.log",
            &["hi"],
            "echo a >> app.log; cp app.log app.log.1; printf 'hi\\nb\\n' > app.log",
            &["a", "hi", "b"],
        ),
        ("echo a > app.log", &["a"], &format!("echo b >> app.log; {rotate}"), &["b"]),
        (
            "echo a > app.log",
            &["a"],
            &format!("{rotate}; echo old | gzip > app.log.2.gz; echo b > app.log"),
            &["b"],
        ),
        ("echo a > app.log", &["a"], &format!("{rotate}; echo other > app.1.log; echo b > app.log"), &["b"]),
        (
            "echo a > app.log",
            &["a"],
            "cp app.log app.log.1; : > app.log; truncate -s 1M app.log; echo b >> app.log",
            &["b"],
        ),
        (
            "mkdir d; echo a > d/x; ln -s d/x app.log",
            &["a"],
            "echo b >> d/x; mv d/x d/x.1; echo c > d/x",
            &["b", "c"],
        ),
    ];
    let lab = Lab::new();
    for (at_first, sent, meanwhile, rest) in cases {
        let a = lab.running("a").await;
        a.shell(at_first).await.ok();
        let mut follower = follow(&a, &[]);
        eventually("it has a place", async || {
            a.get("/v1/queues/q/producers/p").await["checkpoint"].is_string()
        })
        .await;
        expect(&a, sent).await;
        follower.kill().await.unwrap();
        // Files' times move in ticks.
        let (before, now) =
            (fs::metadata(a.home.join("app.log")).unwrap().modified().unwrap(), a.home.join("now"));
        eventually("a tick has passed", async || {
            fs::write(&now, "x").and_then(|()| fs::metadata(&now)?.modified()).unwrap() > before
        })
        .await;
        a.shell(meanwhile).await.ok();
        let _follower = follow(&a, &[]);
        expect(&a, rest).await;
    }
}

#[tokio::test]
async fn a_follower_that_starts_before_the_writer_has_changed_over_stays_with_the_old_file() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    append(&a, "app.log", "m1\n");
    let mut follower = follow(&a, &[]);
    expect(&a, &["m1"]).await;
    follower.kill().await.unwrap();
    a.shell("mv app.log app.log.1; : > app.log; echo m2 >> app.log.1").await.ok();
    let _follower = follow(&a, &[]);
    expect(&a, &["m2"]).await;
    a.shell("echo m3 >> app.log.1; echo m4 >> app.log").await.ok();
    expect(&a, &["m3", "m4"]).await;
}

#[tokio::test]
async fn a_file_that_is_copied_and_truncated_faster_than_it_is_read_loses_nothing() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    append(&a, "app.log", "m0\n");
    let _follower = follow(&a, &[]);
    expect(&a, &["m0"]).await;
    let rotate = "cp app.log copy; mv copy app.log-202612$n; : > app.log";
    a.shell(&format!("for n in $(seq 10 49); do echo m$n >> app.log; {rotate}; done; echo m50 >> app.log"))
        .await
        .ok();
    expect(&a, &numbered(10..=50).iter().map(String::as_str).collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn kills_of_both_sides_amid_a_busy_log_lose_and_repeat_nothing() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let lines = numbered(1..=60_000);
    a.send("q", "first").await;
    a.drain("q").await;
    let (text, mut follower) = (lines.join("\n") + "\n", follow(&a, &[]));
    // Pieces end in the middle of lines.
    for (nth, piece) in text.as_bytes().chunks(text.len() / 12).enumerate() {
        let before = a.queue("q").await["depth"].clone();
        let (end, start) = piece.split_at(piece.iter().position(|byte| *byte == b'\n').unwrap() + 1);
        append(&a, "app.log", str::from_utf8(end).unwrap());
        if nth % 4 == 3 {
            fs::rename(a.home.join("app.log"), a.home.join(format!("app.log-202612{nth:02}"))).unwrap();
        }
        append(&a, "app.log", str::from_utf8(start).unwrap());
        eventually("lines are arriving", async || a.queue("q").await["depth"] != before).await;
        if nth % 2 == 0 {
            crash(&mut a).await;
        } else {
            follower.kill().await.unwrap();
            follower = follow(&a, &[]);
        }
    }
    eventually("all have come", async || a.queue("q").await["depth"].as_u64() >= Some(60_000)).await;
    assert_bodies(&a.drain("q").await, &lines);
}

#[tokio::test]
async fn a_followed_csv_file_holds_back_an_open_quote_and_each_new_file_has_its_header() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    append(&a, "app.log", "a,b\n1,x\n2,\"two\n");
    let _follower = follow(&a, &["--csv", "--csv-header", "repeat"]);
    expect(&a, &["a,b\n1,x"]).await;
    a.shell("onceq queue delete q --yes; echo 'lines\"' >> app.log").await.ok();
    expect(&a, &["a,b\n2,\"two\nlines\""]).await;
    a.shell("mv app.log app.log.1; printf 'c,d\\n3,y\\n' > app.log").await.ok();
    expect(&a, &["c,d\n3,y"]).await;
}
