//! Containers with traffic in every direction, and faults that the packet counters prove.

mod failover;
mod network;
mod pair;
mod project;
mod stack;
mod traffic;

use network::{Method, Network};
use onceq_client::{Message, PeerState, State, Until};
use stack::{SITES, Site, Stack};
use traffic::{Nodes, Traffic};

use crate::docker::*;

/// Messages of each flow that must cross after a fault.
const AFTERWARDS: u64 = 100;

async fn busy_stack() -> (Stack, Traffic) {
    let stack = Stack::up().await;
    stack.link_edges().await;
    let ends = SITES.into_iter().flat_map(|from| from.others().map(|to| (from, to))).collect();
    let traffic = Traffic::between(&stack, ends, "").await;
    (stack, traffic)
}

/// Waits until both others have given the victim up, and checks that meanwhile they heard each other
/// but not the victim. Gives how many packets they sent it in vain.
async fn await_silence(stack: &Stack, victim: Site, address: &str) -> u64 {
    let networks = victim.others().map(|site| Network::of(&stack.container(site)));
    let mut in_vain = 0;
    for (nth, site) in victim.others().into_iter().enumerate() {
        let (own, other) = (&networks[nth], &networks[1 - nth]);
        eventually(&format!("{site:?} keeps a backlog for {victim:?}"), async || {
            let peer = stack.peer(site, victim).await.unwrap();
            peer.state == PeerState::Down
                && peer.backlog > 0
                && own.counts().heard_from(&other.address) >= 100
        })
        .await;
        assert_eq!(own.counts().heard_from(address), 0);
        in_vain += own.counts().sent_to(address);
    }
    report(&format!("{victim:?} sent no packet, and was sent {in_vain} in vain"));
    in_vain
}

#[tokio::test]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn one_command_links_the_nodes_and_links_them_again_after_one_is_wiped() {
    let stack = Stack::up().await;
    let deliver = async |from: Site, address: &str| {
        let node = stack.client(from);
        let id = node.send(&address.parse().unwrap(), &Message::new("x")).await.unwrap().id.unwrap();
        assert_eq!(node.wait(&id, Until::Delivered, PATIENCE).await.unwrap().state, State::Delivered);
    };
    deliver(Site::Edge1, "q@hub").await;
    stack.compose(&["--profile", "monitoring", "config", "--quiet"]);
    stack.project.wipe("hub");
    stack.compose(&["up", "-d"]);
    deliver(Site::Edge1, "q@hub").await;
    stack.await_link(Site::Hub, Site::Edge2).await;
    deliver(Site::Hub, "q@edge-2").await;
}

async fn through_loss(percent: u32) {
    let (stack, mut traffic) = busy_stack().await;
    let networks = SITES.map(|site| Network::of(&stack.container(site)));
    let method = networks.each_ref().map(|network| network.lose(percent))[0];
    let totals = || {
        let counts = networks.each_ref().map(Network::counts);
        let pairs =
            || counts.iter().flat_map(|counts| networks.iter().map(move |other| (counts, &other.address)));
        let sent: u64 = pairs().map(|(counts, address)| counts.sent_to(address)).sum();
        (sent as f64, pairs().map(|(counts, address)| counts.heard_from(address)).sum::<u64>() as f64)
    };
    let before = totals();
    traffic.advance(1000).await;
    traffic.finish(&stack).await;
    let after = totals();
    let (sent, heard) = (after.0 - before.0, after.1 - before.1);
    let lost = 100.0 * (sent - heard) / sent;
    let how = match method {
        Method::Netem => "tc netem, with delay, duplication and reordering,",
        Method::Nftables => "nftables (this kernel has no netem, though tc accepts its arguments)",
    };
    report(&format!("{how} lost {lost:.1}% of {sent} packets"));
    assert!((lost - f64::from(percent)).abs() < 4.0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_through_10_percent_loss() {
    through_loss(10).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_through_30_percent_loss() {
    through_loss(30).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_when_a_partition_heals() {
    let (stack, mut traffic) = busy_stack().await;
    let [hub, edges @ ..] = SITES.map(|site| Network::of(&stack.container(site)));
    for edge in &edges {
        hub.block(edge);
        edge.block(&hub);
    }
    let heard = || {
        edges
            .each_ref()
            .map(|edge| hub.counts().heard_from(&edge.address) + edge.counts().heard_from(&hub.address))
    };
    let before = heard();
    for edge in Site::Hub.others() {
        for (at, other) in [(Site::Hub, edge), (edge, Site::Hub)] {
            let is_cut_off = async || stack.peer(at, other).await.unwrap().state == PeerState::Down;
            eventually(&format!("{at:?} has lost {other:?}"), is_cut_off).await;
        }
    }
    assert_eq!(heard(), before);
    let dropped = [&hub, &edges[0], &edges[1]].map(Network::heal);
    report(&format!("the partition dropped {dropped:?} packets, and let none through"));
    assert!(!dropped.contains(&0));
    traffic.advance(AFTERWARDS).await;
    traffic.finish(&stack).await;
}

async fn through_absence(victims: &[Site], leave: &str, come_back: &str) {
    let (stack, mut traffic) = busy_stack().await;
    for &victim in victims {
        let container = stack.container(victim);
        let address = address_of(&container);
        stack.docker(leave, victim).await;
        let in_vain = await_silence(&stack, victim, &address).await;
        match leave {
            // It says goodbye, so those that do not dial it send it nothing.
            "stop" => assert_eq!(inspect(&container, "{{.State.ExitCode}}"), "0"),
            _ => assert!(in_vain > 0),
        }
        stack.docker(come_back, victim).await;
        traffic.advance(AFTERWARDS).await;
    }
    traffic.finish(&stack).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_when_containers_are_killed() {
    through_absence(&[Site::Hub, Site::Edge1], "kill", "start").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_when_a_container_is_paused() {
    through_absence(&[Site::Hub], "pause", "unpause").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_through_a_rolling_restart() {
    through_absence(&SITES, "stop", "start").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_when_the_hub_is_recreated_on_its_volume_with_a_new_address() {
    let (stack, mut traffic) = busy_stack().await;
    let old = address_of(&stack.container(Site::Hub));
    ok(&["docker", "rm", "--force", &stack.container(Site::Hub)]);
    // Docker would hand out the same address again.
    let squatter = Container::start(&["--network", &stack.network(), "--entrypoint", "sh", "-i", &IMAGE]);
    await_silence(&stack, Site::Hub, &old).await;
    let edges = Site::Hub.others().map(|site| Network::of(&stack.container(site)));
    stack.compose(&["up", "-d", "hub"]);
    let new = address_of(&stack.container(Site::Hub));
    assert_ne!(new, old);
    traffic.advance(AFTERWARDS).await;
    let heard = edges.map(|edge| [&old, &new].map(|address| edge.counts().heard_from(address)));
    report(&format!("the edges heard {heard:?} packets from {old} and {new}"));
    assert!(heard.iter().all(|[old, new]| *old == 0 && *new > 0));
    drop(squatter);
    traffic.finish(&stack).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Docker and root: tests/deploy/run"]
async fn all_arrives_once_from_a_node_that_reaches_the_hub_only_through_an_edge() {
    let stack = Stack::with_a_node_behind_an_edge().await;
    let reaches = |node: &str| {
        run(&[
            "docker",
            "exec",
            &stack.container(Site::Line1),
            "onceq",
            "health",
            "--url",
            &format!("{node}:7420"),
        ])
        .status
        .success()
    };
    assert!(reaches("edge-1") && !reaches(&address_of(&stack.container(Site::Hub))));
    let mut traffic =
        Traffic::between(&stack, vec![(Site::Line1, Site::Hub), (Site::Hub, Site::Line1)], "@edge-1").await;
    let line = stack.client(Site::Line1);
    let outbox = async || line.queue(&"from-line-1@hub@edge-1".parse().unwrap()).await.unwrap();
    stack.docker("kill", Site::Hub).await;
    eventually("the line is told where its messages wait", async || {
        outbox().await.blocked.is_some_and(|why| why.ends_with("wait at edge-1"))
    })
    .await;
    stack.docker("kill", Site::Edge1).await;
    stack.docker("start", Site::Hub).await;
    eventually("the line has a backlog of its own", async || outbox().await.depth >= AFTERWARDS).await;
    stack.docker("kill", Site::Line1).await;
    for site in [Site::Edge1, Site::Line1] {
        stack.docker("start", site).await;
    }
    traffic.advance(AFTERWARDS).await;
    traffic.finish(&stack).await;
}
