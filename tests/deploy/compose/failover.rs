//! A hub of two containers, with traffic both ways between it and its edge.

use std::{fs, os::unix::fs::PermissionsExt};

use onceq_client::{Code, Role};

use super::{
    pair::{PROCESSES, Pair},
    *,
};

async fn busy_pair() -> (Pair, Traffic) {
    let pair = Pair::up().await;
    let traffic = Traffic::between(&pair, vec![("edge", "hub"), ("hub", "edge")], "").await;
    (pair, traffic)
}

/// The other must do the node's work while the victim is still away.
async fn carry_on_without(victim: usize, pair: &Pair, traffic: &mut Traffic) {
    pair.await_role(1 - victim, Role::Active).await;
    traffic.advance(AFTERWARDS).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_when_the_active_container_is_wiped_paused_and_cut_off() {
    let (pair, mut traffic) = busy_pair().await;
    let wiped = pair.settled().await;
    pair.project.wipe(PROCESSES[wiped]);
    carry_on_without(wiped, &pair, &mut traffic).await;
    pair.project.compose(&["up", "-d"]);

    // The one that takes over now has nothing but what it has had from the database.
    let paused = pair.settled().await;
    pair.project.docker("pause", PROCESSES[paused]).await;
    carry_on_without(paused, &pair, &mut traffic).await;
    pair.project.docker("unpause", PROCESSES[paused]).await;

    let cut_off = pair.settled().await;
    let network = Network::of(&pair.project.container(PROCESSES[cut_off]));
    network.cut_off();
    carry_on_without(cut_off, &pair, &mut traffic).await;
    let dropped = network.heal();
    report(&format!("{dropped} packets did not reach {} while it was cut off", PROCESSES[cut_off]));
    assert!(dropped > 0);
    pair.settled().await;
    traffic.advance(AFTERWARDS).await;
    traffic.finish(&pair).await;

    for process in PROCESSES {
        let restarts = inspect(&pair.project.container(process), "{{.RestartCount}}");
        assert_eq!(restarts, "0", "{process} must become a standby without ending");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_through_a_rolling_upgrade() {
    let next = Resource::tag(&IMAGE);
    let (mut pair, mut traffic) = busy_pair().await;
    pair.project.variables.push(("ONCEQ_IMAGE", next.name.clone()));
    let active = pair.settled().await;
    for process in [PROCESSES[1 - active], PROCESSES[active]] {
        pair.project.compose(&["up", "-d", "--no-deps", process]);
        assert_eq!(inspect(&pair.project.container(process), "{{.Config.Image}}"), next.name);
        pair.settled().await;
        traffic.advance(AFTERWARDS).await;
    }
    traffic.finish(&pair).await;
}

#[tokio::test]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn both_roles_are_healthy_and_the_secrets_are_kept_and_needed() {
    let pair = Pair::up().await;
    for service in ["hub-a", "hub-b", "edge", "postgres"] {
        let container = pair.project.container(service);
        let is_healthy = async || inspect(&container, "{{.State.Health.Status}}") == "healthy";
        eventually(&format!("{service} is healthy"), is_healthy).await;
    }
    let files = [".env", "secrets/hub.key", "secrets/postgres.password"];
    let read = || files.map(|name| fs::read_to_string(pair.file(name)).unwrap());
    let before = read();
    pair.make_secrets();
    assert_eq!(read(), before);
    let modes =
        [".env", "secrets"].map(|name| fs::metadata(pair.file(name)).unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o600, 0o700]);

    let onceq = |service: &str, words: &str| {
        pair.project
            .compose(&[&["exec", "-T", service, "onceq"][..], &words.split(' ').collect::<Vec<_>>()].concat())
    };
    onceq("edge", "send orders@hub hello --until delivered --wait 3m");
    assert_eq!(onceq("hub-a", "recv orders --url hub-a:7420,hub-b:7420"), "hello");
    let status = onceq("hub-a", "status");
    assert!(status.contains("hub-b:7420") && !status.contains(before[2].trim()), "{status}");
    let refused = pair.client_at(&[0, 1], "EDGE_TOKEN").queues().await.unwrap_err();
    assert_eq!(refused.code(), Some(Code::Unauthorized));
}
