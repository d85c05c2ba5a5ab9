//! Tickets with which a stranger becomes a peer. The store has only a digest of each ticket's secret.

use std::time::Duration;

use onceq_api::{Code, Name, Problem};
use onceq_store::{
    records::{Expiry, InviteRecord},
    tables::INVITES,
};

use super::Peers;
use crate::{PeerEdit, Refusable, Result, Rights, commit::Commit};

const MAX_INVITES: u64 = 10_000;

impl Peers {
    pub(crate) fn invite(
        &mut self,
        commit: &mut Commit,
        digest: String,
        name: Name,
        Rights { queues, forward, topics }: Rights,
        ttl: Duration,
    ) -> Refusable {
        self.refuse_own_name(&name)?;
        if commit.txn.count(INVITES)? >= MAX_INVITES {
            return Err(Problem::new(Code::Busy, format!("{MAX_INVITES} tickets have yet to expire")).into());
        }
        let invite =
            InviteRecord { name, queues, forward, topics, until: commit.now.time.plus(ttl), used_by: None };
        commit.txn.put(INVITES, &digest, &invite)?;
        commit.schedule_in(ttl, &Expiry::Invite(digest))?;
        Ok(self.note_invites(commit)?)
    }

    /// Stores the ticket's peer, like [`Self::set`], and says whether it did.
    pub(crate) fn redeem(&self, commit: &mut Commit, digest: &String, key: String) -> Refusable<bool> {
        let refuse = |why: &str| {
            Problem::new(
                Code::Forbidden,
                format!("the ticket {why}; make a new one with `onceq peer invite`"),
            )
        };
        let invite = commit.txn.get(INVITES, digest)?.filter(|invite| invite.until > commit.now.time);
        let invite = invite.ok_or_else(|| refuse("has expired or been revoked"))?;
        match &invite.used_by {
            // Its answer may have been lost. But a peer that has been removed since must stay out.
            Some(user) if *user == key && self.with_key(&key).is_some() => return Ok(false),
            Some(_) => return Err(refuse("has been used").into()),
            None => {}
        }
        let InviteRecord { queues, forward, topics, .. } = invite.clone();
        let edit = PeerEdit {
            key: Some(key.clone()),
            rights: Rights { queues, forward, topics },
            ..PeerEdit::default()
        };
        self.set(commit, &invite.name, edit)?;
        commit.txn.put(INVITES, digest, &InviteRecord { used_by: Some(key), ..invite })?;
        Ok(true)
    }

    /// So that a peer that is removed cannot come back with a spare ticket. Returns how many there were.
    pub(super) fn revoke_invites(&mut self, commit: &mut Commit, name: &Name) -> Result<u64> {
        let mut unused = commit.txn.scan(INVITES, .., usize::MAX)?;
        unused.retain(|(_, invite)| invite.name == *name && invite.used_by.is_none());
        unused.iter().try_for_each(|(digest, _)| self.expire_invite(commit, digest))?;
        Ok(unused.len() as u64)
    }

    pub(crate) fn expire_invite(&mut self, commit: &mut Commit, digest: &String) -> Result {
        commit.txn.remove(INVITES, digest)?;
        self.note_invites(commit)
    }

    pub(crate) fn note_invites(&mut self, commit: &mut Commit) -> Result {
        self.has_invites = commit.txn.count(INVITES)? > 0;
        commit.step.roster_changed = true;
        Ok(())
    }
}
