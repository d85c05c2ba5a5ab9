//! Which leases this store has given.
//!
//! A message that is acked under its first lease leaves no row behind, so a repeat of that ack can only be
//! known by the lease itself. A store that went back in time must not take a lease from its lost future for
//! such a repeat. So each commit that gives leases is numbered and tagged, and the latest tags are kept.

use onceq_store::{lineages::Filed, records::Grant, tables::LEASE_TAGS};

use crate::{Lease, Result, commit::Commit};

const FILED: Filed<()> = Filed { table: LEASE_TAGS, owner: () };

/// For all the leases of this commit.
pub(super) fn give(commit: &mut Commit) -> Result<Grant> {
    let (grants, limits) = (&mut commit.node.record.grants, commit.node.settings.limits);
    let number = grants.numbers().end;
    grants.push(number..number + 1, commit.tag);
    if let Some(older) = grants.spill(limits.tags_in_record) {
        FILED.add(commit.txn, &older)?;
        if commit.txn.count(LEASE_TAGS)? > limits.lease_tag_rows {
            FILED.remove_through(commit.txn, u64::MAX, 1)?;
        }
    }
    Ok(Grant { number, tag: commit.tag })
}

/// False too for a lease that is older than the tags that are kept.
pub(super) fn has_given(commit: &mut Commit, lease: Lease) -> Result<bool> {
    let Some(Grant { number, tag }) = lease.grant.filter(|_| !onceq_common::is_planted!(LeaseTakenOnTrust))
    else {
        return Ok(true);
    };
    let given = FILED.read(commit.txn, &commit.node.record.grants, number..number.saturating_add(1), 1)?;
    Ok(given.commits() > 0 && given.tag(number) == tag)
}
