//! One run of a user's command on one message. Nothing of the message goes into its command line.

use std::{
    fs::File,
    io::{self, Seek, Write},
    process::ExitStatus,
    time::Duration,
};

use onceq_client::{Delivery, Name};
use rustix::{
    fs::{MemfdFlags, memfd_create},
    process::{Pid, Signal, kill_process_group, test_kill_process_group},
};
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

const HEADER_PREFIX: &str = "ONCEQ_HEADER_";

/// How long a command has between SIGTERM and SIGKILL.
const LAST_WORDS: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// It has a process group of its own, so that Ctrl-C does not cut its work short.
pub(super) struct Program(Child);

impl Program {
    pub(super) fn start(line: &str, queue: &Name, message: &Delivery) -> io::Result<Self> {
        // From a pipe, the command would take half a body for a whole one if this process were killed.
        let mut body = File::from(memfd_create("message", MemfdFlags::CLOEXEC)?);
        body.write_all(&message.bytes().map_err(io::Error::other)?)?;
        body.rewind()?;

        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(line).stdin(body).process_group(0);
        // This process may itself be the command of another message.
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(HEADER_PREFIX.as_bytes()))
        {
            command.env_remove(name);
        }
        for (name, value) in variables(queue, message)? {
            match value {
                Some(value) => command.env(name, value.replace('\0', "\u{fffd}")),
                None => command.env_remove(name),
            };
        }
        Ok(Self(command.spawn()?))
    }

    pub(super) async fn ended(&mut self) -> io::Result<ExitStatus> {
        self.0.wait().await
    }

    /// Ends all of its group. The shell goes at once, but what it has started may not.
    pub(super) async fn end(mut self) {
        let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) else { return };
        let _ = kill_process_group(group, Signal::TERM);
        let all_gone = async {
            drop(self.ended().await);
            while test_kill_process_group(group).is_ok() {
                sleep(LOOK_EVERY).await;
            }
        };
        if timeout(LAST_WORDS, all_gone).await.is_err() {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

fn variables(queue: &Name, message: &Delivery) -> io::Result<impl Iterator<Item = (String, Option<String>)>> {
    let fixed = [
        ("ID", Some(message.id.clone())),
        ("QUEUE", Some(queue.to_string())),
        ("FROM", Some(message.from.clone())),
        ("ATTEMPT", Some(message.attempt.to_string())),
        ("SENT_AT", Some(message.sent_at.clone())),
        ("KEY", message.key.clone()),
        ("GROUP", message.group.clone()),
        ("CONTENT_TYPE", message.content_type.clone()),
        ("HEADERS", Some(serde_json::to_string(&message.headers)?)),
    ];
    let headers = message.headers.iter().filter_map(|(name, value)| {
        // With two underscores in a row, onceq would take the variable for a setting.
        let words: Vec<_> =
            name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        (!words.is_empty()).then(|| {
            (format!("{HEADER_PREFIX}{}", words.join("_").to_ascii_uppercase()), Some(value.clone()))
        })
    });
    Ok(fixed.into_iter().map(|(name, value)| (format!("ONCEQ_{name}"), value)).chain(headers))
}
