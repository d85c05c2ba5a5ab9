//! What the store keeps of a peer's settings.

use minicbor::{Decode, Encode};
use onceq_api::{Address, Topic, TopicFilter};
use onceq_common::pattern::covers;

/// What a peer may do here.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Trust {
    /// Its public key, as text.
    #[n(0)]
    pub key: String,
    /// The queues that it may send to, where `*` matches anything.
    #[n(1)]
    pub queues: Vec<String>,
    /// Where to dial it. The engine only keeps this for the links.
    #[n(2)]
    pub address: Option<String>,
    /// The bytes a second that may be sent to it. This too is only kept for the links.
    #[n(3)]
    pub max_rate: Option<u64>,
    /// Patterns for the addresses that it may send on to.
    #[cbor(n(4), default)]
    pub forward: Vec<String>,
    /// Filters for the topics that it may publish, if any were given.
    #[n(5)]
    pub topics: Option<Vec<String>>,
}

impl Trust {
    /// It may use every queue and topic, and send on to nowhere.
    pub fn new(key: String) -> Self {
        Self {
            key,
            queues: vec!["*".into()],
            address: None,
            max_rate: None,
            forward: Vec::new(),
            topics: None,
        }
    }

    /// For [`Address::topics`], whether it may publish any.
    pub fn allows(&self, address: &Address) -> bool {
        match address.node {
            Some(_) => {
                let text = address.to_string();
                self.forward.iter().any(|pattern| covers(pattern, &text))
            }
            None if address.is_for_topics() => !self.topics().is_empty(),
            None => self.queues.iter().any(|pattern| covers(pattern, address.queue.as_str())),
        }
    }

    pub fn may_publish(&self, topic: &Topic) -> bool {
        self.topics()
            .iter()
            .any(|filter| filter.parse::<TopicFilter>().is_ok_and(|filter| filter.matches(topic)))
    }

    /// A topic can lead to any queue, so a peer that is kept to some queues has none unless it is given them.
    pub fn topics(&self) -> Vec<String> {
        let has_all_queues = || self.queues.iter().any(|pattern| pattern == "*");
        self.topics.clone().unwrap_or_else(|| has_all_queues().then(|| "#".into()).into_iter().collect())
    }
}
