//! The calls that applications make here, and the words in which they learn how each ended.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::{Address, Code, Name, Problem, units::format_size};
use onceq_common::millis;
use onceq_protocol::call::{Doubt, Ending, MOST_CALLS, Refusal, Tag};
use onceq_store::records::PeerId;

use super::{OVERHEAD, fits};
use crate::{Answer, Place, Refusable, RequestId, Result, receive::no_memory, turn::Turn};

/// How long the calls of a node that is stopping have to finish.
const LAST_MOMENT: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub(super) struct Placed {
    calls: BTreeMap<RequestId, Placement>,
    bytes: u64,
}

#[derive(Clone)]
struct Placement {
    node: PeerId,
    service: Name,
    size: u64,
    /// Whether anyone waits for its answer.
    is_wanted: bool,
}

impl Turn<'_, '_> {
    pub(crate) fn place_call(&mut self, id: RequestId, place: Place) -> Refusable {
        let Place { address, body, timeout } = place;
        let (node, size) = (self.state.destination(&address)?, body.len() as u64);
        if self.state.draining {
            return Err(not_run(&address, "this node is stopping").into());
        }
        if timeout.is_zero() {
            return Err(not_run(&address, "its time was up before this node could send it").into());
        }
        if !fits(self.state.calls.placed.bytes, size) {
            return Err(Problem::new(Code::Busy, "the node is holding too many large calls").into());
        }
        if self.lacks_answer_room(&body) {
            return Err(no_memory().into());
        }
        let placed = &mut self.state.calls.placed;
        placed.bytes += size + OVERHEAD;
        placed.calls.insert(id, Placement { node, service: address.queue.clone(), size, is_wanted: true });
        Ok(self.with_party(node, |party, now, out| {
            party.caller.place(now, Tag(id.0), address.queue, body, millis(timeout), out)
        })?)
    }

    /// If this request is a call, it is withdrawn, and gets no answer.
    pub(crate) fn cancel_call(&mut self, id: RequestId) -> Result {
        if let Some(placement) = self.state.calls.placed.calls.get_mut(&id) {
            placement.is_wanted = false;
        }
        self.cut_call_short(id)
    }

    /// Withdraws a call if it has not been taken, and tells its caller how it stands.
    pub(crate) fn cut_call_short(&mut self, id: RequestId) -> Result {
        let Some(node) = self.state.calls.placed.calls.get(&id).map(|placement| placement.node) else {
            return Ok(());
        };
        self.with_party(node, |party, now, out| party.caller.cut_short(now, Tag(id.0), 0, out))
    }

    pub(crate) fn drain_calls(&mut self) -> Result {
        let placed: Vec<_> =
            self.state.calls.placed.calls.iter().map(|(id, call)| (*id, call.node)).collect();
        for (id, node) in placed {
            self.with_party(node, |party, now, out| {
                party.caller.cut_short(now, Tag(id.0), millis(LAST_MOMENT), out)
            })?;
        }
        self.refuse_waiting_calls()
    }

    pub(super) fn end_call(&mut self, node: PeerId, tag: Tag, ending: Ending) -> Result {
        let (id, placed) = (RequestId(tag.0), &mut self.state.calls.placed);
        let Some(Placement { service, size, is_wanted, .. }) = placed.calls.remove(&id) else {
            return Ok(());
        };
        placed.bytes -= size + OVERHEAD;
        if !is_wanted {
            return Ok(());
        }
        let name = self.state.name_of(node)?;
        let address = Address { queue: service, node: Some(name.clone()) };
        let answer = match ending {
            Ending::Replied(body) => Ok(Answer::Replied(body)),
            Ending::NotRun(why) => {
                let most = self.call_route(node)?.map_or(0, |route| route.max_size);
                Err(refused(&address, &name, why, most))
            }
            Ending::Unknown(doubt) => Err(in_doubt(&address, &name, doubt)),
        };
        self.answer(id, answer.map_err(Into::into))
    }
}

fn not_run(address: &Address, why: &str) -> Problem {
    Problem::new(Code::NotRun, format!("{address} has not run, and will not: {why}"))
}

fn refused(address: &Address, node: &Name, refusal: Refusal, max_size: u64) -> Problem {
    let service = &address.queue;
    let why = match refusal {
        Refusal::Unreachable => format!("{node} could not be reached in time"),
        Refusal::Late => format!("its time was up when it reached {node}"),
        Refusal::Unanswered => {
            format!("no answerer on {node} took it in time; is `onceq answer {service}` running there?")
        }
        Refusal::Forbidden => format!("{node} does not list {service} in this node's `queues`"),
        Refusal::Busy => {
            format!("{node} holds too many large calls, or this node has {MOST_CALLS} open to it")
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
    problem.retry = !matches!(refusal, Refusal::Forbidden | Refusal::Unsupported);
    problem
}

fn in_doubt(address: &Address, node: &Name, doubt: Doubt) -> Problem {
    let detail = match doubt {
        Doubt::Silence => {
            format!("{address} may have run: it was sent, and {node} said nothing final in time")
        }
        Doubt::Restarted => format!("{address} may have run: {node} restarted after it was sent"),
        Doubt::Forgotten => {
            format!("{address} may have run: {node} cannot tell it from an old call; are the clocks right?")
        }
        Doubt::NoReply => format!("{address} was taken by an answerer, which did not reply in time"),
        Doubt::Failed(why) => format!("{address} was taken by an answerer, which failed: {why}"),
    };
    Problem::new(Code::OutcomeUnknown, detail)
}
