//! Standard error, written by a thread of its own, so that a reader which has stalled stops nothing else.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::Duration,
};

use onceq_common::lock;
use prometheus::IntCounter;
use tracing::warn;

/// With this much unread, further lines are dropped.
const WAITING_BYTES: usize = 256 << 10;
const DRAIN_PATIENCE: Duration = Duration::from_secs(1);

/// Each write is one line.
#[derive(Clone)]
pub(super) struct Writer(Arc<Shared>);

struct Shared {
    waiting: Mutex<Waiting>,
    changed: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Waiting {
    lines: VecDeque<Vec<u8>>,
    /// Of those and of the line that is being written.
    bytes: usize,
}

impl Writer {
    pub(super) fn start(dropped: IntCounter) -> io::Result<Self> {
        // Not `Stderr` itself, whose lock the thread would hold while it waits.
        let stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let shared = Arc::new(Shared { waiting: Mutex::default(), changed: Condvar::new(), dropped });
        let writer = Self(shared.clone());
        std::thread::Builder::new().name("log".into()).spawn(move || shared.write_out(stderr))?;
        Ok(writer)
    }

    pub(super) fn drain(&self) {
        drop(
            self.0
                .changed
                .wait_timeout_while(lock(&self.0.waiting), DRAIN_PATIENCE, |waiting| waiting.bytes > 0),
        );
    }
}

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut waiting = lock(&self.0.waiting);
        if waiting.bytes >= WAITING_BYTES {
            self.0.dropped.inc();
        } else {
            waiting.bytes += line.len();
            waiting.lines.push_back(line.to_vec());
            self.0.changed.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn write_out(&self, mut stderr: File) {
        let mut reported = 0;
        loop {
            let waiting = self.changed.wait_while(lock(&self.waiting), |waiting| waiting.lines.is_empty());
            let line = waiting.unwrap_or_else(PoisonError::into_inner).lines.pop_front().unwrap_or_default();
            let is_written = stderr.write_all(&line).inspect_err(|_| self.dropped.inc()).is_ok();
            let has_caught_up = {
                let mut waiting = lock(&self.waiting);
                waiting.bytes -= line.len();
                waiting.bytes == 0
            };
            self.changed.notify_all();
            let dropped = self.dropped.get();
            if is_written && has_caught_up && dropped > reported {
                warn!(
                    lines = dropped - reported,
                    "log lines were dropped, since standard error was not being read"
                );
                reported = dropped;
            }
        }
    }
}
