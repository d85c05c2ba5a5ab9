//! Receipts in words, and as an exit status.

use anyhow::{Result, bail};
use onceq_client::{Destination, Found, Receipt, State, Until};

use crate::{
    exit::Exit,
    output::{counted, table},
};

/// How many destinations one line names.
const NAMED: usize = 5;

/// The state, and below it what is in the way, or how each destination stands. Those that lag come first.
pub(crate) fn describe(receipt: &Receipt) -> String {
    let mut lines = vec![state(receipt.state, &receipt.reason, &receipt.at)];
    lines.extend(receipt.blocked.clone());
    let mut copies: Vec<_> = receipt.destinations.iter().flatten().collect();
    copies.sort_by_key(|copy| {
        (!copy.state.is_failure(), copy.state != State::Queued, copy.state != State::Delivered)
    });
    let row = |copy: &&Destination| {
        [
            copy.address.clone(),
            state(copy.state, &copy.reason, &copy.at),
            copy.blocked.clone().unwrap_or_default(),
        ]
    };
    lines.extend((!copies.is_empty()).then(|| table(["DESTINATION", "STATE", ""], copies.iter().map(row))));
    lines.join("\n")
}

/// The same, with its id. If several senders have used the key, it lists them.
pub(crate) fn describe_found(found: &Found) -> String {
    let row = |Found { receipt, from, .. }: &Found| {
        [state(receipt.state, &receipt.reason, &receipt.at), from.clone(), receipt.id.clone()]
    };
    let details = describe(&found.receipt);
    let table = table(["STATE", "FROM", "ID"], [found].into_iter().chain(&found.others).map(row));
    format!("{table}\n{}", details.split_once('\n').unwrap_or_default().1)
}

fn state(state: State, reason: &Option<String>, at: &Option<String>) -> String {
    let (reason, at) =
        (reason.as_ref().map(|reason| format!(" ({reason})")), at.as_ref().map(|at| format!(" at {at}")));
    format!("{state}{}{}", reason.unwrap_or_default(), at.unwrap_or_default())
}

/// Turns the receipt at the end of a wait into an exit status.
pub(crate) fn judge(receipt: &Receipt, until: Until) -> Result<()> {
    let (id, state) = (&receipt.id, state(receipt.state, &receipt.reason, &receipt.at));
    match receipt.state {
        reached if until.is_met_by(reached) => Ok(()),
        State::Queued | State::Delivered if receipt.reason.is_none() => {
            let behind = some_of(receipt, |copy| copy.reason.is_none() && !until.is_met_by(copy.state));
            let blocked = receipt.blocked.as_ref().map(|why| format!("\n{why}")).unwrap_or_default();
            let why = format!(
                "The wait is over, and {id} is {state}, not yet {until}{behind}. It is safe, and stays on its way.{blocked}"
            );
            Err(Exit::WaitedInVain(why).into())
        }
        _ => bail!("{id} has ended as {state}{}", some_of(receipt, |copy| copy.state == receipt.state)),
    }
}

/// Such as ` for 2 of 200 destinations: prices@shop-7, prices@shop-9`.
fn some_of(receipt: &Receipt, is_meant: impl Fn(&Destination) -> bool) -> String {
    let all = receipt.destinations.as_deref().unwrap_or_default();
    let meant: Vec<_> = all.iter().filter(|copy| is_meant(copy)).map(|copy| copy.address.as_str()).collect();
    let (count, more) = (meant.len(), if meant.len() > NAMED { ", ..." } else { "" });
    match count {
        0 => String::new(),
        _ => format!(
            " for {count} of {}: {}{more}",
            counted(all.len() as u64, "destination"),
            meant[..count.min(NAMED)].join(", ")
        ),
    }
}
