//! Tells systemd how the node is doing, as sd_notify(3) describes. Without systemd it does nothing.

use std::{
    ffi::OsStr,
    io,
    os::unix::net::{SocketAddr, UnixDatagram},
    time::Duration,
};

use onceq_driver::EngineHandle;
use rustix::time::{ClockId, clock_gettime};
use tracing::warn;

/// How long a message may wait for room in systemd's socket.
const SEND_PATIENCE: Duration = Duration::from_secs(5);
/// So that one slow commit does not use up the watchdog's time.
const REPORTS_IN_TIME: u32 = 4;

pub(crate) fn ready(status: &str) {
    notify(&format!("READY=1\nSTATUS={}", onceq_common::text::printable(status)));
}

/// [`ready`] must follow.
pub(crate) fn reloading() {
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
}

pub(crate) fn stopping() {
    notify("STOPPING=1\nSTATUS=Stopping");
}

/// Reports for as long as the engine keeps coming back for more work. A full disk does not stop the
/// reports, since a restart would not mend it.
pub(crate) async fn feed_watchdog(engine: EngineHandle) {
    let Some(time) = watchdog_time() else { return };
    loop {
        engine.progress().await;
        notify("WATCHDOG=1");
        tokio::time::sleep(time / REPORTS_IN_TIME).await;
    }
}

fn watchdog_time() -> Option<Duration> {
    let number = |variable| std::env::var(variable).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
    number("WATCHDOG_USEC").filter(|micros| is_ours && *micros > 0).map(Duration::from_micros)
}

fn notify(message: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let send = || {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(SEND_PATIENCE))?;
        socket.send_to_addr(message.as_bytes(), &address(&name)?)
    };
    if let Err(error) = tokio::task::block_in_place(send) {
        warn!(%error, socket = ?name, "cannot notify systemd");
    }
}

/// The sd-notify crate does not know abstract names, which container managers use.
fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        return <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
