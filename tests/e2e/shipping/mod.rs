//! What an operator's own tools see of a node, and the files under `deploy`.

mod prometheus;
mod systemd;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use crate::{accidents::Shim, support::*};

fn deploy(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy").join(file)
}

#[tokio::test]
async fn health_needs_no_token_and_finds_the_node_by_its_settings() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let shim = Shim::install(&mut a);
    a.set("tokens.app.secret", "right").set("tokens.app.allow", "send").write_config().unwrap();
    let health = "env -u ONCEQ_URL ONCEQ_TOKEN=wrong onceq health";
    a.shell(health).await.failed(1, &a.http.to_string());
    a.spawn().unwrap();
    assert_eq!(a.shell(&format!("{health} --wait 90s")).await.ok(), "ready\n");
    assert_eq!(a.cli(&["health", "--json"], b"").await.ok(), "{\"ready\":true}\n");

    shim.on("sync_hangs", "");
    let (url, token) = (a.url(), [("Authorization", "Bearer right")]);
    let notice = async {
        eventually("it is not healthy", async || a.shell(health).await.status != 0).await;
        a.shell(health).await.failed(1, "disk does not answer");
        shim.off("sync_hangs");
    };
    tokio::join!(request(&url, "POST /v1/queues/q/messages", &token, "x"), notice);
    a.shell(health).await.ok();
}

#[tokio::test]
async fn health_trusts_the_nodes_own_certificate_whatever_its_name() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hq.example.com -keyout key -out cert";
    if a.shell(make).await.status != 0 {
        return skip("openssl is not installed");
    }
    a.set("http.tls_cert", "cert").set("http.tls_key", "key").spawn().unwrap();
    a.shell("env -u ONCEQ_URL onceq health --wait 90s").await.ok();
}

#[tokio::test]
async fn every_command_has_a_man_page() {
    let lab = Lab::new();
    let a = lab.node("a");
    a.shell("onceq manual man/man1").await.ok();
    let page = |name: &str| std::fs::read_to_string(a.home.join(format!("man/man1/{name}.1"))).unwrap();
    assert!(page("onceq").contains("onceq\\-send(1)"));
    assert!(page("onceq-peer-invite").contains(".nf\nExamples:\n  onceq peer invite shop"));
}

#[tokio::test]
async fn what_root_makes_in_a_services_directory_is_the_services() {
    if !rustix::process::geteuid().is_root() {
        return skip("it needs root");
    }
    let lab = Lab::new();
    let a = lab.running("a").await;
    let script = "onceq store backup saved; mkdir service; chown 1234:4321 service; unset ONCEQ_CONFIG
        onceq key --data-dir service >&2; onceq store restore saved --data-dir service; stat -c '%n %u:%g' service/*";
    let wanted = ["lock", "node.key", "store.redb", "store.redb-log"]
        .map(|file| format!("service/{file} 1234:4321\n"));
    assert_eq!(a.shell(script).await.ok(), wanted.concat());
    let linked =
        "echo mine > own; ln -sf ../own service/lock; ln -s ../own service/store.redb.new; unset ONCEQ_CONFIG
        onceq store compact --data-dir service >&2; stat -c %u own; cat own";
    assert_eq!(a.shell(linked).await.ok(), "0\nmine\n");
}

#[tokio::test]
async fn the_kubernetes_manifests_fit_the_schema() {
    if !is_installed("kubernetes-validate") {
        return;
    }
    for (folder, objects) in [("kubernetes", 3), ("failover/kubernetes", 4)] {
        let mut validate = Command::new("kubernetes-validate");
        validate
            .arg("--strict")
            .args(std::fs::read_dir(deploy(folder)).unwrap().map(|file| file.unwrap().path()));
        let ran = run(validate, b"").await;
        assert_eq!((ran.status, format!("{ran:?}").matches(" passed for ").count()), (0, objects), "{ran:?}");
    }
}
