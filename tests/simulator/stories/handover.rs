//! How long a peer's old boot keeps its messages from a new one.

use onceq_engine::{Input, LinkId, Output, Request, Send};
use onceq_protocol::{BootId, Hello};

use super::pair::{Pair, RECEIVER, SENDER, plain};
use crate::{
    names::Identity,
    node::{Time, questions},
};

/// The old boot leaves a message unanswered from time 0. Gives the time at which its link is closed.
fn handover_to_a_boot_that_links_at(linked: Time) -> Time {
    let mut pair = Pair::new(|_| {});
    let hello = Hello { boot: BootId(1), ..pair.nodes[RECEIVER].hello(0).unwrap() };
    let (old, node) = (pair.link, &mut pair.nodes[SENDER]);
    let send = Request::Send(Send::new("q@n1".parse().unwrap(), vec![plain("m1")]));
    node.step(0, questions(vec![send])).unwrap();
    let closes_the_old = |now: &Time| {
        let link_up =
            (*now == linked).then(|| Input::LinkUp(LinkId(99), Identity::first(RECEIVER).key, hello));
        let outputs = node.step(*now, link_up.into_iter().collect()).unwrap();
        outputs.iter().any(|output| matches!(output, Output::Close(link, _) if *link == old))
    };
    (100..20_000).step_by(100).find(closes_the_old).unwrap()
}

#[test]
fn an_old_boot_has_four_seconds_from_its_first_ping_and_one_from_the_new_link() {
    assert_eq!([1000, 5000, 6500].map(handover_to_a_boot_that_links_at), [5000, 7000, 7500]);
}
