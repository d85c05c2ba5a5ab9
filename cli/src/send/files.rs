//! `onceq send --files`: a message for each file, with its name.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use onceq_client::{Client, Error, Message};
use serde::Serialize;
use walkdir::WalkDir;
use xxhash_rust::xxh3::Xxh3;

use super::{Send, advice_for_doubt};
use crate::{
    file_name::{NAME_HEADER, PARTIAL_PREFIX},
    input::Input,
    output::{Output, note},
};

#[derive(Serialize)]
struct SentFile {
    name: String,
    id: Option<String>,
    duplicate: bool,
}

pub(super) async fn run(client: Client, send: &Send, paths: &[PathBuf], out: Output) -> Result<()> {
    let (files, mut sent) = (list(paths).context("nothing was sent")?, Vec::new());
    let mut result = Ok(());
    for (name, path) in files {
        match send_file(&client, send, name, &path).await {
            Ok(file) => sent.push(file),
            Err(error) => {
                result = Err(error);
                break;
            }
        }
    }
    let duplicates = sent.iter().filter(|file| file.duplicate).count() as u64;
    let new = sent.len() as u64 - duplicates;
    send.note_counts("file", new, duplicates);
    let ids = || sent.iter().filter_map(|file| file.id.as_deref());
    let summary = serde_json::json!({ "sent": new, "duplicates": duplicates, "files": sent });
    let printed = out.print(&summary, || ids().collect::<Vec<_>>().join("\n"));
    result?;
    if let Some(until) = send.flags.until {
        send.await_receipts(&client, until, ids().map(|id| (id.to_owned(), 1)).collect(), "file", false)
            .await?;
    }
    printed
}

/// Each file with the name that it is sent under: its own, or its path within the folder that was named.
fn list(paths: &[PathBuf]) -> Result<Vec<(String, PathBuf)>> {
    let (mut files, mut taken) = (Vec::new(), BTreeMap::new());
    for root in paths {
        for entry in WalkDir::new(root).sort_by_file_name() {
            let entry = entry.map_err(|error| {
                anyhow::anyhow!(
                    "cannot read {}: {}",
                    error.path().unwrap_or(root).display(),
                    error.io_error().map_or(error.to_string(), ToString::to_string)
                )
            })?;
            let (path, is_named) = (entry.path(), entry.depth() == 0);
            if entry.file_type().is_dir() || (is_named && path.is_dir()) {
                continue;
            }
            if !is_named && entry.file_name().as_encoded_bytes().starts_with(PARTIAL_PREFIX.as_bytes()) {
                continue;
            }
            if !is_named && !entry.file_type().is_file() {
                note(format_args!(
                    "warning: {} is a link or a special file, and is left out",
                    path.display()
                ));
                continue;
            }
            let name = if is_named { Path::new(entry.file_name()) } else { path.strip_prefix(root)? };
            let name = name
                .to_str()
                .with_context(|| format!("the name of {} is not UTF-8; rename it", path.display()))?;
            if let Some(other) = taken.insert(name.to_owned(), path.to_owned()) {
                bail!("{} and {} would both be named {name}", other.display(), path.display());
            }
            files.push((name.to_owned(), path.to_owned()));
        }
    }
    Ok(files)
}

async fn send_file(client: &Client, send: &Send, name: String, path: &Path) -> Result<SentFile> {
    let not_sent = || format!("{} and those after it were not sent", path.display());
    let input = Input::open(None, Some(path)).with_context(not_sent)?;
    let before = input.file.clone();
    let body = input.read_whole().with_context(not_sent)?;
    let is_whole = before.is_none_or(|before| before.len() == body.len() as u64 || before.len() == 0);
    ensure!(is_whole, "{}: it changed while it was being read", not_sent());
    let key = match &send.flags.key {
        Some(prefix) => format!("{prefix}/{:032x}", digest(&name, &body)),
        None => onceq_client::unique_key()?,
    };
    let mut message = send.message(body).with_key(key);
    message.headers.insert(NAME_HEADER.into(), name.clone());
    match send_named(client, send, &name, message).await {
        Ok((id, duplicate)) => Ok(SentFile { name, id, duplicate: duplicate && send.flags.key.is_some() }),
        Err(error @ Error::InDoubt { .. }) => {
            let advice = advice_for_doubt("--key", send.flags.key.is_some());
            bail!(
                "{error}\n{} may or may not be stored, and those after it were not sent. {advice}",
                path.display()
            )
        }
        Err(error) => Err(error).with_context(not_sent),
    }
}

fn digest(name: &str, body: &[u8]) -> u128 {
    let mut digest = Xxh3::new();
    [name.as_bytes(), b"\0", body].into_iter().for_each(|part| digest.update(part));
    digest.digest128()
}

/// A name that no HTTP header can carry goes in a batch, which is JSON.
async fn send_named(
    client: &Client,
    send: &Send,
    name: &str,
    message: Message,
) -> Result<(Option<String>, bool), Error> {
    if name.trim_ascii() == name && !name.contains(char::is_control) {
        return client.sender(&send.to).send(&message).await.map(|sent| (sent.id, sent.duplicate));
    }
    let entry = client.sender(&send.to).send_batch(&[message]).await?.pop().unwrap_or_default();
    Ok((entry.id, entry.duplicate))
}
