//! Callers and answerers, and what must be true of their calls. Each call is held against S by itself,
//! since calls promise no order among themselves.

use std::{collections::BTreeMap, time::Duration};

use onceq_api::{Address, Code, Problem};
use onceq_engine::{Answer, Input, LinkId, Place, Request, RequestId, Taken};
use onceq_protocol::{
    BootId, Frame,
    call::{CallFrame, GRACE},
};
use onceq_tests::Spec;

use crate::{
    names::node_name,
    node::Time,
    world::{Checked, Event, INBOX_DELAY, World},
};

/// Longer than a callee keeps an idle row.
const FORGETTING: Time = 400_000;

#[derive(Default)]
pub(crate) struct Calls {
    /// A call's body is its index here.
    records: Vec<Record>,
    /// With the node that is asked.
    asked: BTreeMap<RequestId, (usize, Purpose)>,
    /// Frames that are kept to reach a later boot, as they may in the papers and never do over QUIC.
    /// Each has the nodes at its ends, and the boot that it was meant for.
    strays: Vec<(usize, usize, Option<BootId>, CallFrame)>,
}

struct Record {
    spec: Spec<()>,
    deadline: Time,
    /// Whether a copy has gone to a boot for whose clocks its deadline was not written.
    has_strayed: bool,
    /// What its answerer said.
    reply: Option<Vec<u8>>,
    is_replied: bool,
}

enum Purpose {
    Call(usize),
    /// A call whose caller has hung up. Its answer may have been on its way.
    Cancelled(usize),
    Poll,
    Other,
}

#[derive(Debug)]
pub(crate) enum CallEvent {
    Place,
    Poll(usize),
    Cancel(RequestId),
    Reply(usize, Taken),
}

fn index_of(body: &[u8]) -> usize {
    usize::from_be_bytes(body.try_into().expect("it is the body of a call"))
}

impl World {
    pub(crate) fn begin_calls(&mut self) {
        if self.suits_calls() && self.random.u8(..4) != 0 {
            self.within(200, Event::Call(CallEvent::Place));
            (0..2).for_each(|node| self.within(200, Event::Call(CallEvent::Poll(node))));
        }
    }

    pub(crate) fn call_event(&mut self, event: CallEvent) {
        match event {
            CallEvent::Place if !self.is_calm => {
                let (from, to) = (self.random.usize(..self.nodes.len()), self.random.usize(..2));
                let timeout = [30, 300, 1500, 8000][self.random.usize(..4)];
                if let Some(id) = self.place(from, to, timeout).filter(|_| self.random.u8(..10) == 0) {
                    self.within(200, Event::Call(CallEvent::Cancel(id)));
                }
                self.within(150, Event::Call(CallEvent::Place));
            }
            CallEvent::Poll(node) if !self.is_calm => {
                let wait = self.random.u64(..400);
                self.poll(node, wait);
                self.within(200, Event::Call(CallEvent::Poll(node)));
            }
            CallEvent::Place | CallEvent::Poll(_) => {}
            CallEvent::Cancel(id) => {
                if let Some(&(node, Purpose::Call(index))) = self.calls.asked.get(&id) {
                    self.calls.asked.insert(id, (node, Purpose::Cancelled(index)));
                    self.calls.records[index].spec.abandon(());
                    self.give(node, Input::Cancel(id));
                }
            }
            CallEvent::Reply(node, taken) => {
                let reply = self.random.u64(..).to_be_bytes().to_vec();
                let fails = !self.is_calm && self.random.u8(..10) == 0;
                self.calls.records[index_of(&taken.body)].reply = (!fails).then(|| reply.clone());
                let result = if fails { Err("no".into()) } else { Ok(reply.into()) };
                self.request(node, Purpose::Other, Request::Reply(taken.handle, result));
            }
        }
    }

    fn place(&mut self, from: usize, to: usize, timeout: Time) -> Option<RequestId> {
        let (index, mut spec) = (self.calls.records.len(), Spec::default());
        spec.put(());
        let deadline = self.now + INBOX_DELAY + timeout;
        self.calls.records.push(Record {
            spec,
            deadline,
            has_strayed: false,
            reply: None,
            is_replied: false,
        });
        let address = match &self.mesh {
            Some(mesh) => mesh.address("s", from, to),
            None => Address { queue: "s".parse().unwrap(), node: Some(node_name(to)) },
        };
        self.count("routed calls", (address.hops() > 1).into());
        let place = Place {
            address,
            body: index.to_be_bytes().to_vec().into(),
            timeout: Duration::from_millis(timeout),
        };
        self.request(from, Purpose::Call(index), Request::Call(place))
    }

    fn poll(&mut self, node: usize, wait: Time) {
        self.request(
            node,
            Purpose::Poll,
            Request::NextCall { service: "s".parse().unwrap(), wait: Duration::from_millis(wait) },
        );
    }

    fn request(&mut self, node: usize, purpose: Purpose, request: Request) -> Option<RequestId> {
        self.nodes[node].engine.as_ref()?;
        self.last_request += 1;
        let id = RequestId(self.last_request);
        self.calls.asked.insert(id, (node, purpose));
        self.give(node, Input::Request(id, request));
        Some(id)
    }

    pub(crate) fn is_for_calls(&self, id: RequestId) -> bool {
        self.calls.asked.contains_key(&id)
    }

    pub(crate) fn call_answer(&mut self, id: RequestId, answer: Result<Answer, Problem>) -> Checked {
        match (self.calls.asked.remove(&id), answer) {
            (Some((_, Purpose::Call(index) | Purpose::Cancelled(index))), answer) => {
                self.judge_ending(index, answer).map_err(|why| format!("call {index}: {why}"))
            }
            (Some((node, _)), Ok(Answer::Taken(Some(taken))))
                if !self.is_calm && self.random.u8(..10) == 0 =>
            {
                self.request(node, Purpose::Other, Request::GiveBack(taken));
                Ok(())
            }
            (Some((node, _)), Ok(Answer::Taken(Some(taken)))) => {
                let index = index_of(&taken.body);
                let record = &mut self.calls.records[index];
                record.spec.get(()).map_err(|why| format!("call {index}: {why}"))?;
                if self.oracle.now > record.deadline && !record.has_strayed {
                    return Err(format!("call {index} runs {} ms late", self.oracle.now - record.deadline));
                }
                self.within(100, Event::Call(CallEvent::Reply(node, taken)));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn judge_ending(&mut self, index: usize, answer: Result<Answer, Problem>) -> Checked {
        let record = &mut self.calls.records[index];
        if self.oracle.now > record.deadline + GRACE {
            return Err("its caller is kept waiting".into());
        }
        let what = match answer {
            Ok(Answer::Replied(reply)) if record.reply.as_deref() == Some(&reply[..]) => {
                record.is_replied = true;
                record.spec.ack(()).map(|()| "calls replied to")?
            }
            Ok(other) => return Err(format!("{other:?} is not its reply")),
            Err(Problem { code: Code::OutcomeUnknown, .. }) => {
                record.spec.abandon(());
                "calls in doubt"
            }
            Err(_) => record.spec.fail(()).map(|()| "calls not run")?,
        };
        self.count(what, 1);
        Ok(())
    }

    pub(crate) fn break_calls(&mut self, node: usize) {
        for (_, (_, purpose)) in self.calls.asked.extract_if(.., |_, (asked, _)| *asked == node) {
            if let Purpose::Call(index) = purpose {
                self.calls.records[index].spec.abandon(());
            }
        }
    }

    pub(crate) fn note_stray(&mut self, from: usize, to: usize, link: LinkId, frame: &Frame) {
        if let Frame::Call(frame @ CallFrame::Call(_)) = frame {
            self.calls.strays.push((from, to, self.network.boot_at(link, to), frame.clone()));
        }
    }

    /// Only `latest` and the used set stand against them, so a store that has gone back gets none.
    pub(crate) fn send_strays(&mut self, from: usize, to: usize, link: LinkId) {
        let strays: Vec<_> =
            self.calls.strays.extract_if(.., |stray| (stray.0, stray.1) == (from, to)).collect();
        for (_, _, boot, frame) in strays {
            if !self.oracle.machines[to].is_copied && self.random.bool() {
                self.calls.records[index_of(frame.body())].has_strayed |=
                    boot != self.network.boot_at(link, to);
                self.count("stray calls", 1);
                self.give(to, Input::Frame(link, Frame::Call(frame)));
            }
        }
    }

    /// However wrong the clocks are left, calls work again, and leave nothing behind.
    pub(crate) fn judge_calls(&mut self) -> Checked {
        if self.calls.records.is_empty() {
            return Ok(());
        }
        if self.calls.asked.values().any(|(_, purpose)| !matches!(purpose, Purpose::Cancelled(_))) {
            return Err("a call or a poll never gets its answer".into());
        }
        for from in 0..self.nodes.len() {
            // On each link, the first may find out that the clocks are not what they were. On a route, a
            // reading of a clock that a fault has held up can also leave it too little time.
            let hops = self.mesh.as_ref().map_or(1, |mesh| mesh.address("s", from, 0).hops().max(1));
            let tries = if self.oracle.are_clocks_true() && hops == 1 { 1 } else { hops + 1 };
            for _ in 0..tries {
                self.poll(0, 1000);
                self.place(from, 0, 1000);
                self.run_for(2000 + GRACE)?;
            }
            if self.calls.records.last().is_some_and(|record| !record.is_replied) {
                return Err(format!("faults have stopped, but a call from n{from} gets no reply"));
            }
        }
        self.run_for(FORGETTING)?;
        for node in 0..self.nodes.len() {
            let status = self.status(node)?;
            if status.call_rows > 0
                || status.services.iter().any(|service| service.waiting + service.running > 0)
            {
                return Err(format!("n{node} is left with {} rows of calls", status.call_rows));
            }
        }
        Ok(())
    }
}
