//! `onceq store`: looking after the store of a node that is stopped.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use onceq_daemon::store::{DataDir, Findings};
use serde_json::json;

use crate::{
    node::Settings,
    output::{Output, counted, fields, note, size},
};

/// How often progress is written where there is no terminal.
const NOTE_EVERY: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub(crate) enum StoreCommand {
    /// Read all of the store and say what is wrong with it, changing nothing
    Check(Settings),
    /// Replace a damaged store with what can be read from it, and keep the old file
    Salvage(Settings),
    /// Give the store's unused disk back
    Compact(Settings),
}

pub(crate) fn run(command: &StoreCommand, out: Output) -> Result<()> {
    let (StoreCommand::Check(settings) | StoreCommand::Salvage(settings) | StoreCommand::Compact(settings)) =
        command;
    let dir = DataDir::lock_existing(&settings.load()?.data_dir)?;
    match command {
        StoreCommand::Check(_) => {
            let findings = dir.check(&mut meter()?)?;
            let printed = out.print(&findings, || describe(&findings));
            let path = dir.store_path().display().to_string();
            if !findings.problems.is_empty() {
                bail!("the store {path} is damaged; `onceq store salvage` saves what can be read");
            }
            if findings.corrupt_messages > 0 {
                let corrupt = counted(findings.corrupt_messages, "corrupt message");
                bail!(
                    "the store {path} has {corrupt}; the node can run, and makes a dead letter of any that it meets"
                );
            }
            note("The store is sound.");
            printed
        }
        StoreCommand::Salvage(_) => {
            let (findings, kept) = dir.salvage(&mut meter()?)?;
            note(format_args!("The store has been rebuilt. The old one is now {}.", kept.display()));
            out.print(&findings, || describe(&findings))
        }
        StoreCommand::Compact(_) => {
            let before = dir.disk()?.store;
            dir.compact(&mut meter()?)?;
            let after = dir.disk()?.store;
            out.print(&json!({ "bytes_before": before, "bytes_after": after }), || {
                fields([("before", size(before)), ("after", size(after))])
            })
        }
    }
}

fn describe(findings: &Findings) -> String {
    let counts = [
        ("queues", findings.queues),
        ("messages", findings.messages),
        ("corrupt messages", findings.corrupt_messages),
        ("dead letters", findings.dead_letters),
    ];
    let problems = findings.problems.iter().map(|problem| ("problem", problem.clone()));
    fields(counts.map(|(name, count)| (name, count.to_string())).into_iter().chain(problems))
}

/// Shows progress until it is dropped: as a bar on a terminal, and elsewhere as a line now and then.
fn meter() -> Result<impl FnMut(&'static str, u64, u64)> {
    let counting = ProgressStyle::with_template("{msg} {bar:30} {percent:>3}%  {eta} left")?;
    let waiting = ProgressStyle::with_template("{msg} {spinner} {elapsed}")?;
    let bar = ProgressBar::no_length();
    let (mut shown, mut noted) = ("", Instant::now());
    Ok(move |stage, done: u64, total: u64| {
        let is_new = std::mem::replace(&mut shown, stage) != stage;
        if bar.is_hidden() {
            if is_new || noted.elapsed() >= NOTE_EVERY {
                let share =
                    (100 * done).checked_div(total).filter(|_| !is_new).map(|share| format!(" {share}%"));
                note(format_args!("{stage}...{}", share.unwrap_or_default()));
                noted = Instant::now();
            }
            return;
        }
        if is_new {
            bar.set_style(if total > 0 { counting.clone() } else { waiting.clone() });
            bar.set_message(stage);
            bar.set_length(total);
            bar.reset();
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        bar.set_position(done);
    })
}
