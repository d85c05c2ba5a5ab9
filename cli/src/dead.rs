//! `onceq dead`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use onceq_client::{Address, Client};
use serde_json::json;

use crate::{
    output::{Output, counted, note},
    queue::{Doomed, Look},
};

#[derive(clap::Subcommand)]
pub(crate) enum DeadCommand {
    /// List the dead letters of a queue or outbox, with their reasons
    #[command(after_help = "Examples:\n  onceq dead list orders\n  onceq dead list orders@hq --json")]
    List(Look),
    /// Put them at the back of their queue or outbox
    #[command(
        after_help = "Examples:\n  onceq dead redrive orders\n  onceq dead redrive orders --id \"$id\""
    )]
    Redrive(Letters),
    /// Remove them
    #[command(
        after_help = "Examples:\n  onceq dead purge orders --yes\n  onceq dead purge orders --id \"$id\""
    )]
    Purge(Letters),
}

#[derive(clap::Args)]
pub(crate) struct Letters {
    #[command(flatten)]
    queue: Doomed,
    /// Only the dead letter with this id. It can be given many times [default: all]
    #[arg(long = "id", value_name = "ID")]
    ids: Vec<String>,
}

pub(crate) async fn run(client: Client, command: DeadCommand, out: Output) -> Result<()> {
    match command {
        DeadCommand::List(look) => look.show(&client, true, out).await,
        // It destroys nothing, so it never asks.
        DeadCommand::Redrive(Letters { queue: Doomed { address, .. }, ids }) => {
            let done = if ids.is_empty() {
                client.redrive(&address).await?
            } else {
                client.redrive_ids(&address, &ids).await?
            };
            note(format_args!("Put {} back in {address}.", counted(done.redriven, "dead letter")));
            if done.left > 0 && ids.is_empty() {
                note(format_args!(
                    "{} left: corrupt, newly dead, or beyond the limits of {address}.",
                    counted(done.left, "dead letter")
                ));
            }
            out.print(&done, String::new)?;
            check_found(&done.not_found, &address)?;
            ensure!(
                done.redriven >= BTreeSet::from_iter(&ids).len() as u64,
                "the rest are corrupt, or beyond the limits of {address}"
            );
            Ok(())
        }
        // Whoever names them has looked at them.
        DeadCommand::Purge(Letters { queue: Doomed { address, .. }, ids }) if !ids.is_empty() => {
            let done = client.purge_dead_ids(&address, &ids).await?;
            note(format_args!("Purged {} from {address}.", counted(done.purged, "dead letter")));
            out.print(&done, String::new)?;
            check_found(&done.not_found, &address)
        }
        DeadCommand::Purge(Letters { queue: Doomed { address, confirm }, .. }) => {
            confirm
                .ask(async || {
                    Ok(format!(
                        "remove {} from {address}",
                        counted(client.queue(&address).await?.dead, "dead letter")
                    ))
                })
                .await?;
            let purged = client.purge_dead_letters(&address).await?;
            note(format_args!("Purged {} from {address}.", counted(purged, "dead letter")));
            out.print(&json!({ "purged": purged }), String::new)
        }
    }
}

fn check_found(not_found: &[String], address: &Address) -> Result<()> {
    ensure!(not_found.is_empty(), "{address} has no dead letter {}", not_found.join(", "));
    Ok(())
}
