//! The three nodes of `deploy/compose.yaml`, as a project of their own.

use onceq_client::{Client, Invite, Join, Peer, PeerState};

use super::{project::Project, traffic::Nodes};
use crate::docker::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Site {
    Hub,
    Edge1,
    Edge2,
    /// Only [`Stack::with_a_node_behind_an_edge`] has this.
    Line1,
}

pub(super) const SITES: [Site; 3] = [Site::Hub, Site::Edge1, Site::Edge2];

impl Site {
    pub(super) fn name(self) -> &'static str {
        ["hub", "edge-1", "edge-2", "line-1"][self as usize]
    }

    pub(super) fn others(self) -> [Self; 2] {
        [1, 2].map(|step| SITES[(self as usize + step) % 3])
    }
}

pub(super) struct Stack {
    pub(super) project: Project,
    ports: [u16; 4],
}

impl Stack {
    /// Linked as the file links them, and no more.
    pub(super) async fn up() -> Self {
        Self::up_with("tests/deploy/compose/override.yaml").await
    }

    /// That node may send on through the edge to the hub, and the hub to it.
    pub(super) async fn with_a_node_behind_an_edge() -> Self {
        let (stack, mut invite, mut join) =
            (Self::up_with("tests/deploy/compose/behind.yaml").await, Invite::default(), Join::default());
        (invite.name, invite.address, invite.forward) =
            ("line-1".into(), Some("edge-1".into()), Some(vec!["*@hub".into()]));
        join.ticket = stack.client(Site::Edge1).invite(&invite).await.unwrap().ticket;
        stack.client(Site::Line1).join(&join).await.unwrap();
        ok(&[
            "docker",
            "exec",
            &stack.container(Site::Edge1),
            "onceq",
            "peer",
            "add",
            "hub",
            "--forward",
            "*@line-1",
        ]);
        stack
    }

    async fn up_with(overrides: &str) -> Self {
        let ports = [(); 4].map(|()| onceq_rig::free_port().unwrap());
        let variables = ["HUB_PORT", "EDGE_1_PORT", "EDGE_2_PORT", "LINE_1_PORT"].into_iter().zip(ports);
        let stack = Self { project: Project::new(&["deploy/compose.yaml", overrides], variables), ports };
        stack.compose(&["up", "-d"]);
        for edge in Site::Hub.others() {
            stack.await_link(edge, Site::Hub).await;
        }
        let link = stack.project.container("link");
        eventually("the linking has ended", async || inspect(&link, "{{.State.Status}}") == "exited").await;
        assert_eq!(inspect(&link, "{{.State.ExitCode}}"), "0");
        stack
    }

    pub(super) async fn link_edges(&self) {
        let (mut invite, mut join) = (Invite::default(), Join::default());
        (invite.name, invite.address) = ("edge-1".into(), Some("edge-2".into()));
        join.ticket = self.client(Site::Edge2).invite(&invite).await.unwrap().ticket;
        self.client(Site::Edge1).join(&join).await.unwrap();
    }

    pub(super) fn compose(&self, words: &[&str]) {
        self.project.compose(words);
    }

    pub(super) fn network(&self) -> String {
        format!("{}_default", self.project.name)
    }

    pub(super) fn container(&self, site: Site) -> String {
        self.project.container(site.name())
    }

    pub(super) async fn docker(&self, verb: &str, site: Site) {
        self.project.docker(verb, site.name()).await;
    }

    pub(super) async fn peer(&self, at: Site, peer: Site) -> Option<Peer> {
        self.client(at).peers().await.unwrap().into_iter().find(|known| known.name == peer.name())
    }

    pub(super) async fn await_link(&self, at: Site, peer: Site) {
        let is_up = async || self.peer(at, peer).await.is_some_and(|peer| peer.state == PeerState::Up);
        eventually(&format!("{at:?} has a link to {peer:?}"), is_up).await;
    }
}

impl Nodes for Stack {
    type Site = Site;
    const SITES: &[Site] = &SITES;

    fn name(site: Site) -> &'static str {
        site.name()
    }

    fn client(&self, site: Site) -> Client {
        Client::new(&format!("127.0.0.1:{}", self.ports[site as usize])).unwrap().retry_for(PATIENCE)
    }
}
