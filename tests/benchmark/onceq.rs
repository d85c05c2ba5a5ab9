//! Two nodes of the product, with their default settings.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use onceq_client::{Client, Code, Name, PeerState};
use onceq_rig::{
    Node,
    load::{self, Load, Measured, Sent, Source},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    eventually,
    network::{Place, Side},
    report::mebibytes,
    scratch,
};

pub(crate) fn node(folder: &Path, name: &str) -> Result<Node> {
    let binary = std::env::var_os("ONCEQ_BINARY").map_or(env!("CARGO_BIN_EXE_onceq").into(), PathBuf::from);
    Node::new(&binary, folder.join(name), name)
}

pub(crate) fn link(dialler: &mut Node, dialled: &mut Node) {
    dialled.trust(dialler);
    dialler.trust(dialled).set(&format!("peers.{}.address", dialled.name), dialled.link);
}

pub(crate) fn queue() -> Name {
    "q".parse().expect("it is a name")
}

pub(crate) async fn await_links(node: &Node) -> Result<()> {
    let client = node.client()?;
    eventually(async || {
        ensure!(
            client.peers().await?.iter().all(|peer| peer.state == PeerState::Up),
            "a link of {} is down",
            node.name
        );
        Ok(())
    })
    .await
}

/// The value of the series `onceq_` and then `name`.
pub(crate) async fn metric(node: &Node, name: &str) -> Result<f64> {
    let (mut stream, mut page) = (TcpStream::connect(node.http).await?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    stream.read_to_string(&mut page).await?;
    let value =
        page.lines().find_map(|line| line.strip_prefix("onceq_")?.strip_prefix(name)?.strip_prefix(' '));
    Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
}

/// The messages in all of a node's queues and outboxes.
pub(crate) async fn depth(client: &Client) -> Result<u64> {
    Ok(client.queues().await?.iter().map(|queue| queue.depth).sum())
}

pub(crate) struct Pair {
    pub(crate) near: Node,
    pub(crate) far: Node,
    _folder: tempfile::TempDir,
}

impl Pair {
    /// Neither is running yet.
    pub(crate) fn new(place: Place<'_>) -> Result<Self> {
        let folder = scratch()?;
        let (mut near, mut far) = (node(folder.path(), "near")?, node(folder.path(), "far")?);
        near.link.set_ip(place.address(Side::Near));
        far.link.set_ip(place.address(Side::Far));
        link(&mut near, &mut far);
        Ok(Self { near, far, _folder: folder })
    }

    /// Has both load a library before all others.
    pub(crate) fn preloading(mut self, library: Option<&Path>) -> Self {
        for node in [&mut self.near, &mut self.far] {
            node.environment.extend(library.map(|path| ("LD_PRELOAD".into(), path.display().to_string())));
        }
        self
    }

    pub(crate) async fn start(mut self, place: Place<'_>) -> Result<Self> {
        place.enter(Side::Far)?;
        self.far.start().await?;
        place.enter(Side::Near)?;
        self.near.start().await?;
        await_links(&self.near).await?;
        Ok(self)
    }

    pub(crate) async fn running(place: Place<'_>) -> Result<Self> {
        Self::new(place)?.start(place).await
    }

    pub(crate) fn sources(&self) -> Result<[Source; 1]> {
        Ok([Source { client: self.near.client()?, addresses: vec!["q@far".parse()?] }])
    }

    pub(crate) async fn stored(&self, place: Place<'_>) -> Result<u64> {
        place.enter(Side::Far)?;
        let found = self.far.client()?.queue(&queue().into()).await;
        place.enter(Side::Near)?;
        match found {
            Err(error) if error.code() == Some(Code::NotFound) => Ok(0),
            found => Ok(found?.depth),
        }
    }

    /// From the first send until the receipts say that the far node has them all, which it then counts.
    pub(crate) async fn transfer(&self, load: &Load, place: Place<'_>) -> Result<(Measured, Sent)> {
        let (before, sources) = (self.stored(place).await?, self.sources()?);
        let sent = load::send(&sources, load).await?;
        let delivered = sent.delivered(&sources).await?;
        let arrived = self.stored(place).await? - before;
        ensure!(
            arrived == delivered.messages,
            "{} messages were sent, but {arrived} arrived",
            delivered.messages
        );
        Ok((delivered, sent))
    }

    /// The most that either has had resident, in MiB.
    pub(crate) fn peak_memory(&self) -> Result<f64> {
        Ok(mebibytes(self.near.peak_memory()?.max(self.far.peak_memory()?)))
    }
}
