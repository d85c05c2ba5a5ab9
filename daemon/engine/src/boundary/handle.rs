//! The name under which an answerer holds a call.

use std::{fmt, str::FromStr};

use onceq_api::Name;

/// It shows its service, so that a token can be held against it, and cannot be guessed.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    pub service: Name,
    /// The calls of a service are handed out in this order.
    pub(crate) serial: u64,
    pub(crate) random: u64,
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{:016x}", self.service, self.serial, self.random)
    }
}

impl FromStr for Handle {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let parse = || {
            let (rest, random) = text.rsplit_once('-')?;
            let (service, serial) = rest.rsplit_once('-')?;
            let random = u64::from_str_radix(random, 16).ok()?;
            Some(Self { service: service.parse().ok()?, serial: serial.parse().ok()?, random })
        };
        parse().ok_or(())
    }
}
