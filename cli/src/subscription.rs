//! `onceq subscription`.

use anyhow::Result;
use onceq_client::{Address, Client, Name, Subscription, TopicFilter};
use serde_json::json;

use crate::{
    confirm::Confirm,
    output::{Output, note, or_note, table},
};

#[derive(clap::Subcommand)]
pub(crate) enum SubscriptionCommand {
    /// List subscriptions
    #[command(after_help = "Example:\n  onceq subscription list --json")]
    List,
    /// Show a subscription
    #[command(after_help = "Example:\n  onceq subscription show sales")]
    Show { name: Name },
    /// Make a subscription, or replace it
    #[command(after_help = "\
Examples:
  onceq subscription set sales --topic 'sales/#' --to billing,sales@hq
  onceq subscription set prices --topic prices --to 'prices@shop-*'
  onceq subscription set upstream --topic 'plant/+/alarms' --to @hq")]
    Set {
        name: Name,
        /// The topics to copy, where + matches one level and a last # any number
        #[arg(long, value_name = "FILTER")]
        topic: TopicFilter,
        /// Where to put the copies. @PEER publishes them again on that peer
        #[arg(long, value_name = "ADDRESSES", value_delimiter = ',', num_args = 1.., required = true,
            value_parser = |text: &str| text.trim().parse::<Address>())]
        to: Vec<Address>,
    },
    /// Delete a subscription. The copies that it has made stay
    #[command(after_help = "Example:\n  onceq subscription delete sales")]
    Delete {
        name: Name,
        // It destroys no message, so it never asks. Scripts give --yes to every delete.
        #[command(flatten)]
        confirm: Confirm,
    },
}

pub(crate) async fn run(client: Client, command: SubscriptionCommand, out: Output) -> Result<()> {
    let show = |one: Subscription| out.print(&one, || describe(std::slice::from_ref(&one)));
    match command {
        SubscriptionCommand::List => {
            let all = client.subscriptions().await?;
            out.print(&json!({ "subscriptions": all }), || {
                or_note(
                    (!all.is_empty()).then(|| describe(&all)),
                    "No subscriptions; make one with `onceq subscription set`.",
                )
            })
        }
        SubscriptionCommand::Show { name } => show(client.subscription(&name).await?),
        SubscriptionCommand::Set { name, topic, to } => {
            show(client.set_subscription(&name, &topic, &to).await?)
        }
        SubscriptionCommand::Delete { name, .. } => {
            let old = client.delete_subscription(&name).await?;
            note(format_args!("Deleted {name}, which copied {} to {}.", old.topic, old.to.join(", ")));
            out.print(&old, String::new)
        }
    }
}

fn describe(subscriptions: &[Subscription]) -> String {
    let row = |one: &Subscription| [one.name.clone(), one.topic.clone(), one.to.join(", ")];
    table(["SUBSCRIPTION", "TOPIC", "TO"], subscriptions.iter().map(row))
}
