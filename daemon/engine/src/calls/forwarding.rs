//! Calls that pass through this node. Each is taken once, as by an answerer, and made once in its turn.

use std::collections::BTreeMap;

use onceq_api::limits;
use onceq_protocol::call::{Call, CallId, Doubt, Ending, Errand, Refusal, Tag};
use onceq_store::records::PeerId;

use super::{Calls, OVERHEAD, fits, max_reply, way_back};
use crate::{Result, commit::Commit, peers::Peers};

#[derive(Clone, Default)]
pub(super) struct Forwarded {
    by_tag: BTreeMap<Tag, Passing>,
    tags: BTreeMap<(PeerId, CallId), Tag>,
    bytes: u64,
    count: u64,
}

#[derive(Clone, Copy)]
struct Passing {
    from: PeerId,
    id: CallId,
    to: PeerId,
    size: u64,
    max_reply: u64,
}

impl Forwarded {
    pub(super) fn has(&self, tag: Tag) -> bool {
        self.by_tag.contains_key(&tag)
    }

    /// Each with the peer that it goes on to.
    pub(super) fn all(&self) -> impl Iterator<Item = (Tag, PeerId)> {
        self.by_tag.iter().map(|(tag, passing)| (*tag, passing.to))
    }

    pub(super) fn why_refused(&self, peers: &Peers, call: &Call) -> Option<Refusal> {
        let reasons = [
            (call.from.as_ref().is_some_and(|from| from.hops() >= limits::ROUTE_HOPS), Refusal::Forbidden),
            (peers.onward(&call.service).is_none(), Refusal::UnknownPeer),
            (!fits(self.bytes, call.body.len() as u64), Refusal::Busy),
        ];
        reasons.into_iter().find_map(|(holds, refusal)| holds.then_some(refusal))
    }
}

impl Calls {
    pub(super) fn forward(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        from: PeerId,
        id: CallId,
        errand: Errand,
    ) -> Result {
        let Some(next) = peers.onward(&errand.service) else { return Ok(()) };
        let left =
            self.with_party(commit, peers, from, |party, now, out| party.callee.forward(now, id, out))?;
        let (Some(left), forwarded) = (left, &mut self.forwarded) else { return Ok(()) };
        // The tags of the calls that are made here count upwards.
        let (tag, size) = (Tag(u64::MAX - forwarded.count), errand.body.len() as u64 + OVERHEAD);
        (forwarded.count, forwarded.bytes) = (forwarded.count + 1, forwarded.bytes + size);
        let max_reply = max_reply(commit, peers, from, id);
        forwarded.by_tag.insert(tag, Passing { from, id, to: next.node, size, max_reply });
        forwarded.tags.insert((from, id), tag);
        let errand = Errand { from: Some(way_back(peers, from, &errand)?), service: next.name, ..errand };
        self.with_party(commit, peers, next.node, |party, now, out| {
            party.caller.place(now, tag, errand, left, out)
        })
    }

    /// Its caller no longer waits, or no longer wants it to run.
    pub(super) fn withdraw_forwarded(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        from: PeerId,
        id: CallId,
    ) -> Result {
        let Forwarded { by_tag, tags, .. } = &mut self.forwarded;
        let Some((tag, to)) = tags.remove(&(from, id)).and_then(|tag| Some((tag, by_tag.get(&tag)?.to)))
        else {
            return Ok(());
        };
        self.with_party(commit, peers, to, |party, now, out| party.caller.cut_short(now, tag, 0, out))
    }

    pub(super) fn pass_back(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        tag: Tag,
        ending: Ending,
    ) -> Result {
        let Some(Passing { from, id, size, max_reply, .. }) = self.forwarded.by_tag.remove(&tag) else {
            return Ok(());
        };
        self.forwarded.tags.remove(&(from, id));
        self.forwarded.bytes -= size;
        let has_room = |size: u64| size <= max_reply && fits(self.reply_bytes, size);
        let ending = match ending {
            Ending::Replied(body) if !has_room(body.len() as u64) => Ending::Unknown(Doubt::ReplyTooLarge),
            ending => ending.passed_back(),
        };
        self.with_party(commit, peers, from, |party, now, out| party.callee.pass_back(now, id, ending, out))
    }
}
