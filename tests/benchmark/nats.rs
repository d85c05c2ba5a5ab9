//! NATS JetStream: a stream on a leaf node, sourced by a stream on its hub.

use std::{io::Write, net::SocketAddr, process::Command};

use anyhow::{Context, Result, bail, ensure};
use onceq_rig::{free_port, load::Bodies};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::{
    broker::{Broker, Producer, Server},
    eventually,
    network::{Place, Side},
    scratch,
};

/// What the client writes at a time, so that the server works on a batch while it is being made.
const WRITE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fsync {
    /// It answers once it has written, and syncs every two minutes.
    Default,
    Always,
    /// It answers before it has even written.
    Async,
}

pub(crate) struct Nats {
    leaf: SocketAddr,
    hub_address: SocketAddr,
    hub: Connection,
    _servers: [Server; 2],
    _folder: tempfile::TempDir,
}

impl Nats {
    pub(crate) async fn start(fsync: Fsync, place: Place<'_>) -> Result<Self> {
        let program =
            std::env::var_os("NATS_SERVER").context("NATS_SERVER must name the program nats-server")?;
        let folder = scratch()?;
        let link = SocketAddr::new(place.address(Side::Far), free_port()?);
        let start = async |name: &str, side, leafnodes: Value| {
            place.enter(side)?;
            let listen = SocketAddr::from(([127, 0, 0, 1], free_port()?));
            let mut jetstream = json!({ "store_dir": folder.path().join(name), "domain": name });
            if fsync == Fsync::Always {
                jetstream["sync_interval"] = "always".into();
            }
            let config = json!({ "listen": listen, "max_payload": 8 << 20, "jetstream": jetstream, "leafnodes": leafnodes });
            let file = folder.path().join(format!("{name}.conf"));
            std::fs::write(&file, serde_json::to_string_pretty(&config)?)?;
            let server =
                Server::start(Command::new(&program).arg("-c").arg(&file), &file.with_extension("log"))?;
            anyhow::Ok((server, listen, eventually(async || Connection::open(listen).await).await?))
        };
        // The bodies cannot be compressed, and NATS is faster if it does not try.
        let (hub_server, hub_address, mut hub) =
            start("hub", Side::Far, json!({ "listen": link, "compression": "off" })).await?;
        let remotes = json!({ "remotes": [{ "url": format!("nats://{link}"), "compression": "off" }] });
        let (leaf_server, leaf, mut at_leaf) = start("leaf", Side::Near, remotes).await?;

        let mode = if fsync == Fsync::Async { "async" } else { "default" };
        let out = json!({ "name": "out", "subjects": ["m"], "allow_batched": true, "persist_mode": mode });
        let source = json!({ "name": "out", "external": { "api": "$JS.leaf.API" } });
        let into = json!({ "name": "in", "sources": [source], "persist_mode": mode });
        at_leaf.ask("$JS.API.STREAM.CREATE.out", &out).await?;
        eventually(async || hub.ask("$JS.leaf.API.STREAM.INFO.out", &json!({})).await).await?;
        hub.ask("$JS.API.STREAM.CREATE.in", &into).await?;
        let mut nats = Self { leaf, hub_address, hub, _servers: [hub_server, leaf_server], _folder: folder };
        nats.warm_up().await?;
        Ok(nats)
    }

    pub(crate) async fn at_leaf(&self) -> Result<Connection> {
        Connection::open(self.leaf).await
    }

    pub(crate) async fn at_hub(&self) -> Result<Connection> {
        Connection::open(self.hub_address).await
    }
}

impl Broker for Nats {
    type Producer = Connection;

    async fn connect(&self) -> Result<Connection> {
        self.at_leaf().await
    }

    async fn stored(&mut self) -> Result<u64> {
        self.hub.ask("$JS.API.STREAM.INFO.in", &json!({})).await?["state"]["messages"]
            .as_u64()
            .context("no count")
    }
}

pub(crate) struct Connection {
    stream: BufReader<TcpStream>,
    inbox: String,
    batch: u64,
    out: Vec<u8>,
    line: String,
    reply: Vec<u8>,
}

impl Connection {
    async fn open(address: SocketAddr) -> Result<Self> {
        let mut stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let inbox = format!("_I.{:x}", fastrand::u32(..));
        let options = json!({ "verbose": false, "headers": true, "no_responders": true });
        stream.write_all(format!("CONNECT {options}\r\nSUB {inbox}.> 1\r\n").as_bytes()).await?;
        let stream = BufReader::with_capacity(64 << 10, stream);
        Ok(Self {
            stream,
            inbox,
            batch: fastrand::u32(..).into(),
            out: Vec::new(),
            line: String::new(),
            reply: Vec::new(),
        })
    }

    async fn ask(&mut self, subject: &str, request: &Value) -> Result<Value> {
        let body = request.to_string();
        write!(self.out, "PUB {subject} {}.r {}\r\n{body}\r\n", self.inbox, body.len())?;
        self.flush().await?;
        Ok(serde_json::from_str(self.next_reply().await?)?)
    }

    /// A core NATS request, which has nothing to do with the streams.
    pub(crate) async fn request(&mut self, body: &[u8]) -> Result<&[u8]> {
        write!(self.out, "PUB echo {}.r {}\r\n", self.inbox, body.len())?;
        self.out.extend(body.iter().chain(b"\r\n"));
        self.flush().await?;
        Ok(self.next_reply().await?.trim_end().as_bytes())
    }

    /// Answers its share of those requests with their own bodies.
    pub(crate) async fn echo(mut self) -> Result<()> {
        self.out.extend(b"SUB echo answerers 2\r\n");
        loop {
            self.flush().await?;
            self.next_reply().await?;
            let inbox = self.line.split_ascii_whitespace().nth(3).context("no inbox")?;
            write!(self.out, "PUB {inbox} {}\r\n", self.reply.len() - 2)?;
            self.out.extend(&self.reply);
        }
    }

    async fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&self.out).await?;
        self.out.clear();
        Ok(())
    }

    async fn next_reply(&mut self) -> Result<&str> {
        loop {
            self.line.clear();
            self.stream.read_line(&mut self.line).await?;
            let mut words = self.line.split_ascii_whitespace();
            match words.next() {
                Some("MSG" | "HMSG") => {
                    self.reply.resize(words.next_back().context("no length")?.parse::<usize>()? + 2, 0);
                    self.stream.read_exact(&mut self.reply).await?;
                    let reply = str::from_utf8(&self.reply)?;
                    ensure!(!reply.contains("\"error\"") && !reply.starts_with("NATS/"), "NATS says {reply}");
                    return Ok(reply);
                }
                Some("PING") => self.stream.write_all(b"PONG\r\n").await?,
                Some("INFO") => {}
                _ => bail!("NATS says {:?}", self.line),
            }
        }
    }
}

impl Producer for Connection {
    /// Several messages go as a fast-ingest batch, which has one ack at its end.
    async fn publish(&mut self, bodies: &mut Bodies, count: u64, keys: bool) -> Result<()> {
        self.batch += 1;
        for nth in 1..=count {
            let headers = if keys {
                format!("NATS/1.0\r\nNats-Msg-Id: {}\r\n\r\n", bodies.key())
            } else {
                String::new()
            };
            let body = bodies.body();
            write!(self.out, "{}PUB m {}", if keys { "H" } else { "" }, self.inbox)?;
            // A batch is named by the part before its size. Its operations are 0 to start, 1 to go on and 2 to end.
            match (count, u8::from(nth > 1) + u8::from(nth == count)) {
                (1, _) => write!(self.out, ".r ")?,
                (_, operation) => write!(self.out, ".{:x}.{count}.fail.{nth}.{operation}.$FI ", self.batch)?,
            }
            if !headers.is_empty() {
                write!(self.out, "{} ", headers.len())?;
            }
            write!(self.out, "{}\r\n{headers}", headers.len() + body.len())?;
            self.out.extend(body);
            self.out.extend(b"\r\n");
            if nth == count || self.out.len() >= WRITE_BYTES {
                self.flush().await?;
            }
        }
        while !self.next_reply().await?.contains("\"stream\"") {}
        Ok(())
    }
}
