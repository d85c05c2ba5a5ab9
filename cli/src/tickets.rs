//! `onceq peer tickets` and `revoke`, and what `invite` says of a new ticket.

use std::time::Duration;

use anyhow::Result;
use onceq_api::units::format_duration;
use onceq_client::{Client, Invitation, Invite, OpenInvite};
use serde_json::json;

use crate::output::{Output, age, counted, note, or_note, table};

pub(crate) fn explain(Invite { name, uses, .. }: &Invite, made: &Invitation, ttl: Duration) {
    let (ttl, addresses) = (format_duration(ttl), made.addresses.join(" or "));
    let (joiners, works) = match name.contains('*') {
        true => (
            format!("each node whose name matches {name}"),
            format!("for {}", counted(uses.unwrap_or(1), "node")),
        ),
        false => (name.clone(), "once".into()),
    };
    note(format_args!(
        "Within {ttl}, run `onceq peer join TICKET` on {joiners}. It works {works}; keep it secret."
    ));
    note(format_args!("{name} will dial {addresses}. If it cannot reach that, use --address."));
    if made.replaces_peer {
        note(format_args!(
            "warning: {name} is a peer already. Whoever uses this ticket takes its place and gets its backlog, and the present {name} is cut off."
        ));
    }
}

pub(crate) async fn list(client: &Client, out: Output) -> Result<()> {
    let invites = client.invites().await?;
    let row = |invite: &OpenInvite| {
        [invite.name.clone(), invite.uses_left.to_string(), age(invite.expires_in_seconds)]
    };
    let rows =
        (!invites.is_empty()).then(|| table(["NAME", " USES LEFT", " EXPIRES IN"], invites.iter().map(row)));
    out.print(&json!({ "invites": invites }), || {
        or_note(rows, "No open tickets; make one with `onceq peer invite`.")
    })
}

pub(crate) async fn revoke(client: &Client, name: &str, out: Output) -> Result<()> {
    let revoked = client.revoke_invites(name).await?;
    note(format_args!(
        "Revoked {} for {name}. The nodes that have joined stay peers.",
        counted(revoked, "ticket")
    ));
    out.print(&json!({ "revoked": revoked }), String::new)
}
