//! The calls that applications make here.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::{Address, Code, Problem};
use onceq_common::millis;
use onceq_protocol::call::{Ending, Errand, Tag};
use onceq_store::records::PeerId;

use super::{
    Calls, OVERHEAD,
    endings::{in_doubt, not_run, refused},
    fits, lacks_answer_memory,
};
use crate::{
    Answer, Place, Refusable, RequestId, Result,
    commit::{Commit, no_memory},
    peers::{Peers, Target},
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
    service: Address,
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
        let (Target { node, name: service }, size) = (peers.destination(&address)?, body.len() as u64);
        if service.is_for_topics() {
            return Err(Problem::new(Code::Invalid, format!("`{address}` names no service")).into());
        }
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
        placed.calls.insert(id, Placement { node, service: service.clone(), size, is_wanted: true });
        Ok(self.with_party(commit, peers, node, |party, now, out| {
            party.caller.place(now, Tag(id.0), Errand { service, from: None, body }, millis(timeout), out)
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
        let placed = self.placed.calls.iter().map(|(id, call)| (Tag(id.0), call.node));
        for (tag, node) in placed.chain(self.forwarded.all()).collect::<Vec<_>>() {
            self.with_party(commit, peers, node, |party, now, out| {
                party.caller.cut_short(now, tag, millis(LAST_MOMENT), out)
            })?;
        }
        self.refuse_waiting_calls(commit, peers)
    }

    pub(super) fn end_call(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        tag: Tag,
        ending: Ending,
    ) -> Result {
        let (id, placed) = (RequestId(tag.0), &mut self.placed);
        let Some(Placement { node, service, size, is_wanted }) = placed.calls.remove(&id) else {
            return Ok(());
        };
        placed.bytes -= size + OVERHEAD;
        if !is_wanted {
            return Ok(());
        }
        let address = service.via(&peers.name_of(node)?);
        let answer = match ending {
            Ending::Replied(body) => Ok(Answer::Replied(body)),
            Ending::NotRun(why) => {
                let most = self.call_route(commit, peers, node)?.map_or(0, |route| route.max_size);
                Err(refused(&address, 0, why, most))
            }
            Ending::NotRunBeyond(why, hops) => Err(refused(&address, hops, why, 0)),
            Ending::Unknown(doubt) => Err(in_doubt(&address, 0, doubt)),
            Ending::UnknownBeyond(doubt, hops) => Err(in_doubt(&address, hops, doubt)),
        };
        commit.answer(id, answer.map_err(Into::into))
    }
}
