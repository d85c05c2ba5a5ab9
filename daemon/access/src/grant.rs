//! What a caller may do.

use std::{
    fmt,
    net::SocketAddr,
    sync::Mutex,
    time::{Duration, Instant},
};

use onceq_api::{Code, Name, Problem, Topic, TopicFilter};
use onceq_common::{lock, pattern::covers};
use tracing::warn;

const OLD_SECRET_WARNINGS: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Send,
    Receive,
    Read,
    /// Includes the others.
    Admin,
}

impl Right {
    pub const WORDS: [(&str, Self); 4] =
        [("send", Self::Send), ("receive", Self::Receive), ("read", Self::Read), ("admin", Self::Admin)];
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::WORDS[*self as usize].0)
    }
}

/// What one caller may do.
pub struct Grant {
    /// None if the node has no tokens.
    pub(crate) token: Option<Name>,
    pub(crate) rights: Vec<Right>,
    /// None for every queue.
    pub(crate) queues: Option<Vec<String>>,
    /// None for every topic.
    pub(crate) topics: Option<Vec<TopicFilter>>,
    /// Set if it comes from an old secret: when its use was last warned of.
    pub(crate) old_secret: Option<Mutex<Option<Instant>>>,
}

impl Grant {
    pub fn nothing() -> Self {
        Self {
            token: None,
            rights: Vec::new(),
            queues: Some(Vec::new()),
            topics: Some(Vec::new()),
            old_secret: None,
        }
    }

    pub fn token(&self) -> Option<&Name> {
        self.token.as_ref()
    }

    /// Tells the operator who has yet to be given a token's new secret.
    pub fn note_use(&self, from: Option<SocketAddr>) {
        let Some(mut warned) = self.old_secret.as_ref().map(lock) else { return };
        if warned.is_none_or(|warned| warned.elapsed() >= OLD_SECRET_WARNINGS) {
            *warned = Some(Instant::now());
            let (token, from) = (self.token().map(Name::as_str), from.map(tracing::field::display));
            warn!(token, from, "a token has been used by its old secret");
        }
    }

    pub fn has(&self, right: Right) -> bool {
        self.rights.contains(&right) || self.rights.contains(&Right::Admin)
    }

    /// `address` has no node if the queue is on this one, which is called `own`.
    pub fn covers(&self, address: &str, own: Option<&Name>) -> bool {
        let Some(patterns) = &self.queues else { return true };
        // `*@*` is for the peers' queues, so the own name counts only where it is spelt out.
        let is_spelt_out = |pattern: &str, own| {
            pattern.ends_with(&format!("@{own}")) && covers(pattern, &format!("{address}@{own}"))
        };
        let own = own.filter(|_| !address.contains('@'));
        patterns
            .iter()
            .any(|pattern| covers(pattern, address) || own.is_some_and(|own| is_spelt_out(pattern, own)))
    }

    pub fn covers_all(&self) -> bool {
        self.queues.is_none()
    }

    pub fn covers_topic(&self, topic: &Topic) -> bool {
        self.topics.as_ref().is_none_or(|filters| filters.iter().any(|filter| filter.matches(topic)))
    }

    /// None for every topic.
    pub fn topics(&self) -> Option<&[TopicFilter]> {
        self.topics.as_deref()
    }

    /// Whether it is for the same token, with the same rights on the same topics.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.token, &self.rights, &self.topics) == (&other.token, &other.rights, &other.topics)
    }

    pub fn has_topics(&self) -> bool {
        self.topics.as_ref().is_none_or(|filters| !filters.is_empty())
    }

    pub fn refusal(&self, lack: impl fmt::Display) -> Problem {
        let token = self.token.as_ref().map_or("", Name::as_str);
        Problem::new(
            Code::Forbidden,
            format!("the token `{token}` {lack}; see [tokens.{token}] in the node's configuration"),
        )
    }
}
