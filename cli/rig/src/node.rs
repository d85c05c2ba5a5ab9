//! One `onceq serve` process, with a folder of its own.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use onceq_client::Client;
use rustix::process::{Pid, Signal, kill_process};

use crate::{Relay, free_port};

const START_PATIENCE: Duration = Duration::from_secs(60);
const POLL_EVERY: Duration = Duration::from_millis(5);

/// Its public fields take effect at the next start. Dropping it kills the process.
pub struct Node {
    pub name: String,
    pub key: String,
    pub http: SocketAddr,
    pub link: SocketAddr,
    pub data_dir: PathBuf,
    /// Settings by their dotted names, with values in TOML.
    pub settings: BTreeMap<String, String>,
    pub environment: BTreeMap<String, String>,
    pub home: PathBuf,
    pub binary: PathBuf,
    process: Option<Child>,
}

impl Node {
    /// Makes the node's folder and key, but does not start it.
    pub fn new(binary: &Path, home: PathBuf, name: &str) -> Result<Self> {
        fs::create_dir_all(&home)?;
        let mut node = Self {
            name: name.into(),
            key: String::new(),
            http: (Ipv4Addr::LOCALHOST, free_port()?).into(),
            link: (Ipv4Addr::LOCALHOST, free_port()?).into(),
            data_dir: home.join("data"),
            settings: BTreeMap::new(),
            environment: BTreeMap::new(),
            home,
            binary: binary.to_owned(),
            process: None,
        };
        // Outside the data directory, so that the node can be wiped and still be itself.
        node.set("node.key_file", node.home.join("node.key").display());
        node.set("limits.min_free_disk", "16MiB");
        node.write_config()?;
        let made = node.command().arg("key").output().context("cannot run onceq")?;
        ensure!(made.status.success(), "`onceq key` failed: {}", String::from_utf8_lossy(&made.stderr));
        node.key = String::from_utf8(made.stdout)?.trim().into();
        Ok(node)
    }

    /// Another process of this node, for failover. It has the same key and settings, and a folder and ports of its own.
    pub fn twin(&self, home: PathBuf) -> Result<Self> {
        let mut twin = Self::new(&self.binary, home, &self.name)?;
        (twin.key, twin.settings) = (self.key.clone(), self.settings.clone());
        Ok(twin)
    }

    /// Sets a setting to a text.
    pub fn set(&mut self, setting: &str, value: impl ToString) -> &mut Self {
        self.settings.insert(setting.into(), toml::Value::from(value.to_string()).to_string());
        self
    }

    /// Has it listen for MQTT, and says where.
    pub fn serve_mqtt(&mut self) -> Result<SocketAddr> {
        let address = (Ipv4Addr::LOCALHOST, free_port()?).into();
        self.set("mqtt.listen", address);
        Ok(address)
    }

    pub fn trust(&mut self, peer: &Self) -> &mut Self {
        self.set(&format!("peers.{}.key", peer.name), &peer.key)
    }

    /// Makes the two trust each other, and has this one dial through a new relay.
    pub fn dial(&mut self, peer: &mut Self) -> Result<Relay> {
        let relay = Relay::new(peer.link)?;
        peer.trust(self);
        self.trust(peer).set(&format!("peers.{}.address", peer.name), relay.address());
        Ok(relay)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.http)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(&self.url())?)
    }

    /// `onceq`, set up to be this node or to talk to it, and deaf to the user's own settings.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        for (name, _) in std::env::vars_os().filter(|(name, _)| is_a_setting(&name.to_string_lossy())) {
            command.env_remove(name);
        }
        command.env("ONCEQ_CONFIG", self.config_path()).env("ONCEQ_URL", self.url()).envs(&self.environment);
        command.stdin(Stdio::null());
        command
    }

    pub fn config_path(&self) -> PathBuf {
        self.home.join("onceq.toml")
    }

    pub fn write_config(&mut self) -> Result<()> {
        let (name, data_dir, http, link) = (self.name.clone(), self.data_dir.clone(), self.http, self.link);
        self.set("node.name", name).set("node.data_dir", data_dir.display());
        self.set("http.listen", http).set("link.listen", link);
        let lines: String =
            self.settings.iter().map(|(setting, value)| format!("{setting} = {value}\n")).collect();
        Ok(fs::write(self.config_path(), lines)?)
    }

    /// Starts the process, and does not wait for it.
    pub fn spawn(&mut self) -> Result<()> {
        ensure!(self.process.is_none(), "{} is already running", self.name);
        self.write_config()?;
        let log = File::options().create(true).append(true).open(self.home.join("log"))?;
        self.process = Some(self.command().arg("serve").stdout(Stdio::null()).stderr(log).spawn()?);
        Ok(())
    }

    /// Starts the process, and waits until it answers.
    pub async fn start(&mut self) -> Result<()> {
        self.spawn()?;
        let (client, started) = (self.client()?.retry_for(Duration::ZERO), Instant::now());
        while client.ping().await.is_err() {
            if let Some(status) = self.exit_status()? {
                bail!("{} ended at its start ({status}):\n{}", self.name, self.log());
            }
            ensure!(started.elapsed() < START_PATIENCE, "{} does not answer:\n{}", self.name, self.log());
            tokio::time::sleep(POLL_EVERY).await;
        }
        Ok(())
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Child::id)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(self.process.as_ref().context("it is not running")?), signal)?)
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            // These fail only if it has ended already.
            drop(process.kill());
            drop(process.wait());
        }
    }

    /// SIGTERM.
    pub async fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        self.ended().await
    }

    /// Waits for the process to end by itself.
    pub async fn ended(&mut self) -> Result<ExitStatus> {
        let started = Instant::now();
        loop {
            if let Some(status) = self.exit_status()? {
                return Ok(status);
            }
            ensure!(started.elapsed() < START_PATIENCE, "{} is still running:\n{}", self.name, self.log());
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home.join("log")).unwrap_or_default()).into()
    }

    /// The most memory that the process has had resident, in bytes. Linux only.
    pub fn peak_memory(&self) -> Result<u64> {
        self.memory("VmHWM:")
    }

    /// The memory that it has resident now.
    pub fn resident_memory(&self) -> Result<u64> {
        self.memory("VmRSS:")
    }

    /// What its threads have used so far. Linux only.
    pub fn processor_time(&self) -> Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.pid().context("it is not running")?))? {
            let figures = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }

    fn memory(&self, field: &str) -> Result<u64> {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.pid().context("it is not running")?))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix(field)).context("the kernel does not say")?;
        Ok(line.trim_end_matches("kB").trim().parse::<u64>()? << 10)
    }

    fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.process.as_mut().context("it is not running")?.try_wait()?;
        self.process.take_if(|_| status.is_some());
        Ok(status)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the log of {} ends:\n{}",
                self.name,
                lines[lines.len().saturating_sub(30)..].join("\n")
            );
        }
    }
}

fn is_a_setting(variable: &str) -> bool {
    variable.starts_with("ONCEQ_") || ["HTTPS_PROXY", "NO_PROXY"].contains(&&*variable.to_uppercase())
}
