//! How large a request's body may be, and its part of the memory for all bodies.

use std::{sync::Arc, time::Duration};

use onceq_api::{Code, Problem, units::format_size};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{Result, too_large};

/// How long a request waits for its share of memory.
const MEMORY_PATIENCE: Duration = Duration::from_secs(5);
/// Bodies up to this size take no share, so that acks get through a flood of batches. The limit on
/// connections bounds them.
const SMALL_BYTES: u64 = 4096;

pub(super) struct Limit {
    pub(super) bytes: u64,
    pub(super) name: &'static str,
    /// Whether the node reads the body itself, and so must undo any compression.
    pub(super) is_decoded: bool,
}

/// One body's part of the memory for all of them.
pub(super) struct Share<'a> {
    budget: &'a Arc<Semaphore>,
    limit: &'a Limit,
    permit: Option<OwnedSemaphorePermit>,
}

impl<'a> Share<'a> {
    pub(super) fn new(budget: &'a Arc<Semaphore>, limit: &'a Limit) -> Self {
        Self { budget, limit, permit: None }
    }

    pub(super) fn into_permit(self) -> Option<OwnedSemaphorePermit> {
        self.permit
    }

    pub(super) async fn grow_to(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.limit.bytes {
            let Limit { bytes: most, name, .. } = self.limit;
            return Err(too_large(format!(
                "the body is larger than {}, which is {name}",
                format_size(*most)
            )));
        }
        let held = self.permit.as_ref().map_or(0, |permit| permit.num_permits() as u64);
        if bytes <= held.max(SMALL_BYTES) {
            return Ok(());
        }
        let Ok(Ok(more)) =
            timeout(MEMORY_PATIENCE, self.budget.clone().acquire_many_owned((bytes - held) as u32)).await
        else {
            return Err(Problem::new(Code::Busy, "the node is holding too many large requests").into());
        };
        match &mut self.permit {
            Some(permit) => permit.merge(more),
            None => self.permit = Some(more),
        }
        Ok(())
    }
}
