//! Reading stored messages back from the disk, to find damage before they are needed.

use std::ops::Bound;

use onceq_protocol::Message;

use super::{
    StoreError, Txn, attachments, bodies,
    log::{RunKey, Span},
    records::LogId,
    row::PAGE,
    tables::RUNS,
};

/// One walk through all runs of messages.
#[derive(Clone)]
pub struct Scrub {
    next: Bound<RunKey>,
}

#[derive(Default)]
pub struct Scrubbed {
    pub bytes: u64,
    /// Each is one message that fails its checksum. Dead letters are left out.
    pub corrupt: Vec<(LogId, Span)>,
    pub is_finished: bool,
}

impl Default for Scrub {
    fn default() -> Self {
        Self { next: Bound::Excluded((attachments::LOG, u64::MAX)) }
    }
}

impl Scrub {
    /// Goes on to the end of the run in which it has read `most` bytes.
    pub fn step(&mut self, txn: &mut Txn<'_>, most: u64) -> Result<Scrubbed, StoreError> {
        let (mut found, mut cost) = (Scrubbed::default(), 0);
        while cost < most {
            let Some((key @ (log, end), run)) = txn.first(RUNS, (self.next, Bound::Unbounded))? else {
                return Ok(Scrubbed { is_finished: true, ..found });
            };
            (self.next, cost) = (Bound::Excluded(key), cost + PAGE as u64);
            if run.source.reason.is_some() {
                continue;
            }
            txn.commit_log.uncache(&run.live_extents())?;
            for indices in run.remaining().ranges() {
                let mut bytes = match bodies::read(txn, &run, indices.clone()) {
                    // The fault may pass, and the node can work until someone asks for these.
                    Err(StoreError::Io(error)) if !run.is_in_blob() => {
                        tracing::error!(%error, "the disk cannot read some waiting messages; test it, and run `onceq store salvage`");
                        continue;
                    }
                    read => read?,
                };
                (found.bytes, cost) = (found.bytes + bytes.len() as u64, cost + bytes.len() as u64);
                for index in indices {
                    if Message::verify(bytes.split_to(run.sizes[index as usize] as usize)).is_err() {
                        found.corrupt.push((log, run.span(end - run.count(), index..index + 1)));
                    }
                }
            }
        }
        Ok(found)
    }
}
