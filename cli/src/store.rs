//! `onceq store`: backups of a running node, and looking after the store of one that is stopped.

use std::{
    fs::File,
    io::{IsTerminal, Read},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use onceq_client::{Client, Name};
use onceq_peer::Identity;
use onceq_store::{DataDir, Findings, may_be_backup, verify_backup};
use serde_json::json;

use crate::{
    confirm::Confirm,
    connection::{Connection, with_token},
    exit::Exit,
    node::Settings,
    output::{Output, counted, fields, note, size},
    signals,
};

/// How often progress is written where there is no terminal.
const NOTE_EVERY: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub(crate) enum StoreCommand {
    /// Write a backup of a running node's store. The node's key is not in it
    #[command(
        after_help = "Examples:\n  onceq store backup monday.backup\n  onceq store backup monday.backup --config onceq.toml\n  onceq store backup - | gzip > monday.backup.gz"
    )]
    Backup {
        /// The file to write, or - for standard output
        file: PathBuf,
        #[command(flatten)]
        settings: Settings,
    },
    #[command(flatten)]
    Offline(Box<Offline>),
}

#[derive(clap::Subcommand)]
pub(crate) enum Offline {
    /// Make the store of a stopped node from a backup
    #[command(after_help = "Example:\n  onceq store restore monday.backup --config onceq.toml")]
    Restore {
        /// The backup, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        confirm: Confirm,
    },
    /// Read all of a stopped node's store and say what is wrong with it, changing nothing
    #[command(after_help = "Example:\n  onceq store check --config onceq.toml")]
    Check(Settings),
    /// Replace a damaged store with what can be read from it, and keep the old file
    #[command(after_help = "Example:\n  onceq store salvage --config onceq.toml")]
    Salvage(Settings),
    /// Give the store's unused disk back
    #[command(after_help = "Example:\n  onceq store compact --data-dir /var/lib/onceq")]
    Compact(Settings),
}

/// The running node that the flags name, and its name.
async fn find_node(connection: &Connection, settings: &Settings) -> Result<(Client, String)> {
    let config = (settings.names_a_port() || settings.names_files() || settings.has_name())
        .then(|| settings.load())
        .transpose()?;
    let client = match config.as_ref().filter(|_| settings.names_a_port() && !connection.has_url_flag()) {
        Some(config) => {
            with_token(connection.local_client(&config.http)?, "ONCEQ_TOKEN")?.retry_for(Duration::ZERO)
        }
        None => connection.client(Duration::ZERO)?,
    };
    let node = client.node().await?;
    let used = ["--config", "--data-dir", "--name", "--http"];
    let used = if connection.has_url_flag() { &used[..3] } else { &used };
    settings.warn_unless_among(used, &format!("this is a backup of `{}`", node.name));
    if let Some(config) = config {
        // Whoever makes backups need not be able to read the key.
        let identity =
            settings.names_files().then(|| Identity::load(&config.key_file).ok()).flatten().flatten();
        ensure!(
            identity.is_none_or(|identity| identity.public_key().to_string() == node.key)
                && config.name.is_none_or(|name| !settings.has_name() || name.as_str() == node.name),
            "the node that answers is `{}`, and not the one that the flags name; say where that one listens with --url",
            node.name
        );
    }
    Ok((client, node.name))
}

pub(crate) async fn back_up(
    connection: &Connection,
    settings: &Settings,
    file: &Path,
    out: Output,
) -> Result<()> {
    let to_stdout = file == Path::new("-");
    ensure!(
        !to_stdout || !std::io::stdout().is_terminal(),
        Exit::Usage("a backup is not text; name a file, or use a pipe".into())
    );
    let ((client, node), bar) = (find_node(connection, settings).await?, byte_meter()?);
    let report = |bytes, place: &dyn std::fmt::Display| {
        bar.finish_and_clear();
        note(format_args!(
            "Wrote a backup of the node `{node}`, {}, to {place}. Its key file is not in it.",
            size(bytes)
        ));
        let summary = json!({ "bytes": bytes, "node": node });
        if to_stdout && out.json {
            note(summary);
            return Ok(());
        }
        out.print(&summary, String::new)
    };
    if to_stdout {
        return report(client.backup(bar.wrap_write(std::io::stdout())).await?, &"standard output");
    }
    // An older backup of the same name gives way only to one that is whole and on disk.
    let (path, cannot) = (std::path::absolute(file)?, || format!("cannot write {}", file.display()));
    ensure!(
        !path.exists() || path.is_file(),
        "{} is not a file; for a pipe or a device, give - and redirect",
        file.display()
    );
    ensure!(
        !path.exists() || File::open(&path).and_then(may_be_backup).with_context(cannot)?,
        "{} exists and is not a backup; choose another name",
        file.display()
    );
    let folder = path.parent().with_context(cannot)?;
    let mut new = tempfile::NamedTempFile::new_in(folder).with_context(cannot)?;
    let bytes = tokio::select! {
        bytes = client.backup(bar.wrap_write(new.as_file_mut())) => bytes?,
        () = signals::stop_requested()? => bail!("interrupted"),
    };
    new.as_file().sync_all().with_context(cannot)?;
    verify_backup(new.reopen()?).context("the backup did not arrive whole")?;
    new.persist(&path).with_context(cannot)?;
    File::open(folder)?.sync_all()?;
    report(bytes, &file.display())
}

fn restore(file: &Path, settings: &Settings, confirm: &Confirm, out: Output) -> Result<()> {
    let backup: Box<dyn Read> = match file == Path::new("-") {
        true => Box::new(std::io::stdin()),
        false => Box::new(File::open(file).with_context(|| format!("cannot read {}", file.display()))?),
    };
    let config = settings.load_for_files(&["--name"])?;
    let dir = DataDir::lock(&config.data_dir)?;
    let (store, bar) = (dir.store_path().display().to_string(), byte_meter()?);
    let (has_store, own) = (dir.store_path().try_exists()?, config.name.clone().or_else(|| dir.node_name()));
    let mut node = String::new();
    let approve = |theirs: Option<Name>| {
        bar.finish_and_clear();
        node = theirs.as_ref().map_or_else(|| "unknown".into(), Name::to_string);
        match own.as_ref().filter(|_| theirs != own) {
            Some(own) => {
                let deed = format!(
                    "give `{own}` the store of another node, `{node}`, with that node's messages and peers"
                );
                confirm.ask_about(&deed).inspect(|()| {
                    note(format_args!("warning: this backup is of `{node}`, and this node is `{own}`"))
                })
            }
            None if has_store => {
                confirm.ask_about(&format!("replace the store {store} with a backup of `{node}`"))
            }
            None => Ok(()),
        }
    };
    let kept = dir
        .restore(bar.wrap_read(backup), approve)
        .with_context(|| format!("cannot restore {}", file.display()))?;
    note(format_args!("Restored the node `{node}` to {store}."));
    if let Some(kept) = &kept {
        note(format_args!("The store that was there is now {}.", kept.display()));
    }
    if !config.key_file.exists() {
        note(format_args!(
            "There is no {}; put the node's key there, or give its peers the new one.",
            config.key_file.display()
        ));
    }
    out.print(&json!({ "store": dir.store_path(), "kept": kept, "node": node }), String::new)
}

fn byte_meter() -> Result<ProgressBar> {
    Ok(ProgressBar::new_spinner()
        .with_style(ProgressStyle::with_template("{spinner} {binary_bytes}  {binary_bytes_per_sec}")?))
}

pub(crate) fn run(command: &Offline, out: Output) -> Result<()> {
    let lock = |settings: &Settings| DataDir::lock_existing(&settings.load_for_files(&[])?.data_dir);
    match command {
        Offline::Restore { file, settings, confirm } => restore(file, settings, confirm, out),
        Offline::Check(settings) => {
            let dir = lock(settings)?;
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
        Offline::Salvage(settings) => {
            let dir = lock(settings)?;
            let (findings, kept) = dir.salvage(&mut meter()?)?;
            note(format_args!("The store has been rebuilt. The old one is now {}.", kept.display()));
            out.print(&findings, || describe(&findings))
        }
        Offline::Compact(settings) => {
            let dir = lock(settings)?;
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
