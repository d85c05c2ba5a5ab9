//! The memory for frames, from when each is announced until the engine has taken it.

use std::sync::Arc;

use tokio::sync::{AcquireError, OwnedSemaphorePermit as Permit, Semaphore};

/// What a frame is charged at the least, since a decoded one is larger than its bytes.
const LEAST_CHARGE: u32 = 512;
/// A large frame that waits for memory holds up all behind it. So each stream has some to itself, and the
/// streams share more for frames of up to a middling size.
const OWN_BYTES: u32 = 16 << 10;
const MIDDLING_BYTES: u32 = 1 << 20;
const SPARE_BYTES: u32 = 4 << 20;

pub(crate) struct Budget {
    pub(super) max_frame: u64,
    main: Arc<Semaphore>,
    spare: Arc<Semaphore>,
    own: Arc<Semaphore>,
}

fn pool(bytes: u64) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(bytes as usize))
}

impl Budget {
    /// For one frame of the largest size, and so many bytes more.
    pub(crate) fn new(max_frame: u64, more: u64) -> Self {
        Self {
            max_frame,
            main: pool(max_frame + more),
            spare: pool(SPARE_BYTES.into()),
            own: pool(OWN_BYTES.into()),
        }
    }

    pub(crate) fn for_another_stream(&self) -> Self {
        Self { main: self.main.clone(), spare: self.spare.clone(), own: pool(OWN_BYTES.into()), ..*self }
    }

    pub(super) async fn reserve(&self, bytes: usize) -> Result<Permit, AcquireError> {
        let bytes = (bytes as u32).max(LEAST_CHARGE);
        let from = |pool: &Arc<Semaphore>| pool.clone().acquire_many_owned(bytes);
        if let Ok(memory) = self.main.clone().try_acquire_many_owned(bytes) {
            return Ok(memory);
        }
        tokio::select! {
            biased;
            memory = from(&self.own), if bytes <= OWN_BYTES => memory,
            memory = from(&self.spare), if bytes <= MIDDLING_BYTES => memory,
            memory = from(&self.main) => memory,
        }
    }
}
