//! The calls that have arrived here, and the answerers that take them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use onceq_api::{Address, Code, Name, Problem, Service, units::format_size};
use onceq_protocol::call::{
    Call, CallFrame, CallId, Effects, Ending, Errand, Reading, Refusal, Report, Status,
};
use onceq_store::records::PeerId;

use super::{Calls, OVERHEAD, fits, lacks_answer_memory, max_reply, way_back};
use crate::{
    Answer, Handle, Refusable, RequestId, Result, Taken,
    commit::{Commit, Wait},
    peers::Peers,
};

#[derive(Clone, Default)]
pub(super) struct Services {
    /// Those that are waiting or computing.
    open: BTreeMap<Handle, Open>,
    handles: BTreeMap<(PeerId, CallId), Handle>,
    /// Each with the node that made it.
    waiting: BTreeMap<Handle, (Name, Bytes)>,
    waiting_bytes: u64,
    polls: BTreeSet<(Name, RequestId)>,
    /// The services that may have both a call and a poll.
    to_serve: BTreeSet<Name>,
    last_serial: u64,
}

#[derive(Clone, Copy)]
struct Open {
    node: PeerId,
    id: CallId,
    max_reply: u64,
}

impl Services {
    pub(super) fn drop_call(&mut self, node: PeerId, id: CallId) {
        if let Some(handle) = self.handles.remove(&(node, id)) {
            self.open.remove(&handle);
            self.unwait(&handle);
        }
    }

    fn wait(&mut self, handle: Handle, from: Name, body: Bytes) {
        self.waiting_bytes += body.len() as u64 + OVERHEAD;
        self.to_serve.insert(handle.service.clone());
        self.waiting.insert(handle, (from, body));
    }

    fn unwait(&mut self, handle: &Handle) -> Option<(Name, Bytes)> {
        self.waiting.remove(handle).inspect(|(_, body)| self.waiting_bytes -= body.len() as u64 + OVERHEAD)
    }

    /// A service's oldest poll and its oldest call, if it has both.
    fn next_pair(&self, service: &Name) -> Option<(RequestId, Handle)> {
        let (polled, poll) = self.polls.range((service.clone(), RequestId(0))..).next()?;
        let (handle, _) =
            self.waiting.range(Handle { service: service.clone(), serial: 0, random: 0 }..).next()?;
        (polled == service && handle.service == *service).then(|| (*poll, handle.clone()))
    }
}

impl Calls {
    pub(crate) fn services(&self) -> Vec<Service> {
        let (Services { open, waiting, polls, .. }, mut all) =
            (&self.services, BTreeMap::<_, Service>::new());
        for handle in open.keys() {
            let service = all.entry(&handle.service).or_default();
            *(if waiting.contains_key(handle) { &mut service.waiting } else { &mut service.running }) += 1;
        }
        polls.iter().for_each(|(name, _)| all.entry(name).or_default().answerers += 1);
        all.iter_mut().for_each(|(name, service)| service.name = name.to_string());
        all.into_values().collect()
    }

    pub(super) fn why_refused(
        &self,
        commit: &Commit,
        peers: &Peers,
        node: PeerId,
        call: &Call,
    ) -> Result<Option<Refusal>> {
        let (size, ends_here) = (call.body.len() as u64, call.service.node.is_none());
        let reasons = [
            (!may_call(peers, node, &call.service)?, Refusal::Forbidden),
            (size > commit.node.settings.max_message_size, Refusal::TooLarge),
            (commit.node.waits.is_draining(), Refusal::Stopping),
            (
                (ends_here && !fits(self.services.waiting_bytes, size))
                    || lacks_answer_memory(commit, &call.body),
                Refusal::Busy,
            ),
        ];
        let refusal = reasons.into_iter().find_map(|(holds, refusal)| holds.then_some(refusal));
        Ok(if ends_here { refusal } else { refusal.or_else(|| self.forwarded.why_refused(peers, call)) })
    }

    pub(super) fn hold_call(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        id: CallId,
        errand: Errand,
    ) -> Result {
        let (max_reply, from) = (max_reply(commit, peers, node, id), way_back(peers, node, &errand)?);
        let services = &mut self.services;
        services.last_serial += 1;
        let handle = Handle {
            service: errand.service.queue,
            serial: services.last_serial,
            random: commit.node.random.u64(..),
        };
        services.open.insert(handle.clone(), Open { node, id, max_reply });
        services.handles.insert((node, id), handle.clone());
        services.wait(handle, from, errand.body);
        Ok(())
    }

    pub(crate) fn poll(&mut self, commit: &mut Commit, id: RequestId, service: Name, wait: Duration) {
        self.services.polls.insert((service.clone(), id));
        self.services.to_serve.insert(service.clone());
        commit.start_wait(id, Wait::Call(service), wait);
    }

    pub(crate) fn forget_poll(&mut self, id: RequestId, service: Name) {
        self.services.polls.remove(&(service, id));
    }

    pub(crate) fn serve(&mut self, commit: &mut Commit, peers: &Peers) -> Result {
        while let Some(service) = self.services.to_serve.pop_first() {
            while let Some((poll, handle)) = self.services.next_pair(&service) {
                if let Some(taken) = self.take_call(commit, peers, handle)? {
                    commit.step.counts.calls_taken += 1;
                    self.forget_poll(poll, service.clone());
                    commit.end_wait(poll, Answer::Taken(Some(taken)))?;
                }
            }
        }
        Ok(())
    }

    /// Either way, the call no longer waits.
    fn take_call(&mut self, commit: &mut Commit, peers: &Peers, handle: Handle) -> Result<Option<Taken>> {
        let services = &mut self.services;
        let (Some((from, body)), Some(&Open { node, id, .. })) =
            (services.unwait(&handle), services.open.get(&handle))
        else {
            return Ok(None);
        };
        // The peer's rights may have changed while it waited.
        if !may_call(peers, node, &handle.service.clone().into())? {
            return self.refuse_call(commit, peers, node, id, Refusal::Forbidden).map(|()| None);
        }
        let left = if onceq_common::is_planted!(CallsNotDeduplicated) {
            Some(u32::MAX.into())
        } else {
            self.with_party(commit, peers, node, |party, now, out| party.callee.take(now, id, out))?
        };
        Ok(left.map(|left| Taken { handle, from, body, left: Duration::from_millis(left) }))
    }

    pub(crate) fn give_back(&mut self, commit: &mut Commit, peers: &Peers, taken: Taken) -> Result {
        let Some(&Open { node, id, .. }) = self.services.open.get(&taken.handle) else {
            return Ok(());
        };
        if self.with_party(commit, peers, node, |party, _, out| party.callee.give_back(id, out))? {
            self.services.wait(taken.handle, taken.from, taken.body);
        }
        Ok(())
    }

    pub(super) fn refuse_waiting_calls(&mut self, commit: &mut Commit, peers: &Peers) -> Result {
        let Services { open, waiting, .. } = &self.services;
        let calls: Vec<_> = waiting.keys().filter_map(|handle| open.get(handle).copied()).collect();
        calls.into_iter().try_for_each(|Open { node, id, .. }| {
            self.refuse_call(commit, peers, node, id, Refusal::Stopping)
        })
    }

    fn refuse_call(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        id: CallId,
        why: Refusal,
    ) -> Result {
        self.with_party(commit, peers, node, |party, now, out| party.callee.refuse(now, id, why, out))
    }

    /// After a refusal the call is still open.
    pub(crate) fn reply(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        handle: &Handle,
        result: std::result::Result<Bytes, String>,
    ) -> Refusable {
        let services = &self.services;
        let Some(&Open { node, id, max_reply }) =
            services.open.get(handle).filter(|_| !services.waiting.contains_key(handle))
        else {
            let detail = format!(
                "the call {handle} takes no reply: it has had one, or its caller has stopped waiting"
            );
            return Err(Problem::new(Code::NotFound, detail).into());
        };
        let size = result.as_ref().map_or(0, |body| body.len() as u64);
        if size > max_reply {
            let (most, caller) = (format_size(max_reply), peers.name_of(node)?);
            let detail =
                format!("the reply is larger than {most}, which is limits.max_message_size on {caller}");
            return Err(Problem::new(Code::TooLarge, detail).into());
        }
        if !fits(self.reply_bytes, size) {
            return Err(Problem::new(Code::Busy, "the node is holding too many large replies").into());
        }
        if onceq_common::is_planted!(CallsNotDeduplicated) {
            return Ok(self.reply_unrecorded(commit, peers, handle, node, id, result.into())?);
        }
        Ok(self
            .with_party(commit, peers, node, |party, now, out| party.callee.finish(now, id, result, out))?)
    }

    /// Only a planted fault comes here. It is also the benchmark's exchange with no duplicate detection.
    fn reply_unrecorded(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        handle: &Handle,
        node: PeerId,
        id: CallId,
        ending: Ending,
    ) -> Result {
        self.services.drop_call(node, id);
        self.services.open.remove(handle);
        let reading = Reading { clocks: commit.now.clocks(), ..Reading::default() };
        let report = Report { id, reading, status: Status::Ended(ending) };
        self.carry(
            commit,
            peers,
            node,
            Effects { frames: vec![CallFrame::Report(report)], ..Effects::default() },
        )
    }
}

fn may_call(peers: &Peers, node: PeerId, service: &Address) -> Result<bool> {
    Ok(node == PeerId::HERE || peers.get(node)?.allows(service))
}
