//! Rows out of an outbox table and into another, beside what the database does with no queue in the way.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use onceq_postgres::Database;
use onceq_rig::{Node, Postgres};

use crate::{
    RUNS,
    onceq::{depth, node},
    report::{Spread, Table, figure},
    scratch,
};

const ROWS: usize = 300_000;
const BATCH: usize = 1000;
const TARGET: f64 = 20_000.0;

pub(crate) async fn run() -> Result<String> {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        runs.push(rates().await?);
    }
    let rates = [0, 1, 2].map(|nth| Spread::of(&runs, |rates| rates[nth]));
    let mut table = Table::new(&["", "Rows a second", "Against 20,000", "Against plain inserts"]);
    for (name, rate) in ["Plain batched inserts", "`send --postgres`", "`recv --postgres`"].iter().zip(&rates)
    {
        table.row(&[name, rate, &figure(rate.median() / TARGET), &figure(rate.median() / rates[0].median())]);
    }
    Ok(table.to_string())
}

/// The same rows are inserted into one table, sent from there, and applied to a second.
async fn rates() -> Result<[f64; 3]> {
    let folder = scratch()?;
    let mut node = node(folder.path(), "hub")?;
    node.start().await?;
    let postgres = Postgres::start(&[]).await.context("PostgreSQL is not installed")?;
    let url = postgres.url("postgres");
    for table in ["outbox", "applied"] {
        postgres
            .sql("postgres", &format!("CREATE TABLE {table} (id bigserial PRIMARY KEY, body text)"))
            .await;
    }
    let random_body = |_| std::iter::repeat_with(fastrand::alphanumeric).take(256).collect();
    let bodies: Vec<String> = (0..ROWS).map(random_body).collect();

    let connection = url.parse::<Database>()?.connect("benchmark").await?;
    let insert = connection.client.prepare("INSERT INTO outbox (body) SELECT unnest($1::text[])").await?;
    let started = Instant::now();
    for batch in bodies.chunks(BATCH) {
        connection.client.execute(&insert, &[&batch]).await?;
    }
    let plain = ROWS as f64 / started.elapsed().as_secs_f64();

    let sent = rate(&node, &["send", "q", "--postgres", &url, "--table", "outbox"])?;
    ensure!(depth(&node.client()?).await? == ROWS as u64, "not every row is one message");
    let applied =
        rate(&node, &["recv", "q", "--postgres", &url, "--sql", "INSERT INTO applied (body) VALUES ($1)"])?;
    let count = postgres.sql("postgres", "SELECT count(*) FROM applied").await;
    ensure!(count.trim() == ROWS.to_string(), "not every message is one row");
    Ok([plain, sent, applied])
}

fn rate(node: &Node, words: &[&str]) -> Result<f64> {
    let started = Instant::now();
    let output = node.command().args(words).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(ROWS as f64 / started.elapsed().as_secs_f64())
}
