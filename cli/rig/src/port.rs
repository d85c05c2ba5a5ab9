//! Ports that stay free while a node restarts.

use std::{
    net::{Ipv4Addr, TcpListener, UdpSocket},
    ops::Range,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
};

use anyhow::Context;

/// Below the range from which the kernel picks ports by itself.
const PORTS: Range<u32> = 12_000..32_000;

/// A port that is free for both TCP and UDP, and that this process has not been given lately.
pub fn free_port() -> anyhow::Result<u16> {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(PORTS).into());
    let next = |_| (PORTS.start + NEXT.fetch_add(1, Ordering::Relaxed) % PORTS.len() as u32) as u16;
    let is_free = |port: &u16| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok()
            && UdpSocket::bind((Ipv4Addr::LOCALHOST, *port)).is_ok()
    };
    PORTS.map(next).find(is_free).context("there is no free port on 127.0.0.1")
}
