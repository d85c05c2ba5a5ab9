//! The node's log, and its limit on open files.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

use super::*;
use crate::programs::{await_text, background, read};

async fn await_ready(node: &Node) {
    let is_ready = async || {
        request(&node.url(), "GET /readyz", &[], "").await.is_some_and(|answer| answer.status == 200)
    };
    eventually("it is ready", is_ready).await;
}

#[tokio::test]
async fn a_log_that_nobody_reads_drops_and_counts_lines_and_stops_nothing() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.planned_pair();
    a.settings.remove("peers.b.address");
    a.write_config().unwrap();
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = tokio::process::Command::from(a.command());
    let mut node =
        command.arg("serve").stdout(Stdio::null()).stderr(writer).kill_on_drop(true).spawn().unwrap();
    await_ready(&a).await;
    let dropped = async || a.metric("log_lines_dropped_total{reason=\"unread\"}").await;
    // Each of these logs a line, and changes nothing.
    let flood = async |more_than: f64| {
        while dropped().await <= more_than {
            let set = raw(&format!("PUT /v1/peers/{}", b.name), "{}");
            half_closed(&a, &set.repeat(500)).await;
        }
    };
    flood(0.0).await;
    a.send("q", "m1").await;
    let mut lines = BufReader::new(reader).lines();
    assert!(lines.any(|line| line.unwrap().contains("log lines were dropped")));
    flood(dropped().await).await;
    kill_process(Pid::from_raw(node.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    assert!(tokio::time::timeout(PATIENCE, node.wait()).await.unwrap().unwrap().success());
}

#[tokio::test]
async fn the_same_warning_is_not_logged_without_end() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.set("link.remembre", "1d").write_config().unwrap();
    for count in 1..=12 {
        a.signal(Signal::HUP).unwrap();
        eventually("it has reloaded", async || a.metric("reloads_total").await == f64::from(count)).await;
    }
    let dropped = a.metric("log_lines_dropped_total{reason=\"repeated\"}").await;
    assert!(a.stop().await.unwrap().success());
    let logged = a.log().matches("cannot reload").count();
    assert!(dropped > 0.0 && logged + dropped as usize == 12, "{logged} and {dropped}");
}

#[tokio::test]
async fn connections_are_fitted_to_the_limit_on_open_files_and_probes_are_answered_beyond_it() {
    let lab = Lab::new();
    let a = lab.node("a");
    let (onceq, mut limited) = (a.command(), std::process::Command::new("sh"));
    limited
        .args(["-c", "ulimit -n 128; exec \"$0\" serve"])
        .arg(onceq.get_program())
        .env("ONCEQ_CONFIG", a.config_path());
    let _node = background(limited, &a, "log");
    await_text(&a, "log", "open_files=128 max_connections=88").await;
    await_ready(&a).await;
    let mut silent = Vec::new();
    for _ in 0..200 {
        silent.push(open(&a, "").await);
    }
    a.get("/readyz").await;
    a.request("POST /v1/queues/q/messages", &[], "x").await.refused(429, "busy", "128 open files");
    let mut told = String::new();
    silent[100].read_to_string(&mut told).await.unwrap();
    assert_eq!(parsed(&told).1["code"], "busy");
    assert!(!read(&a, "log").contains("cannot accept"));
}

#[tokio::test]
async fn probes_are_answered_when_something_else_has_taken_every_descriptor() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let few = Rlimit { current: Some(48), maximum: Some(48) };
    prlimit(Pid::from_raw(a.pid().unwrap() as i32), Resource::Nofile, few).unwrap();
    let mut silent = Vec::new();
    for _ in 0..48 {
        silent.push(open(&a, "").await);
    }
    for _ in 0..3 {
        tokio::time::timeout(PATIENCE / 4, a.get("/readyz")).await.unwrap();
    }
    assert!(a.stop().await.unwrap().success());
    assert!((1..=2).contains(&a.log().matches("cannot accept").count()));
}
