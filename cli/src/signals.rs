//! Being asked to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

/// While this exists, SIGINT and SIGTERM no longer end the process.
pub(crate) struct Stops(Vec<Signal>);

impl Stops {
    pub(crate) fn catch() -> std::io::Result<Self> {
        Ok(Self(vec![signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    /// Also takes a terminal that closes for a stop, unless the process runs under `nohup`.
    pub(crate) fn and_hangups(mut self) -> std::io::Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status
            .lines()
            .find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
        // The lowest bit is SIGHUP's.
        if ignored.is_some_and(|signals| signals & 1 == 0) {
            self.0.push(signal(SignalKind::hangup())?);
        }
        Ok(self)
    }

    pub(crate) async fn next(&mut self) {
        futures_util::future::select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// From this call on, SIGINT and SIGTERM complete the future and no longer end the process.
pub(crate) fn stop_requested() -> std::io::Result<impl Future<Output = ()>> {
    let mut stops = Stops::catch()?;
    Ok(async move { stops.next().await })
}
