//! Standard output, with an exact account of which messages have left by it.
//!
//! A write to a pipe succeeds as soon as the kernel has the bytes, and they are thrown away if the
//! reader leaves. So each message goes into a pipe only when the one before has been read, and
//! `onceq recv --follow | head -n 3` takes three messages from the queue and no more.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, MetadataExt},
    },
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, poll};
use tokio::task::spawn_blocking;

/// A program that started this one may be waiting for it to end before it reads at all. After this
/// long it is trusted to, since waiting for each other would never end.
const PARENT_PATIENCE: Duration = Duration::from_secs(2);
/// A reader that keeps up takes a message within this. There is no event for it, so it is looked for.
const SPIN: Duration = Duration::from_micros(200);
const LONGEST_NAP: Duration = Duration::from_millis(20);

pub(super) struct Sink {
    file: File,
    is_pipe: bool,
    is_file: bool,
    is_socket: bool,
    /// Of the current batch.
    written: AtomicUsize,
    has_been_read: AtomicBool,
    is_trusted: AtomicBool,
    interrupted: AtomicBool,
}

impl Sink {
    pub(super) fn stdout() -> io::Result<Self> {
        let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let kind = file.metadata()?.file_type();
        let (is_pipe, is_file) = (kind.is_fifo(), kind.is_file());
        Ok(Self {
            file,
            is_pipe,
            is_file,
            is_socket: kind.is_socket(),
            written: 0.into(),
            has_been_read: false.into(),
            is_trusted: false.into(),
            interrupted: false.into(),
        })
    }

    /// Completes when the output is a pipe or socket whose reader has left.
    pub(super) fn closed(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        let sink = self.clone();
        let watch =
            (self.is_pipe || self.is_socket).then(|| spawn_blocking(move || while !sink.is_closed(None) {}));
        async {
            match watch {
                Some(watch) => drop(watch.await),
                None => std::future::pending().await,
            }
        }
    }

    /// Writes one batch. However that ends, [`Self::written`] says how far it came.
    pub(super) async fn write(
        self: &Arc<Self>,
        records: impl Iterator<Item = io::Result<Vec<u8>>>,
    ) -> io::Result<()> {
        self.written.store(0, SeqCst);
        let (sink, records) = (self.clone(), records.collect::<io::Result<Vec<_>>>()?);
        spawn_blocking(
            move || if sink.is_pipe { sink.write_to_pipe(&records) } else { sink.write_whole(&records) },
        )
        .await?
    }

    pub(super) fn written(&self) -> usize {
        self.written.load(SeqCst)
    }

    pub(super) fn interrupt(&self) {
        self.interrupted.store(true, SeqCst);
    }

    fn write_whole(&self, records: &[Vec<u8>]) -> io::Result<()> {
        let (mut done, mut result) = (0, Ok(()));
        for record in records.iter().take_while(|_| !self.interrupted.load(SeqCst)) {
            result = self.write_all(record);
            if result.is_err() {
                break;
            }
            done += 1;
            if !self.is_file {
                self.written.store(done, SeqCst);
            }
        }
        // The ack will outlive a power cut, so the file must too.
        if self.is_file {
            self.file
                .sync_data()
                .or_else(|error| if error.kind() == ErrorKind::InvalidInput { Ok(()) } else { Err(error) })?;
            self.written.store(done, SeqCst);
        }
        result
    }

    fn write_to_pipe(&self, records: &[Vec<u8>]) -> io::Result<()> {
        for (index, record) in records.iter().enumerate().take_while(|_| !self.interrupted.load(SeqCst)) {
            if let Err(error) = self.write_all(record).and_then(|()| self.wait_for_reader()) {
                // What a trusted reader has left behind can still be saved, if it is of this batch.
                let (mut unread, mut read) =
                    (if self.is_trusted.load(SeqCst) { self.unread()? } else { 0 }, index);
                while unread > 0 && read > 0 {
                    read -= 1;
                    unread = unread.saturating_sub(records[read].len() as u64);
                }
                self.written.store(read, SeqCst);
                return Err(error);
            }
            self.written.store(index + 1, SeqCst);
        }
        Ok(())
    }

    fn wait_for_reader(&self) -> io::Result<()> {
        let (started, mut has_asked) = (Instant::now(), false);
        while !self.is_trusted.load(SeqCst) && self.unread()? > 0 {
            let waited = started.elapsed();
            if waited < SPIN {
                std::thread::yield_now();
            } else if self.is_closed(Some((waited / 4).min(LONGEST_NAP))) || self.interrupted.load(SeqCst) {
                return if self.unread()? == 0 { Ok(()) } else { Err(ErrorKind::BrokenPipe.into()) };
            } else if waited > PARENT_PATIENCE && !std::mem::replace(&mut has_asked, true) {
                self.is_trusted
                    .store(!self.has_been_read.load(SeqCst) && self.is_read_by_an_ancestor(), SeqCst);
            }
        }
        self.has_been_read.store(true, SeqCst);
        Ok(())
    }

    fn is_read_by_an_ancestor(&self) -> bool {
        let Ok(pipe) = self.file.metadata() else { return false };
        let parent = |pid: &u32| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
        };
        // The link to a descriptor is readable if the descriptor is.
        let reads_pipe = |entry: fs::DirEntry| {
            entry.metadata().is_ok_and(|link| link.mode() & 0o400 != 0)
                && fs::metadata(entry.path())
                    .is_ok_and(|file| (file.dev(), file.ino()) == (pipe.dev(), pipe.ino()))
        };
        let ancestors = std::iter::successors(parent(&std::process::id()), parent);
        ancestors
            .filter_map(|pid| fs::read_dir(format!("/proc/{pid}/fd")).ok())
            .flatten()
            .flatten()
            .any(reads_pipe)
    }

    /// The output may have been left non-blocking by whoever shares it.
    fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match (&self.file).write(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => bytes = &bytes[count..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => drop(self.poll(PollFlags::OUT, None)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn unread(&self) -> io::Result<u64> {
        Ok(rustix::io::ioctl_fionread(&self.file)?)
    }

    fn is_closed(&self, patience: Option<Duration>) -> bool {
        !self.poll(PollFlags::empty(), patience).is_empty()
    }

    fn poll(&self, events: PollFlags, patience: Option<Duration>) -> PollFlags {
        let mut watched = [PollFd::new(&self.file, events)];
        let patience = patience.and_then(|patience| patience.try_into().ok());
        poll(&mut watched, patience.as_ref()).map_or(PollFlags::empty(), |_| watched[0].revents())
    }
}
