//! A Compose project that goes away with its test.

use std::{
    process::{Command, Output},
    sync::LazyLock,
};

use crate::docker::*;

static COMPOSE: LazyLock<String> = LazyLock::new(|| {
    let found = || {
        if run(&["docker", "compose", "version"]).status.success() {
            "docker compose"
        } else {
            "docker-compose"
        }
    };
    std::env::var("COMPOSE").unwrap_or_else(|_| found().into())
});

pub(super) struct Project {
    pub(super) name: String,
    files: Vec<String>,
    /// Of those with the same name, the last counts.
    pub(super) variables: Vec<(&'static str, String)>,
}

impl Project {
    /// Each port is given to the files in the variable that it is paired with.
    pub(super) fn new(files: &[&str], ports: impl IntoIterator<Item = (&'static str, u16)>) -> Self {
        let ports = ports.into_iter().map(|(name, port)| (name, port.to_string()));
        Self {
            name: unique_name(),
            files: files.iter().map(ToString::to_string).collect(),
            variables: ports.chain([("ONCEQ_IMAGE", IMAGE.clone())]).collect(),
        }
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = command(&COMPOSE.split(' ').collect::<Vec<_>>());
        command.args(["-p", &self.name]).args(self.files.iter().flat_map(|file| ["-f", file]));
        command.args(words).envs(self.variables.iter().cloned());
        command
    }

    pub(super) fn compose(&self, words: &[&str]) -> String {
        succeed(&mut self.command(words))
    }

    pub(super) fn container(&self, service: &str) -> String {
        let [project, service] = [("project", &*self.name), ("service", service)]
            .map(|(label, value)| format!("label=com.docker.compose.{label}={value}"));
        ok(&["docker", "ps", "--all", "--quiet", "--filter", &project, "--filter", &service])
    }

    /// The runtime gives up on a pause, and thaws the container, if one of its threads stays in a slow sync.
    pub(super) async fn docker(&self, verb: &str, service: &str) {
        let container = self.container(service);
        eventually(&format!("`docker {verb}` has taken effect"), async || {
            let Output { status, stderr, .. } = run(&["docker", verb, &container]);
            let complaint = String::from_utf8_lossy(&stderr);
            assert!(status.success() || complaint.contains("unable to freeze"), "{complaint}");
            status.success()
        })
        .await;
    }

    /// Kills a service's container, and deletes it with its volume.
    pub(super) fn wipe(&self, service: &str) {
        ok(&["docker", "rm", "--force", &self.container(service)]);
        ok(&["docker", "volume", "rm", &format!("{}_{service}", self.name)]);
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self.command(&["logs", "--tail", "20"]).output().unwrap();
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
        self.command(&["down", "--volumes", "--timeout", "0"]).output().unwrap();
    }
}
