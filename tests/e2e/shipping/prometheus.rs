//! The alert rules and the dashboard, in a real Prometheus.

use std::{collections::BTreeSet, fs};

use super::*;
use crate::failover::Hub;

fn is_of_failover(metric: &str) -> bool {
    metric.starts_with("onceq_failover_")
}

struct Prometheus {
    url: String,
    _process: tokio::process::Child,
}

impl Prometheus {
    /// With the shipped settings, but for the targets, the token and the pace.
    fn scrape(lab: &Lab, nodes: &[&Node]) -> Self {
        let settings = fs::read_to_string(deploy("prometheus/prometheus.yml")).unwrap();
        let targets = json!(Vec::from_iter(nodes.iter().map(|node| node.http))).to_string();
        let settings = settings
            .replace(r#"["hub:7420", "edge-1:7420", "edge-2:7420"]"#, &targets)
            .replace("15s", "1s")
            .replace("#authorization", "authorization")
            .replace("#  credentials", "  credentials");
        assert!(settings.contains(&targets));
        fs::write(lab.path().join("prometheus.yml"), settings).unwrap();
        fs::write(lab.path().join("onceq.token"), "reader\n").unwrap();
        fs::copy(deploy("prometheus/alerts.yml"), lab.path().join("alerts.yml")).unwrap();
        let address = format!("127.0.0.1:{}", onceq_rig::free_port().unwrap());
        let mut command = tokio::process::Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--log.level=error"]);
        command.args(["--web.listen-address", &address]).current_dir(lab.path()).kill_on_drop(true);
        Self { url: format!("http://{address}"), _process: command.spawn().unwrap() }
    }

    /// Null while it is starting.
    async fn get(&self, path: &str) -> Value {
        let answer = request(&self.url, &format!("GET /api/v1/{path}"), &[], "").await;
        answer.filter(|answer| answer.status != 503).map_or(Value::Null, |answer| answer.ok()["data"].take())
    }

    async fn series(&self, query: &str) -> usize {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        self.get(&format!("query?query={escaped}")).await["result"].as_array().map_or(0, Vec::len)
    }

    /// Waits until each panel has something to show and each rule has run. Gives the metrics that they use.
    async fn run_every_query(&self, has_failover: bool) -> BTreeSet<String> {
        let dashboard: Value =
            serde_json::from_slice(&fs::read(deploy("grafana/dashboard.json")).unwrap()).unwrap();
        let panels = dashboard["panels"].as_array().unwrap().iter();
        let panels = panels.take_while(|panel| has_failover || panel["title"] != "Failover");
        let mut queries: Vec<_> = panels
            .filter(|panel| panel["type"] != "row")
            .flat_map(|panel| each("expr", panel["targets"].as_array().unwrap()))
            .collect();
        for query in &queries {
            let query = query.replace("$node", ".+").replace("$__rate_interval", "1m");
            eventually(&format!("{query} has a result"), async || self.series(&query).await > 0).await;
        }
        queries.push(text(&dashboard["templating"]["list"][1]["query"]).into());

        let rules = async || self.get("rules").await["groups"][0]["rules"].as_array().unwrap().clone();
        eventually("each rule has run", async || rules().await.iter().all(|rule| rule["health"] == "ok"))
            .await;
        queries.extend(each("query", &rules().await));
        let words = queries.iter().flat_map(|query| query.split(|c: char| !c.is_alphanumeric() && c != '_'));
        words
            .filter(|word| word.starts_with("onceq_") || word.starts_with("process_"))
            .map(Into::into)
            .collect()
    }

    async fn await_on_two(&self, metric: &str) {
        let instances = format!("count by (instance) ({metric})");
        eventually(&format!("two targets have {metric}"), async || self.series(&instances).await == 2).await;
    }

    /// Pending or firing.
    async fn await_alerts(&self, wanted: &[&str]) {
        eventually(&format!("the alerts are {wanted:?}"), async || {
            let alerts = self.get("alerts").await["alerts"].take();
            let mut names: Vec<_> =
                alerts.as_array().unwrap().iter().map(|alert| text(&alert["labels"]["alertname"])).collect();
            names.sort();
            // That depends on the machine which runs the test.
            names.retain(|name| *name != "OnceqDiskNearlyFull");
            names == wanted
        })
        .await;
    }
}

#[tokio::test]
async fn the_alert_rules_pass_their_tests_and_each_has_one() {
    if !is_installed("promtool") {
        return;
    }
    let mut promtool = Command::new("promtool");
    promtool.args(["test", "rules"]).arg(deploy("prometheus/alerts.test.yml"));
    run(promtool, b"").await.ok();
    let [rules, tests] = ["alerts.yml", "alerts.test.yml"]
        .map(|file| fs::read_to_string(deploy("prometheus").join(file)).unwrap());
    for name in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("- alertname: {name}\n")), "no test has {name} fire");
    }
}

#[tokio::test]
async fn every_query_of_the_dashboard_and_the_rules_works_on_two_nodes() {
    if !is_installed("prometheus") {
        return;
    }
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    for node in [&mut b, &mut a] {
        node.set("tokens.prometheus.secret", "reader").set("tokens.prometheus.allow", "read");
        node.set("tokens.root.secret", "root").set("tokens.root.allow", "admin");
        node.environment.insert("ONCEQ_TOKEN".into(), "root".into());
        start([node]).await;
    }
    assert_eq!(a.metric("queues_hidden").await, 1.0);
    a.shell("onceq send orders@b x --until delivered --wait 90s").await.ok();
    let prometheus = Prometheus::scrape(&lab, &[&a, &b]);

    // A rule with a misspelt metric would run too, and never fire.
    for metric in prometheus.run_every_query(false).await.iter().filter(|metric| !is_of_failover(metric)) {
        prometheus.await_on_two(metric).await;
    }

    prometheus.await_alerts(&[]).await;
    a.shell("onceq send late x --ttl 1ms").await.ok();
    prometheus.await_alerts(&["OnceqDeadLetters"]).await;
    b.stop().await.unwrap();
    prometheus.await_alerts(&["OnceqDeadLetters", "OnceqNodeDown", "OnceqPeerDown"]).await;
    fs::remove_dir_all(&b.data_dir).unwrap();
    start([&mut b]).await;
    let missing = r#"ALERTS{alertname="OnceqMessagesMissing", alertstate="firing"}"#;
    eventually("a message is missed", async || prometheus.series(missing).await > 0).await;
}

#[tokio::test]
async fn the_dashboard_and_the_rules_follow_a_pair_through_a_takeover_and_the_loss_of_its_database() {
    if !is_installed("prometheus") {
        return;
    }
    let Some(mut hub) = Hub::planned("10s").await else { return };
    let mut shop = hub.peer("shop");
    hub.start().await;
    shop.start().await.unwrap();
    shop.send("orders@hub?until=delivered", "x").await;
    let prometheus = Prometheus::scrape(&hub.lab, &[&hub.processes[0], &hub.processes[1], &shop]);
    for metric in prometheus.run_every_query(true).await.iter().filter(|metric| is_of_failover(metric)) {
        prometheus.await_on_two(metric).await;
    }
    prometheus.await_on_two("onceq:failover_process").await;
    prometheus.await_alerts(&[]).await;

    hub.processes[hub.settled().await].kill();
    prometheus.await_alerts(&["OnceqNoStandby", "OnceqProcessDown"]).await;
    let misfires = r#"count_over_time(ALERTS{alertstate="firing", alertname!="OnceqProcessDown"}[1h])
        or count_over_time(ALERTS{alertname=~"OnceqNodeDown|OnceqNotReady"}[1h])"#;
    assert_eq!(prometheus.series(misfires).await, 0);

    hub.sql("ALTER SYSTEM SET full_page_writes = off").await;
    hub.postgres.kill();
    let outage = ["OnceqDatabaseUnusable", "OnceqNoActiveProcess", "OnceqPeerDown", "OnceqProcessDown"];
    prometheus.await_alerts(&outage).await;
    hub.postgres.restart().await;
    prometheus.await_alerts(&["OnceqDatabaseUnsafe", "OnceqNoStandby", "OnceqProcessDown"]).await;
}
