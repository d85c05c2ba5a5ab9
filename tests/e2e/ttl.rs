//! Choosing a ttl with `plan` and `simulate`. The node is never started, since neither needs one.

use crate::support::*;

const PAPER: &str = "--retry 3s --loss 10% --outage-every 1w --repair 1h";

async fn onceq(line: &str) -> Ran {
    let lab = Lab::new();
    lab.node("a").cli(&line.split(' ').collect::<Vec<_>>(), b"").await
}

async fn report(line: &str) -> Value {
    serde_json::from_str(&onceq(&format!("{line} {PAPER} --json")).await.ok()).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

#[tokio::test]
async fn plan_gives_the_papers_figures() {
    let plan = report("plan --ttl 300s").await;
    let figures = ["arrives_if_down", "arrives_if_up", "loss_probability"]
        .map(|field| format!("{:.6}", number(&plan[field])));
    assert_eq!(figures, ["0.079103", "0.999999", "0.005450"]);
    assert!(onceq("plan").await.ok().contains("0.079103"));
}

#[tokio::test]
async fn plan_finds_the_shortest_ttl_for_a_target_and_its_disk() {
    let found = report("plan --target 99.999% --rate 100/s --size 1KiB").await;
    let seconds = number(&found["ttl_seconds"]);
    for (ttl, meets) in [(text(&found["ttl"]).to_owned(), true), (format!("{}s", seconds - 1.0), false)] {
        let loss = number(&report(&format!("plan --ttl {ttl}")).await["loss_probability"]);
        assert_eq!(loss <= 1e-5, meets, "{ttl} loses {loss}");
    }
    assert!((1.0..2.0).contains(&(number(&found["disk_bytes"]) / (seconds * 100.0 * 1024.0))), "{found}");
}

#[tokio::test]
async fn simulate_agrees_with_plan_and_repeats_with_its_seed() {
    let line = "simulate --ttl 300s --messages 20 --runs 500 --seed";
    let simulated = report(&format!("{line} 7")).await;
    let planned = number(&report("plan --ttl 300s").await["loss_probability"]);
    let schemes = simulated["schemes"].as_array().unwrap();
    assert_eq!(schemes.len(), 6);
    for scheme in schemes {
        assert!((number(&scheme["loss_probability"]) / planned - 1.0).abs() < 0.05, "{scheme}");
    }
    assert_eq!(report(&format!("{line} 7")).await, simulated);
    assert_ne!(report(&format!("{line} 8")).await["schemes"], simulated["schemes"]);
}

#[tokio::test]
async fn bad_flags_are_wrong_usage_and_are_named() {
    for (line, names) in [
        ("plan --loss -5%", "--loss"),
        ("plan --ttl 1s", "shorter than --retry"),
        ("plan --target 99% --loss 100%", "--target cannot be met"),
        ("simulate --retry 0s", "--retry"),
        ("simulate --ttl 1000w --retry 1ms", "too much to simulate"),
    ] {
        onceq(line).await.failed(2, names);
    }
}
