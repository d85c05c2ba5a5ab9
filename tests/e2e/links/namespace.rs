//! A network namespace for one test, with nothing but loopback.

use std::{
    fs::File,
    io::Read,
    os::fd::AsFd,
    process::{Command, Stdio},
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::support::*;

/// This thread, and whatever it starts, is inside until it is dropped.
pub(super) struct Namespace(File);

fn enter(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
}

impl Namespace {
    /// If it cannot, the test is said to be skipped.
    pub(super) fn enter() -> Option<Self> {
        if !["unshare", "ip", "nft"].into_iter().all(is_installed) {
            return None;
        }
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "echo; read _"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = holder.stderr(Stdio::null()).spawn().unwrap();
        let is_inside = holder.stdout.take().unwrap().read_exact(&mut [0]).is_ok();
        let inside = is_inside.then(|| File::open(format!("/proc/{}/ns/net", holder.id())).unwrap());
        holder.wait().unwrap();
        let Some(inside) = inside else {
            skip("a network namespace needs root");
            return None;
        };
        let namespace = Self(File::open("/proc/thread-self/ns/net").unwrap());
        enter(&inside);
        namespace.run("ip link set lo mtu 1500 up");
        Some(namespace)
    }

    pub(super) fn run(&self, script: &str) {
        assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
    }

    pub(super) fn block_udp(&self) {
        self.run("nft 'table inet wall { chain in { type filter hook input priority 0; meta l4proto udp drop; }; }'");
    }

    pub(super) fn unblock_udp(&self) {
        self.run("nft delete table inet wall");
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        enter(&self.0);
    }
}
