//! `onceq store`: backups of a running node, and looking after the store of one that is stopped.

use std::{
    fs::File,
    io::{IsTerminal, Read},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use onceq_client::Client;
use onceq_daemon::store::{DataDir, Findings, may_be_backup, verify_backup};
use serde_json::json;

use crate::{
    confirm::Confirm,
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
        after_help = "Examples:\n  onceq store backup monday.backup\n  onceq store backup - | gzip > monday.backup.gz"
    )]
    Backup {
        /// The file to write, or - for standard output
        file: PathBuf,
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

pub(crate) async fn back_up(client: Client, file: &Path, out: Output) -> Result<()> {
    let bar = byte_meter()?;
    if file == Path::new("-") {
        if std::io::stdout().is_terminal() {
            return Err(Exit::Usage("a backup is not text; name a file, or use a pipe".into()).into());
        }
        return Ok(client.backup(bar.wrap_write(std::io::stdout())).await.map(drop)?);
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
    bar.finish_and_clear();
    note(format_args!("Wrote {} to {}. The node's key file is not in it.", size(bytes), file.display()));
    out.print(&json!({ "bytes": bytes }), String::new)
}

fn restore(file: &Path, settings: &Settings, confirm: &Confirm, out: Output) -> Result<()> {
    let backup: Box<dyn Read> = match file == Path::new("-") {
        true => Box::new(std::io::stdin()),
        false => Box::new(File::open(file).with_context(|| format!("cannot read {}", file.display()))?),
    };
    let config = settings.load()?;
    let dir = DataDir::lock(&config.data_dir)?;
    if dir.store_path().try_exists()? {
        confirm.ask_about(&format!("replace the store {}", dir.store_path().display()))?;
    }
    let kept = dir
        .restore(byte_meter()?.wrap_read(backup))
        .with_context(|| format!("cannot restore {}", file.display()))?;
    note(format_args!("Restored {}.", dir.store_path().display()));
    if let Some(kept) = &kept {
        note(format_args!("The store that was there is now {}.", kept.display()));
    }
    if !config.key_file.exists() {
        note(format_args!(
            "There is no {}; put the node's key there, or give its peers the new one.",
            config.key_file.display()
        ));
    }
    out.print(&json!({ "store": dir.store_path(), "kept": kept }), String::new)
}

fn byte_meter() -> Result<ProgressBar> {
    Ok(ProgressBar::new_spinner()
        .with_style(ProgressStyle::with_template("{spinner} {binary_bytes}  {binary_bytes_per_sec}")?))
}

pub(crate) fn run(command: &Offline, out: Output) -> Result<()> {
    let lock = |settings: &Settings| DataDir::lock_existing(&settings.load()?.data_dir);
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
