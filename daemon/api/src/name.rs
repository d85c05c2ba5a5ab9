//! Names.

use std::{fmt, str::FromStr, sync::Arc};

const MAX_LENGTH: usize = 64;

/// The name of a node, queue, service or producer: 1 to 64 of `a-z 0-9 . _ -`, starting with a letter or
/// digit. Upper case is folded. A name is safe as it stands in a URL, a log or a metric's label.
///
/// Within an [`Address`](crate::Address), a node that is no peer is named by the way to it, as in `hq@gateway`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(pub(crate) Arc<str>);

/// Reads a name in which `*` may stand for any part.
#[doc(hidden)]
pub fn name_or_pattern(text: &str) -> Result<String, NameError> {
    check_pattern(text).map(|()| text.to_ascii_lowercase())
}

/// Why a text is not a name, an address or a topic.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{shown:?} is not a valid {why}")]
pub struct NameError {
    shown: String,
    why: &'static str,
}

impl NameError {
    /// `why` starts with what the text was taken for.
    pub(crate) fn new(text: &str, why: &'static str) -> Self {
        Self { shown: text.chars().take(2 * MAX_LENGTH).collect(), why }
    }
}

pub(crate) fn check(text: &str) -> Result<(), NameError> {
    let is_valid = text.len() <= MAX_LENGTH
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c));
    let why = "name: use 1 to 64 of a-z 0-9 . _ -, starting with a letter or digit";
    if is_valid { Ok(()) } else { Err(NameError::new(text, why)) }
}

/// The error shows the text as it was given.
pub(crate) fn check_pattern(text: &str) -> Result<(), NameError> {
    check(&text.replace('*', "x")).or_else(|_| check(text))
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn folded(text: &str) -> Self {
        Self(text.to_ascii_lowercase().into())
    }

    /// That of the queue of an MQTT session. It starts with `$`, so that no user can name it.
    #[doc(hidden)]
    pub fn of_session(client_id: &str, serial: u64) -> Self {
        let plain: String =
            client_id.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).take(32).collect();
        Self::folded(&format!("$mqtt.{plain}.{serial}"))
    }

    /// Reads the way to a node, of any length.
    #[doc(hidden)]
    pub fn parse_path(text: &str) -> Result<Self, NameError> {
        text.split('@').try_for_each(check).map(|()| Self::folded(text))
    }

    /// The name here of the node that this peer calls `theirs`. With none, that is the peer itself.
    #[doc(hidden)]
    pub fn leading_to(&self, theirs: Option<&Self>) -> Self {
        theirs.map_or_else(|| self.clone(), |theirs| Self(format!("{theirs}@{self}").into()))
    }

    /// The peer that the way to this node starts with, and what that peer calls the node, unless it is the node.
    #[doc(hidden)]
    pub fn first_step(&self) -> (Self, Option<Self>) {
        match self.0.rsplit_once('@') {
            Some((rest, peer)) => (Self(peer.into()), Some(Self(rest.into()))),
            None => (self.clone(), None),
        }
    }

    /// How many links lead to the node of this name.
    #[doc(hidden)]
    pub fn hops(&self) -> usize {
        self.0.split('@').count()
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        check(text).map(|()| Self::folded(text))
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
