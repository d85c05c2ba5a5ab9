//! A real PostgreSQL server for the tests and the benchmark. Like a test, it panics if a step fails.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;

use crate::free_port;

/// The server refuses to run as root.
const NOBODY: u32 = 65534;
const PATIENCE: Duration = Duration::from_secs(90);
const POLL_EVERY: Duration = Duration::from_millis(20);

/// It listens on 127.0.0.1 and on a Unix socket in its folder, and lets in the superuser `test` with no password.
/// Dropping it stops the server and deletes the folder.
pub struct Postgres {
    programs: PathBuf,
    folder: TempDir,
    port: u16,
    postmaster: Option<Child>,
}

impl Postgres {
    /// Each setting is like `fsync=off`. There is no server if PostgreSQL is not installed.
    pub async fn start(settings: &[&str]) -> Option<Self> {
        // Debian keeps the programs off the path.
        let debians = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let path: Vec<_> = std::env::split_paths(&std::env::var_os("PATH")?).collect();
        let programs = debians
            .map(|version| version.path().join("bin"))
            .chain(path)
            .find(|folder| ["initdb", "psql"].iter().all(|name| folder.join(name).exists()))?;
        let mut server = Self::new(programs);
        server
            .run("initdb", &["-D", "data", "-U", "test", "-E", "UTF8", "--no-locale", "--no-sync"], "")
            .await;
        // Shared memory is in its folder or unnamed, so that a kill leaves little behind.
        server.configure(&["listen_addresses=127.0.0.1", "dynamic_shared_memory_type=mmap"]);
        server.configure(settings);
        server.restart().await;
        Some(server)
    }

    fn new(programs: PathBuf) -> Self {
        let folder = tempfile::Builder::new().prefix("onceq-postgres").tempdir().expect("a temporary folder");
        if geteuid().is_root() {
            chown(&folder, Some(NOBODY), Some(NOBODY)).expect("root can give a folder away");
        }
        Self { programs, folder, port: free_port().expect("a free port"), postmaster: None }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://test@127.0.0.1:{}/{database}", self.port)
    }

    /// Has the Unix socket, the file `log`, and the server's own folder `data`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join("log")).unwrap_or_default()).into()
    }

    /// Adds settings, which take effect at the next start.
    pub fn configure(&self, settings: &[&str]) {
        let mut file = File::options()
            .append(true)
            .open(self.folder().join("data/postgresql.conf"))
            .expect("its settings");
        for (name, value) in settings.iter().map(|setting| setting.split_once('=').expect("name=value")) {
            writeln!(file, "{name} = '{}'", value.trim_matches('\'')).expect("its settings can be written");
        }
    }

    /// Runs statements with psql, and returns a line for each row, with `|` between its columns.
    pub async fn sql(&self, database: &str, text: &str) -> String {
        self.run("psql", &["-XqAt", "-v", "ON_ERROR_STOP=1", database], text).await
    }

    /// SIGKILL, for the postmaster and all its children.
    pub fn kill(&mut self) {
        let Some(mut postmaster) = self.postmaster.take() else { return };
        let pid = Pid::from_child(&postmaster);
        // Each child leads a process group of its own. Once the postmaster stands still, it starts and reaps no more of them.
        if kill_process(pid, Signal::STOP).is_ok() {
            while process_state(pid).is_some_and(|(state, _)| !matches!(state, 'T' | 'Z')) {
                std::thread::yield_now();
            }
        }
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = processes.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
        let children: Vec<_> = pids
            .filter(|child| process_state(*child).is_some_and(|(_, parent)| Some(pid) == parent))
            .collect();
        // These fail only if it has ended already.
        children.iter().for_each(|child| kill_process(*child, Signal::KILL).unwrap_or_default());
        drop(postmaster.kill());
        drop(postmaster.wait());
        while children.iter().any(|child| process_state(*child).is_some_and(|(state, _)| state != 'Z')) {
            std::thread::yield_now();
        }
        self.free_shared_memory();
    }

    /// Kills the server if it is running, starts it on the same port, and waits until it answers.
    pub async fn restart(&mut self) {
        self.kill();
        let log = File::options().create(true).append(true).open(self.folder().join("log")).expect("its log");
        let mut command = self.command("postgres");
        command
            .args(["-D", "data", "-k"])
            .arg(self.folder())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        self.postmaster = Some(command.spawn().expect("postgres can be run"));
        let started = Instant::now();
        loop {
            let ready = tokio::process::Command::from(self.command("pg_isready"))
                .args(["-qd", "postgres"])
                .status()
                .await;
            if ready.expect("pg_isready can be run").success() {
                return;
            }
            let has_ended = self.postmaster.take_if(|child| !matches!(child.try_wait(), Ok(None))).is_some();
            assert!(!has_ended && started.elapsed() < PATIENCE, "PostgreSQL does not start:\n{}", self.log());
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    /// A copy that follows this server. From now on, this one confirms a commit only once the copy has it.
    pub async fn synchronous_standby(&self) -> Self {
        let mut standby = Self::new(self.programs.clone());
        let name = format!("standby_{}", standby.port);
        let source = format!("host=127.0.0.1 port={} user=test application_name={name}", self.port);
        standby
            .run("pg_basebackup", &["-D", "data", "-d", &source, "-R", "-c", "fast", "--no-sync"], "")
            .await;
        standby.restart().await;
        self.set_synchronous_standby(&name).await;
        self.wait_until(&format!(
            "SELECT count(*) = 1 FROM pg_stat_replication WHERE application_name = '{name}' AND sync_state = 'sync' AND state = 'streaming'"
        ))
        .await;
        standby
    }

    /// Makes a standby take writes, with no standby of its own to wait for.
    pub async fn promote(&self) {
        self.set_synchronous_standby("").await;
        self.sql("postgres", "SELECT pg_promote(false)").await;
        self.wait_until("SELECT NOT pg_is_in_recovery()").await;
    }

    async fn set_synchronous_standby(&self, name: &str) {
        let set = format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'; SELECT pg_reload_conf()");
        self.sql("postgres", &set).await;
        self.wait_until(&format!("SELECT current_setting('synchronous_standby_names') = '{name}'")).await;
    }

    async fn wait_until(&self, query: &str) {
        let started = Instant::now();
        while self.sql("postgres", query).await != "t\n" {
            assert!(started.elapsed() < PATIENCE, "never true: {query}\n{}", self.log());
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    /// A killed server leaves one small System V segment, of which a machine has only so many. Its lock file names it.
    fn free_shared_memory(&self) {
        let lock = fs::read_to_string(self.folder().join("data/postmaster.pid")).unwrap_or_default();
        if let Some(id) = lock.lines().nth(6).and_then(|line| line.split_whitespace().nth(1)) {
            drop(Command::new("ipcrm").args(["-m", id]).output());
        }
    }

    async fn run(&self, program: &str, words: &[&str], input: &str) -> String {
        let mut command = tokio::process::Command::from(self.command(program));
        command
            .args(words)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
        let mut stdin = child.stdin.take().expect("it is piped");
        // If it stops reading, its status says why.
        let feed = async move { drop(stdin.write_all(input.as_bytes()).await) };
        let output = tokio::join!(feed, child.wait_with_output()).1.expect("it was started");
        assert!(
            output.status.success(),
            "{program} failed: {}\n{input}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// One of PostgreSQL's programs, set up to talk to this server, and deaf to the user's own settings.
    fn command(&self, program: &str) -> Command {
        let mut command = self.as_owner(&self.programs.join(program));
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PG")) {
            command.env_remove(name);
        }
        command.env("PGHOST", self.folder()).env("PGPORT", self.port.to_string()).env("PGUSER", "test");
        command.env("PGCLIENTENCODING", "UTF8").env("HOME", self.folder());
        command
    }

    /// Runs in the server's folder, as the user who has that.
    pub(crate) fn as_owner(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The letter for a process's state, and its parent. Linux only.
fn process_state(pid: Pid) -> Option<(char, Option<Pid>)> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero())).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, Pid::from_raw(fields.next()?.parse().ok()?)))
}
