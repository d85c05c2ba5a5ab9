//! Tickets with which a stranger becomes a peer. The store has only a digest of each ticket's secret.

use std::time::Duration;

use onceq_api::{Code, Name, Problem};
use onceq_store::{
    records::{Expiry, InviteRecord},
    tables::INVITES,
};

use super::{PeerEdit, Refusable, Result, sweep, turn::Turn};

const MAX_INVITES: u64 = 10_000;

impl Turn<'_, '_> {
    pub(super) fn invite(
        &mut self,
        digest: String,
        name: Name,
        queues: Option<Vec<String>>,
        ttl: Duration,
    ) -> Refusable {
        if name == self.state.node.name {
            return Err(Problem::new(
                Code::Invalid,
                format!("`{name}` is this node's own name; give the peer another"),
            )
            .into());
        }
        if self.txn.count(INVITES)? >= MAX_INVITES {
            return Err(Problem::new(Code::Busy, format!("{MAX_INVITES} tickets have yet to expire")).into());
        }
        self.txn.put(
            INVITES,
            &digest,
            &InviteRecord { name, queues, until: self.now.time.plus(ttl), used_by: None },
        )?;
        sweep::schedule(self.txn, self.now.uptime.plus(ttl), &Expiry::Invite(digest))?;
        Ok(self.note_invites()?)
    }

    pub(super) fn redeem(&mut self, digest: &String, key: String) -> Refusable {
        let refuse = |why: &str| {
            Problem::new(
                Code::Forbidden,
                format!("the ticket {why}; make a new one with `onceq peer invite`"),
            )
        };
        let invite = self.txn.get(INVITES, digest)?.filter(|invite| invite.until > self.now.time);
        let invite = invite.ok_or_else(|| refuse("has expired or been revoked"))?;
        match &invite.used_by {
            // Its answer may have been lost. But a peer that has been removed since must stay out.
            Some(user) if *user == key && self.state.peers.with_key(&key).is_some() => return Ok(()),
            Some(_) => return Err(refuse("has been used").into()),
            None => {}
        }
        self.set_peer(
            &invite.name,
            PeerEdit { key: Some(key.clone()), queues: invite.queues.clone(), ..PeerEdit::default() },
        )?;
        Ok(self.txn.put(INVITES, digest, &InviteRecord { used_by: Some(key), ..invite })?)
    }

    /// So that a peer that is removed cannot come back with a spare ticket. Returns how many there were.
    pub(super) fn revoke_invites(&mut self, name: &Name) -> Result<u64> {
        let mut unused = self.txn.scan(INVITES, .., usize::MAX)?;
        unused.retain(|(_, invite)| invite.name == *name && invite.used_by.is_none());
        unused.iter().try_for_each(|(digest, _)| self.expire_invite(digest))?;
        Ok(unused.len() as u64)
    }

    pub(super) fn expire_invite(&mut self, digest: &String) -> Result {
        self.txn.remove(INVITES, digest)?;
        self.note_invites()
    }

    pub(super) fn note_invites(&mut self) -> Result {
        self.state.has_invites = self.txn.count(INVITES)? > 0;
        self.step.roster_changed = true;
        Ok(())
    }
}
