//! Running commands, and containers that go away with their test.

use std::{
    io::Write,
    process::{Command, Output},
    sync::LazyLock,
    time::{Duration, Instant},
};

pub(crate) const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// How long a condition has to come true. It is a guard against hanging, not a measure of speed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) static IMAGE: LazyLock<String> = LazyLock::new(|| {
    std::env::var("ONCEQ_IMAGE").unwrap_or_else(|_| {
        ok(&["tests/deploy/images", "wrap", env!("CARGO_BIN_EXE_onceq")]);
        "onceq-test".into()
    })
});

pub(crate) fn command(words: &[&str]) -> Command {
    let mut command = Command::new("env");
    command.args(words).current_dir(CHECKOUT);
    command
}

pub(crate) fn run(words: &[&str]) -> Output {
    command(words).output().unwrap()
}

#[track_caller]
pub(crate) fn ok(words: &[&str]) -> String {
    succeed(&mut command(words))
}

/// Gives its standard output.
#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [out, err] = [&stdout, &stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(status.success(), "{command:?} has failed:\n{out}{err}");
    out.trim().into()
}

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "it never came true that {what}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// Written past the test harness, which would hide it.
pub(crate) fn report(what: &str) {
    let line = format!("{}: {what}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

pub(crate) fn unique_name() -> String {
    format!("onceq-test-{:08x}", fastrand::u32(..))
}

pub(crate) fn inspect(container: &str, template: &str) -> String {
    ok(&["docker", "inspect", "--format", template, container])
}

pub(crate) fn address_of(container: &str) -> String {
    inspect(container, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}")
}

pub(crate) struct Container(pub(crate) String);

impl Container {
    /// `words` are those of `docker run`.
    pub(crate) fn start(words: &[&str]) -> Self {
        let container = Self(unique_name());
        ok(&[&["docker", "run", "--detach", "--name", &container.0], words].concat());
        container
    }

    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> String {
        ok(&["docker", "exec", &self.0, "sh", "-ec", script])
    }

    pub(crate) fn succeeds(&self, script: &str) -> bool {
        run(&["docker", "exec", &self.0, "sh", "-ec", script]).status.success()
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                String::from_utf8_lossy(&run(&["docker", "logs", "--tail", "30", &self.0]).stderr)
            );
        }
        run(&["docker", "rm", "--force", "--volumes", &self.0]);
    }
}

/// A Docker network that leads nowhere, a volume, or an image's tag.
pub(crate) struct Resource {
    kind: &'static str,
    pub(crate) name: String,
}

impl Resource {
    pub(crate) fn network() -> Self {
        let name = unique_name();
        ok(&["docker", "network", "create", "--internal", &name]);
        Self { kind: "network", name }
    }

    pub(crate) fn tag(image: &str) -> Self {
        let name = unique_name();
        ok(&["docker", "tag", image, &name]);
        Self { kind: "image", name }
    }

    pub(crate) fn volume() -> Self {
        Self { kind: "volume", name: ok(&["docker", "volume", "create", &unique_name()]) }
    }
}

impl Drop for Resource {
    fn drop(&mut self) {
        run(&["docker", self.kind, "rm", &self.name]);
    }
}
