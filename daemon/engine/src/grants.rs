//! Which leases this store has given.
//!
//! A message that is acked under its first lease leaves no row behind, so a repeat of that ack can only be
//! known by the lease itself. A store that went back in time must not take a lease from its lost future for
//! such a repeat. So each commit that gives leases is numbered and tagged, and the latest tags are kept.

use onceq_store::{lineages::Filed, records::Grant, tables::LEASE_TAGS};

use super::{Lease, Result, turn::Turn};

const FILED: Filed<()> = Filed { table: LEASE_TAGS, owner: () };

impl Turn<'_, '_> {
    /// For the leases of this turn.
    pub(super) fn grant(&mut self) -> Result<Grant> {
        if let Some(grant) = self.grant {
            return Ok(grant);
        }
        let (grants, limits) = (&mut self.state.node.grants, self.state.settings.limits);
        let number = grants.numbers().end;
        grants.push(number..number + 1, self.tag);
        if let Some(older) = grants.spill(limits.tags_in_record) {
            FILED.add(self.txn, &older)?;
            if self.txn.count(LEASE_TAGS)? > limits.lease_tag_rows {
                FILED.remove_through(self.txn, u64::MAX, 1)?;
            }
        }
        Ok(*self.grant.insert(Grant { number, tag: self.tag }))
    }

    /// False too for a lease that is older than the tags that are kept.
    pub(super) fn has_given(&mut self, lease: Lease) -> Result<bool> {
        let Some(Grant { number, tag }) =
            lease.grant.filter(|_| !onceq_common::is_planted!(LeaseTakenOnTrust))
        else {
            return Ok(true);
        };
        let given = FILED.read(self.txn, &self.state.node.grants, number..number.saturating_add(1), 1)?;
        Ok(given.commits() > 0 && given.tag(number) == tag)
    }
}
