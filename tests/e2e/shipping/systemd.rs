//! The unit, and what a node tells systemd's socket.

use std::os::{
    linux::net::SocketAddrExt,
    unix::net::{SocketAddr, UnixDatagram},
};

use rustix::process::Signal;

use super::*;

struct Manager(tokio::net::UnixDatagram);

impl Manager {
    fn of(node: &mut Node, name: &str) -> Self {
        let address = name
            .strip_prefix('@')
            .map_or_else(|| SocketAddr::from_pathname(name), SocketAddr::from_abstract_name);
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        node.environment.insert("NOTIFY_SOCKET".into(), name.into());
        Self(socket.try_into().unwrap())
    }

    async fn next(&self) -> String {
        let mut bytes = Vec::with_capacity(4096);
        tokio::time::timeout(PATIENCE, self.0.recv_buf(&mut bytes)).await.unwrap().unwrap();
        String::from_utf8(bytes).unwrap()
    }
}

#[tokio::test]
async fn a_node_says_when_it_is_ready_reloading_and_stopping() {
    let lab = Lab::new();
    for name in
        [lab.path().join("notify").display().to_string(), format!("@onceq-test-{}", fastrand::u64(..))]
    {
        let mut a = lab.node("a");
        let manager = Manager::of(&mut a, &name);
        // This watchdog is another process's, so nothing is said to it.
        a.environment.extend(
            [("WATCHDOG_USEC", "1000"), ("WATCHDOG_PID", "1")]
                .map(|(name, value)| (name.into(), value.into())),
        );
        a.spawn().unwrap();
        let ready = format!("READY=1\nSTATUS=HTTP on {}, links on {}", a.http, a.link);
        assert_eq!(manager.next().await, ready);
        a.send("q", "it needs no second try").await;

        for (level, status) in [("loud", "; the last reload failed, and the log says why"), ("debug", "")] {
            a.set("log.level", level).write_config().unwrap();
            a.signal(Signal::HUP).unwrap();
            manager
                .next()
                .await
                .strip_prefix("RELOADING=1\nMONOTONIC_USEC=")
                .unwrap()
                .parse::<u64>()
                .unwrap();
            assert_eq!(manager.next().await, format!("{ready}{status}"));
        }
        assert!(a.stop().await.unwrap().success());
        assert!(manager.next().await.starts_with("STOPPING=1\n"));
    }
}

#[tokio::test]
async fn the_watchdog_is_fed_while_the_engine_is_idle_but_not_while_its_disk_hangs() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let shim = Shim::install(&mut a);
    let manager = Manager::of(&mut a, lab.path().join("notify").to_str().unwrap());
    a.environment.insert("WATCHDOG_USEC".into(), "400000".into());
    a.spawn().unwrap();
    assert!(manager.next().await.starts_with("READY=1"));
    for _ in 0..3 {
        assert_eq!(manager.next().await, "WATCHDOG=1");
    }

    shim.on("sync_hangs", "");
    let watch = async {
        // That takes ten seconds of hanging, in which a hundred reports would be due.
        let mut last_report = std::time::Instant::now();
        let is_hung =
            eventually("it is not ready", async || a.request("GET /readyz", &[], "").await.status == 503);
        tokio::select! {
            () = is_hung => {}
            () = async { loop { manager.next().await; last_report = std::time::Instant::now(); } } => {}
        }
        assert!(last_report.elapsed().as_secs() >= 2, "it reported while its disk hung");
        shim.off("sync_hangs");
    };
    tokio::join!(a.send("q", "x"), watch);
    assert_eq!(manager.next().await, "WATCHDOG=1");
}

#[tokio::test]
async fn a_socket_that_is_gone_does_not_stop_the_node() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    a.environment.insert("NOTIFY_SOCKET".into(), lab.path().join("gone").display().to_string());
    start([&mut a]).await;
    a.send("q", "x").await;
    eventually("it has said so", async || a.log().contains("cannot notify systemd")).await;
}

#[tokio::test]
async fn the_units_exposure_is_at_most_two() {
    if !is_installed("systemd-analyze") {
        return;
    }
    let mut analyze = Command::new("systemd-analyze");
    analyze.args(["security", "--offline=true", "--threshold=20"]).arg(deploy("systemd/onceq.service"));
    assert!(run(analyze, b"").await.ok().contains("Overall exposure level"));
}
