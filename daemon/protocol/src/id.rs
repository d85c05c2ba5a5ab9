//! The names of stores, boots, contexts and messages.

use std::{fmt, str::FromStr};

use minicbor::{Decode, Encode};

/// Random bits drawn when a store is made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct StoreId(#[n(0)] pub u64);

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Random bits drawn each time a store is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct BootId(#[n(0)] pub u64);

/// Orders the contexts of one store. It follows the clock, in milliseconds, but never goes back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Stamp(#[n(0)] pub u64);

impl Stamp {
    /// The stamp to use after this one.
    pub fn next(self, clock_millis: u64) -> Self {
        Self(clock_millis.max(self.0.saturating_add(1)))
    }
}

/// The name of a context. The random bits keep it unique when a store is wiped, restored or cloned.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct ContextId {
    #[n(0)]
    pub stamp: Stamp,
    #[n(1)]
    pub random: u64,
}

impl ContextId {
    /// Stands in a frame that concerns an outbox but none of its contexts. No context has stamp 0.
    pub const NONE: Self = Self { stamp: Stamp(0), random: 0 };
}

impl fmt::Display for ContextId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:011x}{:016x}", self.stamp.0, self.random)
    }
}

impl fmt::Debug for ContextId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.stamp.0, self.random)
    }
}

/// The name that a node gives a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct MessageId {
    #[n(0)]
    pub context: ContextId,
    #[n(1)]
    pub number: u64,
}

impl MessageId {
    /// The id `count` places later in the same context.
    pub fn plus(self, count: u64) -> Self {
        Self { number: self.number.saturating_add(count), ..self }
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.context, self.number)
    }
}

impl FromStr for MessageId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (context, number) = text.split_once('-')?;
            let (stamp, random) = context.split_at_checked(context.len().checked_sub(16)?)?;
            let stamp = Stamp(u64::from_str_radix(stamp, 16).ok()?);
            let context = ContextId { stamp, random: u64::from_str_radix(random, 16).ok()? };
            Some(Self { context, number: number.parse().ok()? })
        };
        parse().ok_or("not a message id")
    }
}
