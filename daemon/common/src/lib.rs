//! Small things that several parts of a node need.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

pub mod back_off;
pub mod files;
pub mod pattern;
#[cfg(feature = "planted-faults")]
pub mod planted;
pub mod text;
pub mod trouble;

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, UNIX_EPOCH},
};

/// What is shown in a secret's place.
pub const HIDDEN: &str = "(hidden)";

/// Builds one of the API's `#[non_exhaustive]` structs, with defaults for the fields not named.
#[macro_export]
macro_rules! build {
    ($type:path { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut built = <$type>::default();
        $(built.$field = $value;)*
        built
    }};
}

/// Whether a test has planted this fault.
#[cfg(feature = "planted-faults")]
#[macro_export]
macro_rules! is_planted {
    ($fault:ident) => {
        ($crate::planted::current() == Some($crate::planted::Fault::$fault))
    };
}

/// In the product, no fault is ever planted.
#[cfg(not(feature = "planted-faults"))]
#[macro_export]
macro_rules! is_planted {
    ($fault:ident) => {{
        let is_planted = false;
        is_planted
    }};
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Milliseconds since 1970, or 0 if the clock stands before that.
pub fn wall_millis() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, millis)
}

/// The engine counts in milliseconds, so taking a fraction of one from a deadline would cost a whole one.
pub fn whole_millis(duration: Duration) -> Duration {
    Duration::from_millis(millis(duration))
}

/// Random bits from the operating system.
pub fn random_bytes<const N: usize>() -> anyhow::Result<[u8; N]> {
    match ring::rand::generate(&ring::rand::SystemRandom::new()) {
        Ok(random) => Ok(random.expose()),
        Err(_) => anyhow::bail!("the operating system gives no random numbers"),
    }
}

/// Locks a mutex whose data stays sound even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
