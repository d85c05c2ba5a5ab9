//! One run of a user's command on one message or call. Nothing of that goes into its command line.

use std::{
    fs::File,
    future::pending,
    io::{self, Seek, Write},
    os::fd::AsFd,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use onceq_api::units::format_duration;
use rustix::{
    fs::{MemfdFlags, memfd_create},
    process::{Pid, Signal, kill_process_group, test_kill_process_group},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, copy, sink},
    process::{Child, ChildStderr, ChildStdout, Command},
    time::{sleep, timeout},
};

pub(crate) const HEADER_PREFIX: &str = "ONCEQ_HEADER_";

/// How long a command has between SIGTERM and SIGKILL.
const LAST_WORDS: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// With the words before it, this much of a standard error fits into a dead letter.
const TAIL_BYTES: usize = onceq_api::limits::ERROR_BYTES - 100;
/// What a pipe holds.
const PIECE_BYTES: usize = 64 << 10;

/// It has a process group of its own, so that Ctrl-C does not cut its work short.
pub(crate) struct Program {
    child: Child,
    output: Option<ChildStdout>,
    errors: Option<ChildStderr>,
    /// The end of what has come through `errors`.
    tail: Vec<u8>,
}

/// Which of a command's two streams this process reads. The other is its own.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Captured {
    Output,
    Errors,
}

impl Program {
    /// A variable with no value is removed.
    pub(crate) fn start(
        line: &str,
        body: &[u8],
        variables: impl IntoIterator<Item = (String, Option<String>)>,
        captured: Captured,
    ) -> io::Result<Self> {
        // From a pipe, the command would take half a body for a whole one if this process were killed.
        let mut input = File::from(memfd_create("body", MemfdFlags::CLOEXEC)?);
        input.write_all(body)?;
        input.rewind()?;

        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(line).stdin(input).process_group(0);
        match captured {
            Captured::Output => command.stdout(Stdio::piped()),
            Captured::Errors => command.stderr(Stdio::piped()),
        };
        // This process may itself be the command of another message.
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(HEADER_PREFIX.as_bytes()))
        {
            command.env_remove(name);
        }
        for (name, value) in variables {
            match value {
                Some(value) => command.env(name, value.replace('\0', "\u{fffd}")),
                None => command.env_remove(name),
            };
        }
        let mut child = command.spawn()?;
        Ok(Self { output: child.stdout.take(), errors: child.stderr.take(), tail: Vec::new(), child })
    }

    /// Waits for it, and gives up to `most` bytes of what it printed. More is read and dropped, lest the
    /// command die of a closed pipe half way through its work.
    pub(crate) async fn output(&mut self, most: usize) -> io::Result<(ExitStatus, Vec<u8>)> {
        let mut output = Vec::new();
        let keep =
            async |piece: &[u8]| output.extend_from_slice(&piece[..piece.len().min(most - output.len())]);
        let status = read_until_exit(&mut self.child, self.output.as_mut(), keep).await?;
        self.leave_pipes();
        Ok((status, output))
    }

    /// Waits for it, and passes on what it writes to its standard error. [`Self::last_words`] has the end of that.
    pub(crate) async fn ended_aloud(&mut self) -> io::Result<ExitStatus> {
        let (tail, mut own) = (&mut self.tail, tokio::io::stderr());
        let pass_on = async |piece: &[u8]| {
            tail.extend_from_slice(piece);
            tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
            drop(own.write_all(piece).await.and(own.flush().await));
        };
        let status = read_until_exit(&mut self.child, self.errors.as_mut(), pass_on).await?;
        self.leave_pipes();
        Ok(status)
    }

    /// `why` it has failed, and then the end of its standard error.
    pub(crate) fn last_words(&self, why: &str) -> String {
        let text = String::from_utf8_lossy(&self.tail);
        match text[text.ceil_char_boundary(text.len().saturating_sub(TAIL_BYTES))..].trim() {
            "" => why.into(),
            tail => format!("{why}: {tail}"),
        }
    }

    /// Whatever still writes, in the background or as it cleans up, would die of a closed pipe.
    fn leave_pipes(&mut self) {
        if let Some(mut pipe) = self.output.take() {
            tokio::spawn(async move { copy(&mut pipe, &mut sink()).await });
        }
        if let Some(mut pipe) = self.errors.take() {
            tokio::spawn(async move {
                drop(copy(&mut pipe, &mut tokio::io::stderr()).await);
                copy(&mut pipe, &mut sink()).await
            });
        }
    }

    /// Ends all of its group. The shell goes at once, but what it has started may not.
    pub(crate) async fn end(mut self) {
        self.leave_pipes();
        let Some(group) = self.child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) else { return };
        let _ = kill_process_group(group, Signal::TERM);
        let all_gone = async {
            drop(self.child.wait().await);
            while test_kill_process_group(group).is_ok() {
                sleep(LOOK_EVERY).await;
            }
        };
        if timeout(LAST_WORDS, all_gone).await.is_err() {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

async fn read_until_exit(
    child: &mut Child,
    pipe: Option<&mut (impl AsyncRead + AsFd + Unpin)>,
    mut each: impl AsyncFnMut(&[u8]),
) -> io::Result<ExitStatus> {
    let (pipe, mut piece, mut is_open) = (pipe.ok_or(io::ErrorKind::BrokenPipe)?, vec![0; PIECE_BYTES], true);
    let status = loop {
        tokio::select! {
            length = pipe.read(&mut piece), if is_open => {
                let length = length?;
                each(&piece[..length]).await;
                is_open = length > 0;
            }
            status = child.wait() => break status?,
        }
    };
    // What it has left in the background may hold the pipe for ever, so only what is there now counts.
    let mut left = rustix::io::ioctl_fionread(&*pipe)? as usize;
    while left > 0
        && let length @ 1.. = pipe.read(&mut piece[..left.min(PIECE_BYTES)]).await?
    {
        each(&piece[..length]).await;
        left -= length;
    }
    Ok(status)
}

/// An unset variable in a script would else have everything succeed unread.
pub(crate) fn not_blank(line: &str) -> Result<String, &'static str> {
    if line.trim().is_empty() { Err("the command is empty") } else { Ok(line.into()) }
}

/// Whether this is how the shell says that a command is missing, or is no program.
pub(crate) fn cannot_run(status: ExitStatus) -> bool {
    matches!(status.code(), Some(126 | 127))
}

/// Completes when the limit is reached, if there is one, with words for that.
pub(crate) async fn time_limit(limit: Option<Duration>) -> String {
    let Some(limit) = limit else { return pending().await };
    sleep(limit).await;
    format!("it took over {}", format_duration(limit))
}
