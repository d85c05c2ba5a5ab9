//! The hub of two processes in `deploy/failover`, with its database and its edge, as a project of their own.

use std::{fs, path::PathBuf, sync::LazyLock, time::Duration};

use onceq_client::{Client, Failover, Role};
use tempfile::TempDir;

use super::{project::Project, traffic::Nodes};
use crate::docker::*;

pub(super) const PROCESSES: [&str; 2] = ["hub-a", "hub-b"];
/// One that is frozen or cut off never answers.
const STATUS_PATIENCE: Duration = Duration::from_secs(5);

static POSTGRES_IMAGE: LazyLock<String> = LazyLock::new(|| {
    std::env::var("POSTGRES_IMAGE").unwrap_or_else(|_| {
        ok(&["tests/deploy/images", "postgres"]);
        "onceq-test-postgres".into()
    })
});

pub(super) struct Pair {
    pub(super) project: Project,
    /// Those of the two processes, and the edge's.
    ports: [u16; 3],
    /// A copy of the shipped folder, so that no secret is made in the checkout.
    folder: TempDir,
}

impl Pair {
    /// By the commands of the manual.
    pub(super) async fn up() -> Self {
        let (folder, ports) = (TempDir::new().unwrap(), [(); 3].map(|()| onceq_rig::free_port().unwrap()));
        let copy = folder.path().to_str().unwrap();
        ok(&["cp", "deploy/failover/compose.yaml", "deploy/failover/make-secrets", copy]);
        let variables = ["HUB_A_PORT", "HUB_B_PORT", "EDGE_PORT"].into_iter().zip(ports);
        let mut project = Project::new(&[&format!("{copy}/compose.yaml")], variables);
        project.variables.push(("POSTGRES_IMAGE", POSTGRES_IMAGE.clone()));
        let pair = Self { project, ports, folder };
        pair.make_secrets();
        pair.project.compose(&["up", "-d"]);
        pair.settled().await;
        pair
    }

    pub(super) fn make_secrets(&self) {
        ok(&[&format!("ONCEQ_IMAGE={}", *IMAGE), self.file("make-secrets").to_str().unwrap()]);
    }

    pub(super) fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(super) fn client_at(&self, nths: &[usize], token_variable: &str) -> Client {
        let urls: Vec<_> = nths.iter().map(|nth| format!("127.0.0.1:{}", self.ports[*nth])).collect();
        let variables = fs::read_to_string(self.file(".env")).unwrap();
        let token = variables.lines().find_map(|line| line.strip_prefix(token_variable)?.strip_prefix('='));
        Client::new(&urls.join(",")).unwrap().with_token(token.unwrap()).unwrap()
    }

    /// What a process says of itself, if it answers and has this role.
    async fn in_role(&self, nth: usize, role: Role) -> Option<Failover> {
        let client = self.client_at(&[nth], "HUB_TOKEN").retry_for(Duration::ZERO);
        let node = tokio::time::timeout(STATUS_PATIENCE, client.node()).await.ok()?.ok()?;
        node.failover.filter(|failover| node.role == role && failover.error.is_none())
    }

    pub(super) async fn await_role(&self, nth: usize, role: Role) {
        let what = format!("{} is {role}", PROCESSES[nth]);
        eventually(&what, async || self.in_role(nth, role).await.is_some()).await;
    }

    /// Waits until one process is active and the other follows it, and says which is active.
    pub(super) async fn settled(&self) -> usize {
        let mut active = 0;
        eventually("one process is active, and the other follows it", async || {
            active = 1 - active;
            self.in_role(active, Role::Active).await.is_some()
                && self.in_role(1 - active, Role::Standby).await.is_some_and(|failover| {
                    failover.processes.len() == 2
                        && failover.standbys().all(|standby| standby.lag_seconds < 1.0)
                })
        })
        .await;
        active
    }
}

impl Nodes for Pair {
    type Site = &'static str;
    const SITES: &[&'static str] = &["hub", "edge"];

    fn name(site: &'static str) -> &'static str {
        site
    }

    fn client(&self, site: &'static str) -> Client {
        match site {
            "hub" => self.client_at(&[0, 1], "HUB_TOKEN"),
            _ => self.client_at(&[2], "EDGE_TOKEN"),
        }
        .retry_for(PATIENCE)
    }
}
