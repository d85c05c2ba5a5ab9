//! RabbitMQ: a quorum queue on each of two nodes, and a shovel that acks on confirm.

use std::{fs, net::SocketAddr, path::Path, process::Command};

use anyhow::{Result, ensure};
use onceq_rig::{free_port, load::Load};
use rustix::process::Signal;

use crate::{
    amqp::{Channel, QUEUE},
    broker::{Broker, Server},
    eventually, scratch,
};

/// Debian's. The one on the path would change to the user `rabbitmq`.
const PROGRAM: &str = "/usr/lib/rabbitmq/bin/rabbitmq-server";
const PREFETCH: u32 = 4000;

/// It is slow to start, so it is frozen between its runs.
pub(crate) struct Rabbit {
    near: SocketAddr,
    far: Channel,
    servers: [Server; 3],
    _folder: tempfile::TempDir,
}

impl Rabbit {
    pub(crate) async fn start() -> Result<Self> {
        ensure!(Path::new(PROGRAM).exists(), "there is no {PROGRAM}; install Debian's rabbitmq-server");
        let folder = scratch()?;
        let (names_port, near, far) = (free_port()?.to_string(), free_port()?, free_port()?);
        let mut epmd = Command::new("epmd");
        let epmd = Server::start(
            epmd.args(["-address", "127.0.0.1", "-port", &names_port]),
            &folder.path().join("epmd.log"),
        )?;
        let start = |name: &str, port: u16, plugins: &str, more_settings: &str| {
            let home = folder.path().join(name);
            fs::create_dir(&home)?;
            let settings = format!(
                r#"[{{rabbit, [{{tcp_listeners, [{{"127.0.0.1", {port}}}]}}, {{heartbeat, 0}}]}}{more_settings}]."#
            );
            fs::write(home.join("rabbitmq.config"), settings)?;
            fs::write(home.join("plugins"), format!("[{plugins}]."))?;
            let mut command = Command::new(PROGRAM);
            command.current_dir(&home).env("HOME", &home).env("ERL_EPMD_PORT", &names_port);
            command
                .env("ERL_EPMD_ADDRESS", "127.0.0.1")
                .env("RABBITMQ_NODENAME", format!("{name}@localhost"));
            command.env("RABBITMQ_DIST_PORT", free_port()?.to_string());
            command.env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", "-kernel inet_dist_use_interface {127,0,0,1}");
            for (variable, file) in [
                ("CONF_ENV_FILE", "no-env"),
                ("CONFIG_FILE", "rabbitmq.config"),
                ("ADVANCED_CONFIG_FILE", "no-advanced.config"),
                ("ENABLED_PLUGINS_FILE", "plugins"),
                ("MNESIA_BASE", "data"),
                ("LOG_BASE", "logs"),
            ] {
                command.env(format!("RABBITMQ_{variable}"), home.join(file));
            }
            Server::start(&mut command, &home.join("log"))
        };
        let servers =
            [start("far", far, "", "")?, start("near", near, "rabbitmq_shovel", &shovel(near, far))?, epmd];
        let [near, far] = [near, far].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let with_queue = async |address| {
            let mut channel = Channel::open(address).await?;
            channel.count().await.map(|_| channel)
        };
        eventually(async || with_queue(near).await).await?;
        let far = eventually(async || with_queue(far).await).await?;
        let mut rabbit = Self { near, far, servers, _folder: folder };
        rabbit.warm_up().await?;
        rabbit.signal(Signal::STOP);
        Ok(rabbit)
    }

    pub(crate) async fn measure(&mut self, load: &Load) -> Result<f64> {
        self.signal(Signal::CONT);
        self.warm_up().await?;
        let rate = self.rate(load).await?;
        self.far.purge().await?;
        self.signal(Signal::STOP);
        Ok(rate)
    }

    fn signal(&self, signal: Signal) {
        self.servers.iter().for_each(|server| server.signal(signal));
    }
}

fn shovel(near: u16, far: u16) -> String {
    let declare = format!(
        r#"{{declarations, [{{'queue.declare', [{{queue, <<"{QUEUE}">>}}, durable,
            {{arguments, [{{<<"x-queue-type">>, longstr, <<"quorum">>}}]}}]}}]}}"#
    );
    format!(
        r#", {{rabbitmq_shovel, [{{shovels, [{{link, [
            {{source, [{{protocol, amqp091}}, {{uris, ["amqp://127.0.0.1:{near}?heartbeat=0"]}}, {declare},
                {{queue, <<"{QUEUE}">>}}, {{prefetch_count, {PREFETCH}}}]}},
            {{destination, [{{protocol, amqp091}}, {{uris, ["amqp://127.0.0.1:{far}?heartbeat=0"]}}, {declare}]}},
            {{ack_mode, on_confirm}}, {{reconnect_delay, 1}}]}}]}}]}}"#
    )
}

impl Broker for Rabbit {
    type Producer = Channel;

    async fn connect(&self) -> Result<Channel> {
        Channel::open(self.near).await
    }

    async fn stored(&mut self) -> Result<u64> {
        self.far.count().await
    }
}
