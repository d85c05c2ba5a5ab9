//! The Debian package under a real systemd, and `cargo install`.

use std::sync::LazyLock;

use crate::docker::*;

/// The package, and a later version of it.
static PACKAGES: LazyLock<[String; 2]> = LazyLock::new(|| {
    ok(&["tests/deploy/images", "systemd"]);
    let folder = concat!("PACKAGE_FOLDER=", env!("CARGO_TARGET_TMPDIR"));
    let binary = std::env::var("ONCEQ_BINARY").unwrap_or_default();
    ["PACKAGE_VERSION=", "PACKAGE_VERSION=999"]
        .map(|version| ok(&[folder, version, "deploy/debian/build", &binary]))
});

/// It is not privileged, and sees only its own control groups.
const BOOT: &str =
    "mount -o remount,bind,rw /sys/fs/cgroup/systemd || mount -o remount,bind,rw /sys/fs/cgroup
    exec /lib/systemd/systemd --unit=basic.target";

async fn machine(network: &str) -> Container {
    let packages = &*PACKAGES;
    let mut words = vec![
        "--network",
        network,
        "--cgroupns",
        "private",
        "--cap-add",
        "SYS_ADMIN",
        "--cap-add",
        "SYS_PTRACE",
    ];
    words.extend(["--security-opt", "apparmor=unconfined", "--tmpfs", "/run", "--tmpfs", "/tmp"]);
    let machine = Container::start(&[&words[..], &["onceq-test-systemd", "sh", "-c", BOOT]].concat());
    for (package, name) in packages.iter().zip(["first.deb", "later.deb"]) {
        ok(&["docker", "cp", package, &format!("{}:/{name}", machine.0)]);
    }
    eventually("it has booted", async || machine.succeeds("systemctl is-active basic.target")).await;
    machine.shell("dpkg -i first.deb");
    machine
}

fn property(machine: &Container, name: &str) -> String {
    machine.shell(&format!("systemctl show onceq --value --property {name}"))
}

#[tokio::test]
#[ignore = "needs Docker and debhelper: tests/deploy/run --all"]
async fn two_machines_are_linked_and_keep_their_data_through_upgrade_removal_and_purge() {
    let network = Resource::network();
    let (hq, shop) = (machine(&network.name).await, machine(&network.name).await);
    assert_eq!(
        (property(&hq, "ActiveState"), property(&hq, "UnitFileState")),
        ("active".into(), "enabled".into())
    );
    hq.shell("echo '# edited' >> /etc/onceq/onceq.toml");
    shop.shell(&format!("onceq peer join --name hq {}", hq.shell("onceq peer invite shop")));
    let key = hq.shell("onceq key --config /etc/onceq/onceq.toml");
    assert!(shop.shell("onceq peer show hq").contains(&key));
    assert!(hq.shell("onceq key 2>&1").contains("For that of the service"));

    let steps = [
        "dpkg -i later.deb",
        "dpkg --remove onceq; ! systemctl is-active onceq || exit 1; dpkg -i later.deb",
        "dpkg --purge onceq; test ! -e /etc/onceq; dpkg -i later.deb",
    ];
    for (nth, step) in steps.into_iter().enumerate() {
        shop.shell(&format!("onceq send orders@hq m{nth} --until delivered --wait 3m"));
        let before = property(&hq, "MainPID");
        hq.shell(step);
        assert_eq!(property(&hq, "ActiveState"), "active", "{step}");
        assert_ne!(property(&hq, "MainPID"), before, "{step}");
        assert_eq!(hq.succeeds("grep '# edited' /etc/onceq/onceq.toml"), !step.contains("purge"));
        assert_eq!(
            hq.shell("stat -c '%U:%G %a' /etc/onceq /var/lib/onceq"),
            "root:onceq 750\nonceq:onceq 700"
        );
    }
    shop.shell("onceq send orders@hq m3 --until delivered --wait 3m");
    assert_eq!(hq.shell("onceq recv orders --max 9"), "m0\nm1\nm2\nm3");
}

#[tokio::test]
#[ignore = "needs Docker and debhelper: tests/deploy/run --all"]
async fn the_service_reloads_is_restarted_by_its_watchdog_and_is_restored_by_root() {
    let machine = machine("none").await;
    report(machine.shell("systemd-analyze security onceq --threshold 20").lines().last().unwrap());
    machine.shell("onceq send q kept; curl -fsS localhost:7420/metrics | grep process_start_time");

    let pid = property(&machine, "MainPID");
    machine.shell("echo 'levle = 1' >> /etc/onceq/onceq.toml");
    assert!(!machine.succeeds("systemctl reload onceq"));
    machine.shell(r#"sed -i 's/^levle.*/[queues.new]/' /etc/onceq/onceq.toml; systemctl reload onceq"#);
    eventually("it has the new queue", async || machine.succeeds("onceq queue show new")).await;
    assert_eq!(property(&machine, "MainPID"), pid);

    machine.shell(
        "mkdir /etc/systemd/system/onceq.service.d; printf '[Service]\\nWatchdogSec=5s' > /etc/systemd/system/onceq.service.d/test.conf
        systemctl daemon-reload; systemctl restart onceq",
    );
    let first = property(&machine, "WatchdogTimestampMonotonic");
    eventually("it has reported", async || property(&machine, "WatchdogTimestampMonotonic") != first).await;
    machine.shell("systemctl kill --signal STOP onceq");
    eventually("it is restarted", async || property(&machine, "NRestarts") == "1").await;

    machine.shell(
        "onceq health --wait 3m; onceq store backup saved; systemctl stop onceq
        test $(systemctl show onceq --value --property Result) = success
        rm /var/lib/onceq/*; export ONCEQ_CONFIG=/etc/onceq/onceq.toml
        onceq store restore saved; onceq key; systemctl start onceq",
    );
    assert_eq!(machine.shell("onceq recv q"), "kept");
}

#[tokio::test]
#[ignore = "needs Docker and debhelper: tests/deploy/run --all"]
async fn the_package_has_man_pages_and_completions_and_runs_the_demo() {
    let machine = machine("none").await;
    assert!(machine.shell("man onceq-peer-invite").contains("--ttl"));
    machine.shell("bash -ec '. /usr/share/bash-completion/completions/onceq; complete -p onceq'");
    machine.shell("test -s /usr/share/zsh/vendor-completions/_onceq -a -s /usr/share/fish/vendor_completions.d/onceq.fish");
    report(&machine.shell("setpriv --reuid nobody onceq demo --json"));
}

#[test]
#[ignore = "builds the last commit anew: tests/deploy/run --all"]
fn cargo_install_from_git_runs_the_demo() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("file://{}", std::fs::canonicalize(CHECKOUT).unwrap().display());
    succeed(
        command(&["cargo", "install", "--locked", "--root", ".", "--git", &url, "onceq"])
            .current_dir(&folder),
    );
    report(&succeed(command(&["bin/onceq", "demo", "--json"]).current_dir(&folder)));
}
