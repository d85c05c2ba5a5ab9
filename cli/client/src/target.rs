//! What messages are sent to, and the routes for it.

use std::fmt;

use form_urlencoded::Serializer;
use onceq_api::{Address, Name, Recipient, Topic};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

/// An [`Address`] to send to, or a [`Topic`] to publish under. Either converts into it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    to: Recipient,
    allow_none: bool,
}

impl Target {
    /// Lets a publish succeed though no subscription matches. Its message then goes nowhere.
    pub fn allow_none(self) -> Self {
        Self { allow_none: true, ..self }
    }

    pub(crate) fn single_path(&self) -> String {
        self.path("/messages", "")
    }

    /// What a single send's query starts with.
    pub(crate) fn query(&self) -> Serializer<'static, String> {
        let mut query = Serializer::new(String::new());
        if let Recipient::Topic(topic) = &self.to {
            query
                .append_pair("topic", topic.as_str())
                .extend_pairs(self.allow_none.then_some(("allow_none", "true")));
        }
        query
    }

    pub(crate) fn batch_path(&self) -> String {
        self.path("/batch", &format!("/batch?{}", self.query().finish()))
    }

    pub(crate) fn producer_path(&self, producer: &Name) -> String {
        self.question_path(&format!("/producers/{producer}"))
    }

    pub(crate) fn key_path(&self, key: &str) -> String {
        self.question_path(&format!("/keys/{}", utf8_percent_encode(key, NON_ALPHANUMERIC)))
    }

    fn question_path(&self, rest: &str) -> String {
        let topic = Self { allow_none: false, ..self.clone() };
        self.path(rest, &format!("{rest}?{}", topic.query().finish()))
    }

    fn path(&self, for_address: &str, for_topic: &str) -> String {
        match &self.to {
            Recipient::Address(address) => format!("/v1/queues/{address}{for_address}"),
            Recipient::Topic(_) => format!("/v1/publish{for_topic}"),
        }
    }
}

impl From<Address> for Target {
    fn from(address: Address) -> Self {
        Self { to: address.into(), allow_none: false }
    }
}

impl From<Topic> for Target {
    fn from(topic: Topic) -> Self {
        Self { to: topic.into(), allow_none: false }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to.fmt(f)
    }
}
