//! The packets of one container's links: counting them, and losing them. All is done inside the
//! container's own network namespace, and leaves HTTP alone unless the container is cut off.

use std::{collections::BTreeMap, process::Output};

use serde_json::Value;

use crate::docker::*;

/// What leaves is counted before it can be lost, and what arrives after.
const RULES: &str = "
table ip onceq {
    set sent { type ipv4_addr; flags dynamic; counter; }
    set heard { type ipv4_addr; flags dynamic; counter; }
    chain leaving { type filter hook output priority 0; udp dport 7421 update @sent { ip daddr }; }
    chain faults { type filter hook input priority 0; }
    chain cut { type filter hook output priority 10; }
    chain arrived { type filter hook input priority 10; udp dport 7421 update @heard { ip saddr }; }
}";

/// A lane for the links' packets alone. Where the kernel cannot make it, netem takes HTTP too.
const LANE: [&str; 3] = [
    "qdisc replace dev eth0 root handle 1: htb",
    "class add dev eth0 parent 1: classid 1:1 htb rate 10gbit quantum 1500",
    "filter add dev eth0 parent 1: protocol ip u32 match ip protocol 17 0xff match ip dport 7421 0xffff flowid 1:1",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Netem,
    Nftables,
}

/// Packets, by the address at the other end.
#[derive(Debug)]
pub(super) struct Counts {
    sent: BTreeMap<String, u64>,
    heard: BTreeMap<String, u64>,
}

impl Counts {
    pub(super) fn sent_to(&self, address: &str) -> u64 {
        self.sent.get(address).copied().unwrap_or(0)
    }

    pub(super) fn heard_from(&self, address: &str) -> u64 {
        self.heard.get(address).copied().unwrap_or(0)
    }
}

pub(super) struct Network {
    pid: String,
    pub(super) address: String,
}

impl Network {
    /// Starts counting from zero, with no faults. It holds until the container stops.
    pub(super) fn of(container: &str) -> Self {
        let network = Self { pid: inspect(container, "{{.State.Pid}}"), address: address_of(container) };
        network.nft(&format!("add table ip onceq; delete table ip onceq; {RULES}"));
        network
    }

    fn nft(&self, script: &str) -> String {
        ok(&["nsenter", "--net", "--target", &self.pid, "nft", "--json", script])
    }

    fn tc(&self, line: &str) -> Output {
        run(&[&["nsenter", "--net", "--target", &self.pid, "tc"][..], &line.split(' ').collect::<Vec<_>>()]
            .concat())
    }

    pub(super) fn counts(&self) -> Counts {
        let table: Value = serde_json::from_str(&self.nft("list table ip onceq")).unwrap();
        let read = |name: &str| {
            let set = table["nftables"].as_array().unwrap().iter().find(|item| item["set"]["name"] == name);
            let elements =
                set.unwrap()["set"]["elem"].as_array().into_iter().flatten().map(|item| &item["elem"]);
            elements
                .map(|item| {
                    (item["val"].as_str().unwrap().into(), item["counter"]["packets"].as_u64().unwrap())
                })
                .collect()
        };
        Counts { sent: read("sent"), heard: read("heard") }
    }

    pub(super) fn lose(&self, percent: u32) -> Method {
        let lane = LANE.map(|line| self.tc(line));
        let parent =
            if lane.iter().all(|made| made.status.success()) { "parent 1:1" } else { "root handle 2:" };
        let netem = |arguments: &str| self.tc(&format!("qdisc replace dev eth0 {parent} netem {arguments}"));
        let added = netem(&format!("loss {percent}% delay 20ms 5ms duplicate 1% reorder 5% 50% limit 10000"));
        if added.status.success() {
            return Method::Netem;
        }
        // Only the kernel says this, and tc asks it only once it has understood every argument.
        let is_kernels =
            |answer: &Output| String::from_utf8_lossy(&answer.stderr).contains("qdisc kind is unknown");
        assert!(is_kernels(&added), "tc does not accept the arguments: {added:?}");
        assert!(!is_kernels(&netem("loss much")));
        self.nft(&format!("add rule ip onceq faults udp dport 7421 numgen random mod 100 < {percent} drop"));
        Method::Nftables
    }

    /// Drops all that comes from the other, and counts it.
    pub(super) fn block(&self, other: &Self) {
        self.nft(&format!("add rule ip onceq faults ip saddr {} counter drop", other.address));
    }

    /// Drops all that comes from anywhere else or goes there, as a pulled cable would.
    pub(super) fn cut_off(&self) {
        self.nft("add rule ip onceq faults iif != lo counter drop; add rule ip onceq cut oif != lo drop");
    }

    /// Ends the blocks, and gives how many packets they have dropped.
    pub(super) fn heal(&self) -> u64 {
        let chain: Value = serde_json::from_str(&self.nft("list chain ip onceq faults")).unwrap();
        self.nft("flush chain ip onceq faults; flush chain ip onceq cut");
        let rules =
            chain["nftables"].as_array().unwrap().iter().filter_map(|item| item["rule"]["expr"].as_array());
        rules.flatten().filter_map(|part| part["counter"]["packets"].as_u64()).sum()
    }
}
