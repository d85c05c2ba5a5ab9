//! `onceq recv --exec`.

use rustix::process::{Pid, Signal, kill_process_group};

use super::*;

/// Notes that it has begun, and waits until the test lets it go on.
const HELD: &str =
    r#"m=$(cat); echo "$m" >> begun; until [ -e "go-$m" ]; do sleep 0.02; done; echo "$m" >> done"#;

fn worker(node: &Node, flags: &str, script: &str) -> Child {
    let mut command = node.command();
    command.args(["recv", "q", "--exec", script]).args(flags.split_whitespace());
    background(command, node, "worker")
}

/// As a terminal does it.
fn press_ctrl_c(worker: &Child) {
    kill_process_group(Pid::from_raw(worker.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
}

fn release(node: &Node, body: &str) {
    std::fs::write(node.home.join(format!("go-{body}")), "").unwrap();
}

async fn status(mut worker: Child) -> i32 {
    tokio::time::timeout(PATIENCE, worker.wait()).await.unwrap().unwrap().code().unwrap()
}

#[tokio::test]
async fn the_body_is_standard_input_and_the_rest_stays_text_in_variables() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let trap = "$(touch trapped); `touch trapped` '\"\n";
    let headers = json!({ "trace--id": trap, "nul": "a\0b", "=": "x" });
    let messages = json!([{ "body": trap, "key": "$(touch trapped)", "group": "g", "content_type": "a/b", "headers": headers }]);
    let sent = a.call("POST /v1/queues/q/batch", json!({ "messages": messages })).await.ok();
    let script = r#"onceq recv q --exec 'cat; printf "|%s" "$ONCEQ_ID" "$ONCEQ_QUEUE" "$ONCEQ_FROM" "$ONCEQ_ATTEMPT" \
        "$ONCEQ_KEY" "$ONCEQ_GROUP" "$ONCEQ_CONTENT_TYPE" "$ONCEQ_HEADER_TRACE_ID" "$ONCEQ_HEADER_NUL" $# "$ONCEQ_HEADERS"'"#;
    let id = text(&sent["messages"][0]["id"]);
    let wanted = format!("{trap}|{id}|q|a|1|$(touch trapped)|g|a/b|{trap}|a\u{fffd}b|0|{headers}");
    assert_eq!(a.shell(script).await.ok(), wanted);
    assert!(!a.home.join("trapped").exists());

    let large = random_bytes(3 << 20);
    a.send("q", large.clone()).await;
    a.send("q", large.clone()).await;
    let script = "ONCEQ_KEY=old ONCEQ_HEADER_X=old onceq recv q --exec 'cat > got; echo ${ONCEQ_KEY-no} ${ONCEQ_HEADER_X-no}'";
    assert_eq!(a.shell(script).await.ok(), "no no\n");
    assert!(std::fs::read(a.home.join("got")).unwrap() == large);
    a.shell("onceq recv q --exec 'true # reads nothing'").await.ok();
    a.shell("onceq recv q --exec true").await.failed(3, "No message");
}

#[tokio::test]
async fn a_failure_backs_off_holds_up_only_its_group_and_ends_as_a_dead_letter() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.shell("onceq queue set q --max-attempts 3; onceq send q bad --group g; onceq send q next --group g; onceq send q other").await.ok();
    let script = r#"m=$(cat); echo "$m $ONCEQ_ATTEMPT" >> seen; [ "$m" != bad ]"#;
    assert_eq!(status(worker(&a, "", script)).await, 1);
    assert_eq!(status(worker(&a, "--follow --max 4", script)).await, 0);
    let seen = read(&a, "seen");
    assert_eq!(seen.replace("other 1\n", ""), "bad 1\nbad 2\nbad 3\nnext 1\n");
    assert!(seen.find("other").unwrap() < seen.find("bad 3").unwrap());
    assert!(read(&a, "worker").contains("attempt 2 failed (exit status: 1); nacked for "));
    assert_eq!(a.get("/v1/queues/q/dead").await["messages"][0]["reason"], "max_attempts");
}

#[tokio::test]
async fn jobs_run_side_by_side_and_keep_their_leases_through_a_crash_of_the_node() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.batch("q", &numbered(1..=4)).await;
    let worker = worker(&a, "--follow --max 4 --jobs 3 --lease 6s", HELD);
    eventually("three have begun", async || read(&a, "begun").lines().count() == 3).await;
    crash(&mut a).await;
    // This outlasts a lease that is not extended.
    a.send("clock?delay=7s", "x").await;
    assert_eq!(a.receive("clock", "wait=90s").await.len(), 1);
    assert_eq!((a.queue("q").await["leased"].take(), read(&a, "begun").lines().count()), (3.into(), 3));
    numbered(1..=4).iter().for_each(|body| release(&a, body));
    assert_eq!(status(worker).await, 0);
    assert_eq!((a.queue("q").await["depth"].take(), read(&a, "worker")), (0.into(), String::new()));
}

#[tokio::test]
async fn a_message_whose_lease_ran_out_in_an_outage_is_not_run_twice() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let shim = crate::accidents::Shim::install(&mut a);
    start([&mut a]).await;
    a.send("q", "m1").await;
    let worker = worker(&a, "--follow --jobs 2 --lease 1h", HELD);
    await_text(&a, "begun", "m1").await;
    a.kill();
    shim.on("clock", 7200);
    start([&mut a]).await;
    a.send("q", "m2").await;
    await_text(&a, "begun", "m2").await;
    numbered(1..=2).iter().for_each(|body| release(&a, body));
    a.flush("q").await;
    press_ctrl_c(&worker);
    assert_eq!((status(worker).await, read(&a, "begun")), (0, "m1\nm2\n".into()));
}

#[tokio::test]
async fn a_group_is_worked_to_its_end_in_order_with_no_wait() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let script =
        "seq 20 | onceq send q --lines --group g; onceq recv q --max 99 --jobs 4 --exec 'cat; echo' | xargs";
    assert_eq!(a.shell(script).await.ok(), a.shell("seq 20 | xargs").await.ok());
}

#[tokio::test]
async fn ctrl_c_lets_a_command_finish_and_a_second_gives_its_message_back() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.batch("q", &numbered(1..=2)).await;
    let first = worker(&a, "--follow", HELD);
    await_text(&a, "begun", "m1").await;
    press_ctrl_c(&first);
    await_text(&a, "worker", "Waiting for 1 command").await;
    release(&a, "m1");
    assert_eq!((status(first).await, read(&a, "begun"), read(&a, "done")), (0, "m1\n".into(), "m1\n".into()));

    let second = worker(&a, "--follow", &format!("trap 'exit 0' TERM; {HELD}"));
    await_text(&a, "begun", "m2").await;
    press_ctrl_c(&second);
    eventually("it is waiting", async || read(&a, "worker").matches("Waiting").count() == 2).await;
    press_ctrl_c(&second);
    assert_eq!(status(second).await, 0);
    let left = a.drain("q").await;
    assert_eq!((left.len(), &left[0]["body"], &left[0]["attempt"]), (1, &json!("m2"), &json!(1)));
}

#[tokio::test]
async fn a_command_that_is_wrong_or_hangs_loses_nothing() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.batch("q", &numbered(1..=3)).await;
    a.shell("onceq recv q --exec ' '").await.failed(2, "the command is empty");
    a.shell("onceq recv q --jobs 2").await.failed(2, "--exec");
    a.shell("onceq recv q --follow --exec no-such-program").await.failed(1, "cannot be run");
    a.shell("onceq recv q --timeout 50ms --exec '(trap \"\" TERM; sleep 1000) | cat'")
        .await
        .failed(1, "attempt 1 failed (it took over 50ms)");
    assert_eq!(a.queue("q").await["depth"], 3);
}

#[tokio::test]
async fn a_dead_letter_has_the_end_of_standard_error_and_one_status_makes_it_at_once() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.send("q", "x").await;
    let ran = a
        .shell("onceq recv q --dead-status 65 --exec 'seq 30000 >&2; echo no such customer >&2; exit 65'")
        .await;
    assert!(ran.err.starts_with("1\n2\n") && ran.err.contains("30000\nno such customer\n"));
    ran.failed(1, "it is now a dead letter");
    let letter = a.get("/v1/queues/q/dead").await["messages"][0].take();
    let error = text(&letter["error"]);
    assert!(error.starts_with("exit status: 65: ") && error.ends_with("30000\nno such customer"), "{error}");
    assert_eq!(letter["reason"], "rejected");
    assert!(a.shell("onceq dead list q").await.ok().contains("no such customer"));

    a.send("q", "x").await;
    a.shell("onceq recv q --exec 'exit 65'").await.failed(1, "nacked");
}
