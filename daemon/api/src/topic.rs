//! Topics, the filters that match them, and subscriptions. The rules are MQTT's.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{Address, NameError, limits};

/// What a message is published under, such as `sales/north`: levels with `/` between them. Case counts.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Topic(Arc<str>);

/// A topic in which `+` stands for any one level, and a last `#` for any number of them, or none.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TopicFilter(Arc<str>);

fn check(text: &str) -> Result<(), NameError> {
    match (1..=limits::TOPIC_BYTES).contains(&text.len()) && !text.contains(char::is_control) {
        true => Ok(()),
        false => Err(NameError::new(text, "topic: use 1 to 1,024 bytes, with no control characters")),
    }
}

impl Topic {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it starts with `$`, so that no filter which starts with a wildcard matches it.
    pub fn is_reserved(&self) -> bool {
        self.0.starts_with('$')
    }
}

impl TopicFilter {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, topic: &Topic) -> bool {
        if topic.is_reserved() && self.0.starts_with(['+', '#']) {
            return false;
        }
        let mut levels = topic.0.split('/');
        for wanted in self.0.split('/') {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                (_, Some(level)) if wanted == "+" || wanted == level => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }

    /// Whether it matches every topic that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        if other.0.starts_with('$') && self.0.starts_with(['+', '#']) {
            return false;
        }
        let mut levels = other.0.split('/');
        for wanted in self.0.split('/') {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                ("+", Some(level)) if level != "#" => {}
                (_, Some(level)) if wanted == level => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }
}

impl FromStr for Topic {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        check(text)?;
        match text.contains(['+', '#']) {
            true => Err(NameError::new(text, "topic: `+` and `#` are for the filters of subscriptions")),
            false => Ok(Self(text.into())),
        }
    }
}

impl FromStr for TopicFilter {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        check(text)?;
        let is_sound = |(from_end, level): (usize, &str)| {
            !level.contains(['+', '#']) || level == "+" || (from_end, level) == (0, "#")
        };
        match text.rsplit('/').enumerate().all(is_sound) {
            true => Ok(Self(text.into())),
            false => {
                Err(NameError::new(text, "filter: `+` must be a whole level, and `#` the whole last one"))
            }
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Display for TopicFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What a send or a publish is for. Each has keys and producers of its own.
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recipient {
    Address(Address),
    Topic(Topic),
}

impl From<Address> for Recipient {
    fn from(address: Address) -> Self {
        Self::Address(address)
    }
}

impl From<Topic> for Recipient {
    fn from(topic: Topic) -> Self {
        Self::Topic(topic)
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Topic(topic) => write!(f, "the topic {topic}"),
        }
    }
}

/// Copies what is published under some topics to some addresses.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Subscription {
    pub name: String,
    /// A filter, such as `sales/#`.
    pub topic: String,
    /// Addresses. `@hq` publishes again on the peer `hq`.
    pub to: Vec<String>,
}

/// A new subscription, or all that one is to be from now on.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SubscriptionChange {
    /// A filter, in which `+` matches one level and a last `#` any number.
    #[cfg_attr(feature = "openapi", schema(example = "sales/#"))]
    pub topic: String,
    /// Addresses. `@hq` publishes again on the peer `hq`.
    #[cfg_attr(feature = "openapi", schema(example = json!(["billing"])))]
    pub to: Vec<String>,
}

/// Some of the subscriptions, by name.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Subscriptions {
    pub subscriptions: Vec<Subscription>,
    /// What to give as `after` for the next page; null on the last.
    pub next: Option<String>,
}

#[test]
fn filters_match_as_in_mqtt() {
    for (filter, matching, others) in [
        ("a/#", &["a", "a/", "a/b/c"][..], &["ab", "A", "b/a"][..]),
        ("a/+", &["a/b", "a/"], &["a", "a/b/c"]),
        ("+/+", &["/a", "a/b"], &["a", "$SYS/a"]),
        ("#", &["a", "/", "é b"], &["$SYS"]),
        ("$SYS/#", &["$SYS/a"], &["a"]),
    ] {
        let matches = |topic: &&str| filter.parse::<TopicFilter>().unwrap().matches(&topic.parse().unwrap());
        assert!(matching.iter().all(matches) && !others.iter().any(matches), "{filter}");
    }
    let long = "a".repeat(limits::TOPIC_BYTES + 1);
    for text in ["", "a#", "#/a", "a/+b", "a\0", "a\n", &long] {
        assert!(text.parse::<TopicFilter>().is_err() && text.parse::<Topic>().is_err(), "{text:?}");
    }
    assert!("a/+".parse::<Topic>().is_err());
}

#[test]
fn a_filter_covers_only_those_that_match_no_more() {
    for (filter, covered, others) in [
        ("a/#", &["a", "a/#", "a/+/c"][..], &["#", "+/b", "ab"][..]),
        ("a/+", &["a/+", "a/b"], &["a/#", "a", "a/b/c", "+/b"]),
        ("#", &["#", "+/a"], &["$SYS/#"]),
    ] {
        let covers = |other: &&str| filter.parse::<TopicFilter>().unwrap().covers(&other.parse().unwrap());
        assert!(covered.iter().all(covers) && !others.iter().any(covers), "{filter}");
    }
}
