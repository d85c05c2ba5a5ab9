//! The floor: two processes that do only what any two durable nodes must. They checksum each message, write and sync
//! it on both sides, and encrypt it in between. They have no HTTP, ids, index, barrier or recovery.

pub(crate) mod node;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    process::Command,
};

use anyhow::{Result, ensure};
use bytes::BufMut;
use onceq_rig::{free_port, load::Bodies};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    broker::{Broker, Producer, Server},
    eventually, scratch,
};

pub(crate) struct Floor {
    front: SocketAddr,
    _servers: [Server; 2],
    _folder: tempfile::TempDir,
}

impl Floor {
    /// `preload` is a library for both processes.
    pub(crate) async fn start(preload: Option<&Path>) -> Result<Self> {
        let (folder, front, link) = (scratch()?, free_port()?, free_port()?);
        let words = "req -x509 -newkey ed25519 -nodes -subj /CN=far -addext subjectAltName=DNS:far \
                     -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out certificate.pem";
        let made = Command::new("openssl").args(words.split(' ')).current_dir(&folder).output()?;
        ensure!(made.status.success(), "openssl has failed: {}", String::from_utf8_lossy(&made.stderr));
        let start = |side: &str| {
            let mut command = Command::new(std::env::current_exe()?);
            command.args([node::COMMAND, side, &front.to_string(), &link.to_string()]).current_dir(&folder);
            Server::start(command.envs(preload.map(|path| ("LD_PRELOAD", path))), &folder.path().join(side))
        };
        let servers = [start("far")?, start("near")?];
        let mut floor =
            Self { front: (Ipv4Addr::LOCALHOST, front).into(), _servers: servers, _folder: folder };
        eventually(async || floor.connect().await).await?;
        floor.warm_up().await.map(|()| floor)
    }
}

impl Broker for Floor {
    type Producer = Connection;

    async fn connect(&self) -> Result<Connection> {
        let stream = TcpStream::connect(self.front).await?;
        stream.set_nodelay(true)?;
        Ok(Connection { stream, request: Vec::new(), count: 0 })
    }

    async fn stored(&mut self) -> Result<u64> {
        let mut connection = self.connect().await?;
        connection.request.put_u32(0);
        connection.exchange().await
    }
}

pub(crate) struct Connection {
    stream: TcpStream,
    /// It is made once and sent again and again, which spares the floor even the cost of making bodies.
    request: Vec<u8>,
    count: u64,
}

impl Connection {
    /// Each answer says how many messages the far side has.
    async fn exchange(&mut self) -> Result<u64> {
        self.stream.write_all(&self.request).await?;
        Ok(self.stream.read_u64().await?)
    }
}

impl Producer for Connection {
    async fn publish(&mut self, bodies: &mut Bodies, count: u64, _keys: bool) -> Result<()> {
        if std::mem::replace(&mut self.count, count) != count {
            self.request = vec![0; 4];
            for _ in 0..count {
                let body = bodies.body();
                self.request.put_u32(body.len() as u32);
                self.request.put_u32(0);
                self.request.put_slice(body);
            }
            let length = self.request.len() as u32 - 4;
            self.request[..4].copy_from_slice(&length.to_be_bytes());
        }
        self.exchange().await.map(drop)
    }
}
