//! The token that a consumer holds.

use std::{fmt, str::FromStr};

use onceq_protocol::CommitTag;
use onceq_store::records::Grant;

/// One consumer's hold on one message. To consumers it is an opaque text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lease {
    /// The nonce of the queue.
    pub(crate) queue: u32,
    pub(crate) id: u64,
    /// None in a lease that an earlier release gave.
    pub(crate) grant: Option<Grant>,
    pub(crate) attempt: u32,
    pub(crate) position: u64,
}

impl Lease {
    /// How many times the message has been leased, this time included.
    pub fn attempt(self) -> u32 {
        self.attempt
    }

    /// The lease that its receive would have given position 0, and its own position, with which its text ends.
    pub fn split(self) -> (Self, u64) {
        (Self { position: 0, ..self }, self.position)
    }

    /// Whether `self` is for the message after `earlier`'s, from the same receive.
    pub(crate) fn follows(self, earlier: Self) -> bool {
        self == Self { position: earlier.position + 1, ..earlier }
    }
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}{:016x}", self.queue, self.id)?;
        if let Some(Grant { number, tag }) = self.grant {
            write!(f, "{:08x}{number:x}", tag.0)?;
        }
        write!(f, ".{}.{}", self.attempt, self.position)
    }
}

impl FromStr for Lease {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let parse = || {
            let (random, numbers) = text.split_once('.')?;
            let (random, grant) = random.split_at_checked(24)?;
            let (queue, id) = random.split_at_checked(8)?;
            let (attempt, position) = numbers.split_once('.')?;
            Some(Self {
                queue: u32::from_str_radix(queue, 16).ok()?,
                id: u64::from_str_radix(id, 16).ok()?,
                grant: if grant.is_empty() { None } else { Some(parse_grant(grant)?) },
                attempt: attempt.parse().ok().filter(|attempt| *attempt > 0)?,
                position: position.parse().ok().filter(|position| *position < u64::MAX)?,
            })
        };
        parse().ok_or(())
    }
}

fn parse_grant(text: &str) -> Option<Grant> {
    let (tag, number) = text.split_at_checked(8)?;
    Some(Grant {
        number: u64::from_str_radix(number, 16).ok()?,
        tag: CommitTag(u32::from_str_radix(tag, 16).ok()?),
    })
}
