//! `onceq dead`.

use anyhow::Result;
use onceq_client::Client;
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
    #[command(after_help = "Example:\n  onceq dead redrive orders")]
    Redrive(Doomed),
    /// Remove them
    #[command(after_help = "Example:\n  onceq dead purge orders --yes")]
    Purge(Doomed),
}

pub(crate) async fn run(client: Client, command: DeadCommand, out: Output) -> Result<()> {
    match command {
        DeadCommand::List(look) => look.show(&client, true, out).await,
        // It destroys nothing, so it never asks.
        DeadCommand::Redrive(Doomed { address, .. }) => {
            let done = client.redrive(&address).await?;
            note(format_args!("Put {} back in {address}.", counted(done.redriven, "dead letter")));
            if done.left > 0 {
                note(format_args!(
                    "{} left: corrupt, newly dead, or beyond the limits of {address}.",
                    counted(done.left, "dead letter")
                ));
            }
            out.print(&done, String::new)
        }
        DeadCommand::Purge(Doomed { address, confirm }) => {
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
