//! Who hears of links and frames.

use onceq_protocol::{Frame, Hello};
use onceq_store::records::PeerId;

use super::Turn;
use crate::{LinkId, Output, Result, inbound::Destination, outbound, peers::Rerouted};

impl Turn<'_, '_> {
    pub(super) fn link_up(&mut self, link: LinkId, key: &str, hello: Hello) -> Result {
        let Some((peer, spare)) = self.peers.link_up(&mut self.commit, link, key, hello)? else {
            return Ok(());
        };
        self.inbound.link_up(peer, self.commit.now.time);
        self.reroute(peer)?;
        self.close_links(spare, "replaced by a newer link")
    }

    pub(super) fn link_down(&mut self, link: LinkId) -> Result {
        let Some((peer, was_route)) = self.peers.link_down(link)? else { return Ok(()) };
        self.reroute(peer)?;
        if was_route {
            return Ok(());
        }
        // Its last Acks may be from before the peer went back in time, and have come after the route's.
        outbound::confirm_floors(&mut self.commit, self.peers, self.queues, peer)
    }

    pub(super) fn close_links(&mut self, links: Vec<LinkId>, why: &'static str) -> Result {
        for link in links {
            self.commit.step.outputs.push(Output::Close(link, why));
            self.link_down(link)?;
        }
        Ok(())
    }

    pub(super) fn frame(&mut self, link: LinkId, frame: Frame) -> Result {
        let Self {
            commit,
            peers,
            subscriptions,
            queues,
            keys,
            outbound,
            inbound,
            calls,
            revisions,
            summaries,
            ..
        } = self;
        let Some((peer, from)) = peers.hear(commit, link, &frame)? else { return Ok(()) };
        match frame {
            Frame::Messages(frame) => inbound.on_messages(
                commit,
                Destination { peers, subscriptions, queues, keys },
                peer,
                from,
                frame,
            )?,
            Frame::Ack(ack) => outbound.on_ack(commit, peers, queues, peer, from, &ack)?,
            Frame::AckAck(frame) => inbound.on_ack_ack(commit, keys, peer, from, &frame)?,
            Frame::Call(frame) => calls.on_frame(commit, peers, peer, from.hello.boot, frame)?,
            Frame::Summary(summary) => summaries.hear(commit, peers, peer, from, summary)?,
            Frame::Revisions(frame) => revisions.on_frame(commit, peers, queues, (peer, from), frame)?,
            Frame::RevisionsTaken(token) => revisions.on_taken(commit, peer, token)?,
            Frame::Ping => commit.send_frame(link, Frame::Pong),
            Frame::Pong => {}
            Frame::Hello(_) => self.close_links(vec![link], "a second Hello")?,
        }
        Ok(())
    }

    pub(super) fn ping_silent(&mut self, peer: PeerId) -> Result {
        if self.peers.ping_silent(&mut self.commit, peer)? {
            self.calls.beware_of(peer);
        }
        Ok(())
    }

    /// After the configuration or the API has changed who the peers are.
    pub(super) fn match_peers(&mut self) -> Result {
        let untrusted = self.peers.match_to_store(&mut self.commit)?;
        self.close_links(untrusted, "this key is no longer trusted")?;
        self.queues.apply_rules(&mut self.commit, self.peers)
    }

    fn reroute(&mut self, peer: PeerId) -> Result {
        let Rerouted { has_moved, is_stalled, is_contested } = self.peers.reroute(&mut self.commit, peer)?;
        if is_stalled {
            self.ping_silent(peer)?;
        }
        if has_moved {
            self.outbound.restart(&mut self.commit, self.peers, self.queues, peer)?;
            self.calls.reroute(&mut self.commit, self.peers, peer)?;
            self.revisions.restart(&mut self.commit, peer);
            self.summaries.restart(&mut self.commit, peer);
        }
        if is_contested {
            self.calls.beware_of(peer);
        }
        Ok(())
    }
}
