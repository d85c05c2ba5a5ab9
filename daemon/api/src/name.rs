//! Names and addresses.

use std::{fmt, str::FromStr, sync::Arc};

const MAX_LENGTH: usize = 64;

/// The name of a node, queue, service or producer: 1 to 64 of `a-z 0-9 . _ -`, starting with a letter or
/// digit. Upper case is folded. A name is safe as it stands in a URL, a log or a metric's label.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

/// Why a text is not a name or an address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{shown:?} is not a valid name: use 1 to 64 of a-z 0-9 . _ -, starting with a letter or digit")]
pub struct NameError {
    shown: String,
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let valid = text.len() <= MAX_LENGTH
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c));
        if !valid {
            return Err(NameError { shown: text.chars().take(2 * MAX_LENGTH).collect() });
        }
        Ok(Self(text.to_ascii_lowercase().into()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a message goes: `orders` is a queue on this node, `orders@hq` one on the peer `hq`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub queue: Name,
    pub node: Option<Name>,
}

impl From<Name> for Address {
    fn from(queue: Name) -> Self {
        Self { queue, node: None }
    }
}

impl FromStr for Address {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text.split_once('@') {
            Some((queue, node)) => Ok(Self { queue: queue.parse()?, node: Some(node.parse()?) }),
            None => text.parse::<Name>().map(Self::from),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.node {
            Some(node) => write!(f, "{}@{node}", self.queue),
            None => self.queue.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn upper_case_is_folded() {
        assert_eq!("Orders.EU@HQ-1".parse::<Address>().unwrap().to_string(), "orders.eu@hq-1");
    }

    #[test]
    fn anything_else_is_refused() {
        let long = "a".repeat(65);
        for text in ["", "..", "-a", "a b", "a/b", "é", "q@", "@n", "a@b@c", "a\n", &long] {
            assert!(text.parse::<Address>().is_err(), "{text:?}");
        }
        assert!(long[1..].parse::<Name>().is_ok());
    }
}
