//! The words in which a caller learns that a call has had no reply.

use onceq_api::{Address, Code, Name, Problem, units::format_size};
use onceq_protocol::call::{Doubt, MOST_CALLS, Refusal};

pub(super) fn not_run(address: &Address, why: &str) -> Problem {
    Problem::new(Code::NotRun, format!("{address} has not run, and will not: {why}"))
}

/// The node that lies so many links beyond the first.
fn node(address: &Address, beyond: u8) -> Name {
    let hops = address.hops().min(usize::from(beyond) + 1);
    address.node_after(hops).unwrap_or_else(|| address.queue.clone())
}

/// `max_size` is 0 if it is not known.
pub(super) fn refused(address: &Address, beyond: u8, refusal: Refusal, max_size: u64) -> Problem {
    let (node, before) = (node(address, beyond), address.node_after(beyond.into()));
    let before = before.as_ref().map_or("this node", Name::as_str);
    let service = address.after(node.hops());
    let list = if service.is_plain() { "queues" } else { "forward" };
    let why = match refusal {
        Refusal::Unreachable => format!("{node} could not be reached in time"),
        Refusal::Late => format!("its time was up when it reached {node}"),
        Refusal::Unanswered => {
            format!("no answerer on {node} took it in time; is `onceq answer {service}` running there?")
        }
        Refusal::Forbidden => format!("{node} does not list {service} in {before}'s `{list}`"),
        Refusal::UnknownPeer => format!("{node} has no peer that leads to {service}"),
        Refusal::NoRoutes => format!("{node} runs a release that has no routes"),
        Refusal::Busy => {
            format!("{node} holds too many large calls, or {before} has {MOST_CALLS} open to it")
        }
        Refusal::Stopping => format!("{node} is stopping"),
        Refusal::Unsupported => format!("{node} runs a release that has no calls"),
        Refusal::TooLarge => {
            let limit =
                if max_size > 0 { format!(", which is {}", format_size(max_size)) } else { String::new() };
            return Problem::new(
                Code::TooLarge,
                format!("the body is larger than limits.max_message_size on {node}{limit}"),
            );
        }
    };
    let mut problem = not_run(address, &why);
    problem.retry = !matches!(
        refusal,
        Refusal::Forbidden | Refusal::Unsupported | Refusal::UnknownPeer | Refusal::NoRoutes
    );
    problem
}

pub(super) fn in_doubt(address: &Address, beyond: u8, doubt: Doubt) -> Problem {
    let node = node(address, beyond);
    let detail = match doubt {
        Doubt::Silence => {
            format!("{address} may have run: it was sent, and {node} said nothing final in time")
        }
        Doubt::Restarted => format!("{address} may have run: {node} restarted after it was sent"),
        Doubt::Forgotten => {
            format!("{address} may have run: {node} cannot tell it from an old call; are the clocks right?")
        }
        Doubt::ReplyTooLarge => {
            format!("{address} has run, but its reply is too large for {node} to pass back")
        }
        Doubt::NoReply => format!("{address} was taken by an answerer, which did not reply in time"),
        Doubt::Failed(why) => format!("{address} was taken by an answerer, which failed: {why}"),
    };
    Problem::new(Code::OutcomeUnknown, detail)
}
