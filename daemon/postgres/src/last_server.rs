//! The server that last took writes. It is tried first, since each silent one before it would cost a time-out.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

/// The clones of a [`crate::Database`] share it, and it makes none of them differ from another.
#[derive(Clone, Default)]
pub(crate) struct LastServer(Arc<Mutex<Found>>);

#[derive(Default)]
pub(crate) struct Found {
    /// Its place among the hosts.
    pub(crate) host: usize,
    pub(crate) address: Option<SocketAddr>,
}

impl LastServer {
    pub(crate) fn get(&self) -> MutexGuard<'_, Found> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PartialEq for LastServer {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for LastServer {}
