//! All that the engine keeps between steps. Its size follows the number of queues, peers, subscriptions and
//! unfinished contexts, not the number of messages.

use onceq_store::records::Time;

use crate::{
    calls::Calls,
    commit::Node,
    consumers::Consumers,
    inbound::Inbound,
    intake::{Fans, Keys, Watchers},
    jobs::Jobs,
    outbound::Outbound,
    peers::Peers,
    queues::Queues,
    revisions::Revisions,
    sessions::Sessions,
    subscriptions::Subscriptions,
    summaries::Summaries,
    upkeep::Upkeep,
};

#[derive(Clone)]
pub(crate) struct State {
    pub(crate) node: Node,
    pub(crate) peers: Peers,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) queues: Queues,
    pub(crate) keys: Keys,
    pub(crate) fans: Fans,
    pub(crate) watchers: Watchers,
    pub(crate) consumers: Consumers,
    pub(crate) outbound: Outbound,
    pub(crate) inbound: Inbound,
    pub(crate) jobs: Jobs,
    pub(crate) calls: Calls,
    pub(crate) sessions: Sessions,
    pub(crate) upkeep: Upkeep,
    pub(crate) revisions: Revisions,
    pub(crate) summaries: Summaries,
}

impl State {
    pub(crate) fn deadline(&self) -> Option<Time> {
        let has_work = self.queues.first_woken().is_some()
            || self.queues.has_untidy()
            || self.outbound.has_work()
            || self.sessions.has_work(&self.queues)
            || !self.jobs.is_empty();
        [has_work.then_some(Time(0)), self.node.timers.next(), self.node.waits.next_end()]
            .into_iter()
            .flatten()
            .min()
    }
}
