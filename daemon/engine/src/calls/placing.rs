//! The calls that applications make here, and the words in which they learn how each ended.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::{Address, Code, Name, Problem, units::format_size};
use onceq_common::millis;
use onceq_protocol::call::{Doubt, Ending, MOST_CALLS, Refusal, Tag};
use onceq_store::records::PeerId;

use super::{Calls, OVERHEAD, fits, lacks_answer_memory};
use crate::{
    Answer, Place, Refusable, RequestId, Result,
    commit::{Commit, no_memory},
    peers::Peers,
};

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

impl Calls {
    pub(crate) fn place(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        id: RequestId,
        place: Place,
    ) -> Refusable {
        let Place { address, body, timeout } = place;
        let (node, size) = (peers.destination(&address)?, body.len() as u64);
        if commit.node.waits.is_draining() {
            return Err(not_run(&address, "this node is stopping").into());
        }
        if timeout.is_zero() {
            return Err(not_run(&address, "its time was up before this node could send it").into());
        }
        if !fits(self.placed.bytes, size) {
            return Err(Problem::new(Code::Busy, "the node is holding too many large calls").into());
        }
        if lacks_answer_memory(commit, &body) {
            return Err(no_memory().into());
        }
        let placed = &mut self.placed;
        placed.bytes += size + OVERHEAD;
        placed.calls.insert(id, Placement { node, service: address.queue.clone(), size, is_wanted: true });
        Ok(self.with_party(commit, peers, node, |party, now, out| {
            party.caller.place(now, Tag(id.0), address.queue, body, millis(timeout), out)
        })?)
    }

    /// If this request is a call, it is withdrawn, and gets no answer.
    pub(crate) fn cancel(&mut self, commit: &mut Commit, peers: &Peers, id: RequestId) -> Result {
        if let Some(placement) = self.placed.calls.get_mut(&id) {
            placement.is_wanted = false;
        }
        self.cut_short(commit, peers, id)
    }

    /// Withdraws a call if it has not been taken, and tells its caller how it stands.
    pub(crate) fn cut_short(&mut self, commit: &mut Commit, peers: &Peers, id: RequestId) -> Result {
        let Some(node) = self.placed.calls.get(&id).map(|placement| placement.node) else {
            return Ok(());
        };
        self.with_party(commit, peers, node, |party, now, out| party.caller.cut_short(now, Tag(id.0), 0, out))
    }

    pub(crate) fn drain(&mut self, commit: &mut Commit, peers: &Peers) -> Result {
        let placed: Vec<_> = self.placed.calls.iter().map(|(id, call)| (*id, call.node)).collect();
        for (id, node) in placed {
            self.with_party(commit, peers, node, |party, now, out| {
                party.caller.cut_short(now, Tag(id.0), millis(LAST_MOMENT), out)
            })?;
        }
        self.refuse_waiting_calls(commit, peers)
    }

    pub(super) fn end_call(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        tag: Tag,
        ending: Ending,
    ) -> Result {
        let (id, placed) = (RequestId(tag.0), &mut self.placed);
        let Some(Placement { service, size, is_wanted, .. }) = placed.calls.remove(&id) else {
            return Ok(());
        };
        placed.bytes -= size + OVERHEAD;
        if !is_wanted {
            return Ok(());
        }
        let name = peers.name_of(node)?;
        let address = Address { queue: service, node: Some(name.clone()) };
        let answer = match ending {
            Ending::Replied(body) => Ok(Answer::Replied(body)),
            Ending::NotRun(why) => {
                let most = self.call_route(commit, peers, node)?.map_or(0, |route| route.max_size);
                Err(refused(&address, &name, why, most))
            }
            Ending::Unknown(doubt) => Err(in_doubt(&address, &name, doubt)),
        };
        commit.answer(id, answer.map_err(Into::into))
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
