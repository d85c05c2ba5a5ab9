//! Short ways to say what the tests keep saying.

use std::{
    ops::RangeInclusive,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
pub(crate) use onceq_rig::{Faults, Node, Relay};
pub(crate) use serde_json::{Value, json};
use tokio::{io::AsyncWriteExt, process::Command};

/// How long a condition has to come true. It is a guard against hanging, not a measure of speed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "it never came true that {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Written past the test harness, which would hide it.
pub(crate) fn skip(why: &str) {
    use std::io::Write;
    let line = format!("SKIPPED {}: {why}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// If it is not, the test is said to be skipped.
pub(crate) fn is_installed(program: &str) -> bool {
    let found = std::env::split_paths(&std::env::var_os("PATH").unwrap())
        .any(|folder| folder.join(program).is_file());
    if !found {
        skip(&format!("{program} is not installed"));
    }
    found
}

/// A temporary folder for the nodes of one test.
pub(crate) struct Lab(tempfile::TempDir);

impl Lab {
    pub(crate) fn new() -> Self {
        Self(tempfile::Builder::new().prefix("onceq-test").tempdir().unwrap())
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn node(&self, name: &str) -> Node {
        let home = self.path().join(format!("{name}-{:08x}", fastrand::u32(..)));
        Node::new(Path::new(env!("CARGO_BIN_EXE_onceq")), home, name).unwrap()
    }

    pub(crate) async fn running(&self, name: &str) -> Node {
        let mut node = self.node(name);
        node.start().await.unwrap();
        node
    }

    /// Nodes `a` and `b`, not yet started. Only `a` can dial.
    pub(crate) fn planned_pair(&self) -> (Node, Node, Relay) {
        let (mut a, mut b) = (self.node("a"), self.node("b"));
        let relay = a.dial(&mut b).unwrap();
        (a, b, relay)
    }

    pub(crate) async fn pair(&self) -> (Node, Node, Relay) {
        let (mut a, mut b, relay) = self.planned_pair();
        start([&mut b, &mut a]).await;
        (a, b, relay)
    }
}

pub(crate) async fn start<const N: usize>(nodes: [&mut Node; N]) {
    for node in nodes {
        node.start().await.unwrap();
    }
}

pub(crate) async fn crash(node: &mut Node) {
    node.kill();
    node.start().await.unwrap();
}

pub(crate) async fn await_blocked(node: &Node, address: &str, why: &str) {
    let is_blocked = async || {
        node.queue(address).await["blocked"].as_str().is_some_and(|blocked| blocked.starts_with(why))
    };
    eventually(&format!("{address} is blocked by {why}"), is_blocked).await;
}

/// Writes the node's settings, sends SIGHUP, and waits for the result, `ok` or `failed`.
pub(crate) async fn reload(node: &mut Node, result: &str) {
    let count = async |node: &Node| {
        node.log().matches(if result == "ok" { "reloaded" } else { "cannot reload" }).count()
    };
    let before = count(node).await;
    node.write_config().unwrap();
    node.signal(rustix::process::Signal::HUP).unwrap();
    eventually(&format!("a reload has ended as {result}"), async || count(node).await > before).await;
}

pub(crate) fn numbered(numbers: RangeInclusive<u64>) -> Vec<String> {
    numbers.map(|number| format!("m{number}")).collect()
}

pub(crate) fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

pub(crate) fn bytes_of(message: &Value) -> Vec<u8> {
    message["body"]
        .as_str()
        .map_or_else(|| STANDARD.decode(text(&message["body_base64"])).unwrap(), Vec::from)
}

pub(crate) fn each(field: &str, messages: &[Value]) -> Vec<String> {
    messages.iter().map(|message| text(&message[field]).to_owned()).collect()
}

#[track_caller]
pub(crate) fn assert_bodies(messages: &[Value], wanted: &[String]) {
    let got = each("body", messages);
    let first = got.iter().zip(wanted).position(|(got, wanted)| got != wanted);
    assert!(
        got == wanted,
        "got {} of {}, first wrong: {:?}",
        got.len(),
        wanted.len(),
        first.map(|at| (at, &got[at]))
    );
}

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: http::HeaderMap,
    pub(crate) text: String,
    pub(crate) bytes: Bytes,
}

impl Response {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub(crate) fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()
    }

    /// Checks that it is a problem with this status and code, whose detail has `names` in it.
    #[track_caller]
    pub(crate) fn refused(&self, status: u16, code: &str, names: &str) {
        let problem = self.json();
        assert_eq!((self.status, problem["code"].as_str()), (status, Some(code)), "{}", self.text);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert!(
            problem["retry"].is_boolean() && text(&problem["detail"]).contains(names),
            "{problem} lacks {names:?}"
        );
    }
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) status: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub(crate) fn failed(self, status: i32, names: &str) {
        assert!(self.status == status && self.err.contains(names), "wanted {status} and {names:?}: {self:?}");
    }
}

pub(crate) async fn run(command: std::process::Command, input: &[u8]) -> Ran {
    let mut command = Command::from(command);
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.kill_on_drop(true).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let feed = async move { drop(stdin.write_all(input).await) };
    let ((), output) =
        tokio::time::timeout(PATIENCE, async { tokio::join!(feed, child.wait_with_output()) }).await.unwrap();
    let (output, lossy) = (output.unwrap(), |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned());
    Ran { status: output.status.code().unwrap_or(-1), out: lossy(&output.stdout), err: lossy(&output.stderr) }
}

/// `line` is a method and a path. None if the node did not answer.
pub(crate) async fn request(
    url: &str,
    line: &str,
    headers: &[(&str, &str)],
    body: impl Into<Bytes>,
) -> Option<Response> {
    let (method, path) = line.split_once(' ').unwrap();
    let request = http::Request::builder().method(method).uri(format!("{url}{path}"));
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, value.as_bytes()));
    let client = Client::builder(TokioExecutor::new()).build_http();
    let (head, body) = client.request(request.body(Full::new(body.into())).unwrap()).await.ok()?.into_parts();
    let bytes = body.collect().await.ok()?.to_bytes();
    let text = String::from_utf8_lossy(&bytes).into();
    Some(Response { status: head.status.as_u16(), headers: head.headers, text, bytes })
}

/// A node's HTTP API and command line, with nothing in between.
pub(crate) trait Api {
    fn node(&self) -> &Node;

    async fn request(&self, line: &str, headers: &[(&str, &str)], body: impl Into<Bytes>) -> Response {
        request(&self.node().url(), line, headers, body)
            .await
            .unwrap_or_else(|| panic!("no answer to {line}"))
    }

    async fn call(&self, line: &str, body: Value) -> Response {
        self.request(line, &[], body.to_string()).await
    }

    async fn get(&self, path: &str) -> Value {
        self.request(&format!("GET {path}"), &[], "").await.ok()
    }

    /// `target` is an address, with `?` and a query if there is one.
    async fn send(&self, target: &str, body: impl Into<Bytes>) -> Value {
        let (address, query) = target.split_once('?').unwrap_or((target, ""));
        self.request(&format!("POST /v1/queues/{address}/messages?{query}"), &[], body).await.ok()
    }

    /// Returns the ids.
    async fn batch(&self, address: &str, bodies: &[String]) -> Vec<String> {
        let mut ids = Vec::new();
        for bodies in bodies.chunks(10_000) {
            let messages: Vec<_> = bodies.iter().map(|body| json!({ "body": body })).collect();
            let sent =
                self.call(&format!("POST /v1/queues/{address}/batch"), json!({ "messages": messages })).await;
            ids.extend(each("id", sent.ok()["messages"].as_array().unwrap()));
        }
        ids
    }

    async fn receive(&self, queue: &str, query: &str) -> Vec<Value> {
        let mut received =
            self.request(&format!("POST /v1/queues/{queue}/receive?{query}"), &[], "").await.ok();
        serde_json::from_value(received["messages"].take()).unwrap()
    }

    /// `verb` is ack, nack or extend.
    async fn settle(&self, queue: &str, verb: &str, messages: &[Value], mut fields: Value) -> Value {
        fields["leases"] = each("lease", messages).into();
        self.call(&format!("POST /v1/queues/{queue}/{verb}"), fields).await.ok()
    }

    async fn ack(&self, queue: &str, messages: &[Value]) -> Value {
        self.settle(queue, "ack", messages, json!({})).await
    }

    /// Receives and acks until the queue has nothing to give.
    async fn drain(&self, queue: &str) -> Vec<Value> {
        let mut all = Vec::new();
        while let messages @ [_, ..] = &self.receive(queue, "max=10000").await[..] {
            assert_eq!(self.ack(queue, messages).await["done"], messages.len());
            all.extend_from_slice(messages);
        }
        all
    }

    async fn queue(&self, address: &str) -> Value {
        self.get(&format!("/v1/queues/{address}")).await
    }

    async fn peer(&self, name: &str) -> Value {
        self.get(&format!("/v1/peers/{name}")).await
    }

    /// The receipt's state once it has reached `until` or has ended.
    async fn state(&self, id: &str, until: &str) -> Value {
        self.get(&format!("/v1/messages/{id}?until={until}&wait=90s")).await["state"].take()
    }

    async fn flush(&self, address: &str) {
        eventually(&format!("{address} is empty"), async || self.queue(address).await["depth"] == 0).await;
    }

    async fn await_peer(&self, name: &str, field: &str, value: impl Into<Value>) {
        let value = value.into();
        eventually(&format!("{name} has {field} {value}"), async || self.peer(name).await[field] == value)
            .await;
    }

    /// The sum of the series that start with `onceq_` and then `name`.
    async fn metric(&self, name: &str) -> f64 {
        let (page, prefix) = (self.request("GET /metrics", &[], "").await.text, format!("onceq_{name}"));
        let series = page.lines().filter(|line| line.starts_with(&prefix));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no metric {prefix}"))
    }

    async fn cli(&self, words: &[&str], input: &[u8]) -> Ran {
        let mut command = self.node().command();
        command.args(words);
        run(command, input).await
    }

    /// Runs a script in which `onceq` is this node's command.
    async fn shell(&self, script: &str) -> Ran {
        let onceq = self.node().command();
        let folder = Path::new(onceq.get_program()).parent().unwrap().display();
        let mut shell = std::process::Command::new("sh");
        shell.args(["-ec", script]).current_dir(&self.node().home);
        shell.envs(onceq.get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
        run(shell, b"").await
    }
}

impl Api for Node {
    fn node(&self) -> &Node {
        self
    }
}
