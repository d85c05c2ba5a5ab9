//! `onceq send` with a message for each record: one input, from where its producer left off.

use std::{io::IsTerminal, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use onceq_client::{Client, Code, Error};
use tokio::sync::mpsc;

use super::{
    Send,
    batches::{Producer, Reads},
    checkpoint::{Checkpoint, FileMark, Mismatch},
    follow::Follower,
    reader::{Emit, Reader},
};
use crate::{
    exit::Exit,
    input::Input,
    output::{Output, counted, note},
    signals,
};

/// How many reads may wait to be sent. Beyond that, the pipe fills and holds up its writer.
const READS_AHEAD: usize = 16;

pub(super) async fn run(client: Client, send: &Send, out: Output) -> Result<()> {
    let (mut producer, noun) = (Producer::new(client, send)?, send.flags.format.noun());
    let result = match send.flags.file.first().filter(|_| send.flags.follow) {
        Some(path) => tokio::select! {
            result = follow(&mut producer, send, path) => result,
            () = signals::stop_requested()? => {
                producer.has_strays = true;
                Ok(())
            }
        },
        None => send_input(&mut producer, send).await,
    };
    let (sent, duplicates) = (producer.summary.sent, producer.summary.duplicates);
    let is_worth_saying = if result.is_ok() { !out.json } else { sent + duplicates > 0 };
    if is_worth_saying {
        send.note_counts(noun, sent, duplicates);
    }
    let verdict = match (result, send.flags.until) {
        (Ok(()), Some(until)) => producer.wait(until).await,
        (result, _) => result,
    };
    let printed = out.print(&producer.summary, String::new);
    producer.close().await;
    verdict.and(printed)
}

async fn send_input(producer: &mut Producer<'_>, send: &Send) -> Result<()> {
    loop {
        let mut input = send.input()?;
        let (name, is_file) = (input.name.clone(), input.file.is_some());
        if send.flags.start_over && !is_file {
            return Err(Exit::Usage(format!(
                "--start-over needs a file that can be read twice, and {name} is not one"
            ))
            .into());
        }
        producer.look_up().await?;
        let mut result = Ok(());
        if is_file {
            result = check(send, &mut producer.sent, &mut input);
            input = send.input()?;
        }
        if result.is_ok() {
            let progress = progress_bar(Some(&input))?;
            let mut reader = Reader::new(&name, &send.flags.format, producer.sent);
            reader.tracker.read.file = input.file.as_ref().map(FileMark::of);
            let mut source = progress.wrap_read(input.reader);
            result = producer
                .send_all(read_ahead(move |emit| reader.read_all(&mut source, emit)), &progress)
                .await;
            progress.finish_and_clear();
        }
        let Err(error) = result else { return Ok(()) };
        match error.downcast_ref::<Mismatch>() {
            Some(mismatch) => {
                producer.start_again();
                let explained = explain(*mismatch, &name, send, producer.sent);
                // A job that runs often may well have nothing to put into its pipe.
                if is_file || !matches!(mismatch, Mismatch::Shorter { records: 0 }) {
                    return Err(explained);
                }
                format!("warning: {explained}").lines().for_each(note);
                return Ok(());
            }
            None if is_overtaken(&error) && is_file => producer.start_again(),
            None if is_overtaken(&error) => {
                return Err(error.context("another run has used the same --producer meanwhile, or the node has been restored; run this again"));
            }
            None => return Err(error),
        }
    }
}

/// Reads a file without sending it, so that one which is malformed or has changed is not sent in part.
fn check(send: &Send, sent: &mut Option<Checkpoint>, input: &mut Input) -> Result<()> {
    let reader = |sent| Reader::new(&input.name, &send.flags.format, sent);
    if send.flags.format.has_syntax() {
        reader(None).check_all(&mut send.input()?.reader).context("nothing was sent")?;
    }
    match reader(*sent).check_start(&mut input.reader) {
        Err(error) if send.flags.start_over && error.is::<Mismatch>() => {
            note(format_args!("{} has changed, so all of it is sent.", input.name));
            *sent = None;
            Ok(())
        }
        checked => checked,
    }
}

async fn follow(producer: &mut Producer<'_>, send: &Send, path: &Path) -> Result<()> {
    let name = path.display().to_string();
    if path.exists() || name == "-" {
        let why =
            format!("--follow needs a plain file, and {name} is not one; a pipe is followed without it");
        ensure!(path.is_file() && name != "-", Exit::Usage(why));
    } else {
        note(format_args!("There is no {name} yet; waiting for it."));
    }
    if send.flags.producer.is_none() {
        note("warning: with no --producer NAME, the next run will send the file from its start again");
    }
    let progress = progress_bar(None)?;
    loop {
        producer.look_up().await?;
        match producer.begin_at(Checkpoint::start_of(path)).await {
            Err(error) if is_overtaken(&error) => continue,
            begun => begun?,
        }
        let (path, format, sent) = (path.to_owned(), send.flags.format.clone(), producer.sent);
        let reads = read_ahead(move |emit| Follower { path: &path, format: &format, sent, emit }.run());
        match producer.send_all(reads, &progress).await {
            Err(error) if is_overtaken(&error) => {}
            Err(error) => {
                return Err(error
                    .downcast()
                    .map_or_else(|other| other, |mismatch| explain(mismatch, &name, send, producer.sent)));
            }
            Ok(()) => return Ok(()),
        }
    }
}

/// Whether the node's producer is no longer where this run left it.
fn is_overtaken(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Error>().and_then(Error::code) == Some(Code::ProducerConflict)
}

fn explain(mismatch: Mismatch, name: &str, send: &Send, sent: Option<Checkpoint>) -> anyhow::Error {
    let (noun, producer) =
        (send.flags.format.noun(), send.flags.producer.as_ref().map_or("", |name| name.as_str()));
    let sent = format!("the {} that `{producer}` has sent", counted(sent.unwrap_or_default().records, noun));
    let or_start_over =
        if send.flags.file.first().is_some_and(|path| path.is_file()) { ", or add --start-over" } else { "" };
    let if_new = format!("If it is a new file, send all of it: give another --producer{or_start_over}.");
    match mismatch {
        Mismatch::Shorter { records } => {
            anyhow!(
                "{name} has {}, fewer than {sent}, so nothing was sent.\n{if_new}",
                counted(records, noun)
            )
        }
        Mismatch::Different => anyhow!(
            "{name} does not start with {sent}, so nothing was sent.\n{if_new}\n\
             If it has been edited, put the new {noun}s into a file of their own, and send that under another --producer."
        ),
        Mismatch::Completed { line } => anyhow!(
            "line {line} of {name} had no end when `{producer}` sent it, and has grown since, so nothing was sent.\n\
             To send it whole, and all that follows, give another --producer and add --skip-lines {}.\n\
             For a file that is still being written, --follow holds an unfinished line back.",
            line - 1
        ),
    }
}

/// Reads on a thread of its own, which ends once its records are no longer wanted.
fn read_ahead(read: impl FnOnce(Emit<'_>) -> Result<()> + std::marker::Send + 'static) -> Reads {
    let (sender, reads) = mpsc::channel(READS_AHEAD);
    std::thread::spawn(move || {
        let result = read(&mut |records| {
            let is_wanted = if records.is_empty() {
                !sender.is_closed()
            } else {
                sender.blocking_send(Ok(records)).is_ok()
            };
            ensure!(is_wanted, "the records are no longer wanted");
            Ok(())
        });
        if let Err(error) = result {
            drop(sender.blocking_send(Err(error)));
        }
    });
    reads
}

fn progress_bar(input: Option<&Input>) -> Result<ProgressBar> {
    let (bar, template) = match input.map(|input| (input, &input.file)) {
        // It would trample on what is being typed.
        Some((input, _)) if input.name == "standard input" && std::io::stdin().is_terminal() => {
            return Ok(ProgressBar::hidden());
        }
        Some((_, Some(file))) => (
            ProgressBar::new(file.len()),
            "{bar:30} {percent:>3}%  {msg}  {binary_bytes_per_sec}  {eta} left",
        ),
        Some(_) => (ProgressBar::new_spinner(), "{spinner} {msg}  {binary_bytes_per_sec}"),
        None => (ProgressBar::new_spinner(), "{spinner} {msg}"),
    };
    let bar = bar.with_style(ProgressStyle::with_template(template)?);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    Ok(bar)
}
