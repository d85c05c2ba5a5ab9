//! The onceq daemon.
//!
//! Data flows one way. `http` and `link` turn bytes into inputs, the `driver` hands them to the
//! [`engine`] in batches, and the engine's outputs go back once its [`store`] has committed.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

pub mod access;
pub mod back_off;
pub mod config;
mod driver;
pub mod engine;
mod http;
pub mod identity;
mod link;
mod log;
mod metrics;
mod node;
mod open_files;
#[cfg(feature = "planted-faults")]
pub mod planted;
pub mod store;
mod systemd;
pub mod text;
#[cfg(feature = "planted-faults")]
pub mod trace;
pub mod trouble;
pub mod webhook;

pub use node::serve;

/// Builds one of the API's `#[non_exhaustive]` structs, with defaults for the fields not named.
macro_rules! build {
    ($type:path { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut built = <$type>::default();
        $(built.$field = $value;)*
        built
    }};
}
pub(crate) use build;

/// Whether a test has planted this fault. In the product it is the constant `false`.
macro_rules! is_planted {
    ($fault:ident) => {{
        #[cfg(feature = "planted-faults")]
        let planted = $crate::planted::current() == Some($crate::planted::Fault::$fault);
        #[cfg(not(feature = "planted-faults"))]
        let planted = false;
        planted
    }};
}
pub(crate) use is_planted;

/// Tells the simulator of an event. In the product it is nothing.
macro_rules! traced {
    ($($event:tt)*) => {
        #[cfg(feature = "planted-faults")]
        $crate::trace::note(|| $crate::trace::Event::$($event)*);
    };
}
pub(crate) use traced;

/// Milliseconds since 1970, or 0 if the clock stands before that.
fn wall_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, store::records::millis)
}

/// The engine counts in milliseconds, so taking a fraction of one from a deadline would cost a whole one.
fn whole_millis(duration: std::time::Duration) -> std::time::Duration {
    std::time::Duration::from_millis(store::records::millis(duration))
}

/// Random bits from the operating system.
fn random_bytes<const N: usize>() -> anyhow::Result<[u8; N]> {
    match ring::rand::generate(&ring::rand::SystemRandom::new()) {
        Ok(random) => Ok(random.expose()),
        Err(_) => anyhow::bail!("the operating system gives no random numbers"),
    }
}

/// Locks a mutex whose data stays sound even if a holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
