//! Tickets with which a stranger becomes a peer. The store has only a digest of each ticket's secret.

use onceq_api::{Code, Name, OpenInvite, Problem};
use onceq_common::{build, pattern::covers};
use onceq_store::{
    records::{Expiry, InviteRecord},
    tables::{INVITES, PEERS},
};

use super::Peers;
use crate::{Invite, PeerEdit, Refusable, Result, Rights, commit::Commit};

const MAX_INVITES: u64 = 10_000;

impl Peers {
    pub(crate) fn invite(&mut self, commit: &mut Commit, invite: Invite) -> Refusable {
        let Invite { digest, name, uses, rights: Rights { queues, forward, topics }, ttl } = invite;
        let single = name.parse::<Name>().ok();
        single.iter().try_for_each(|name| self.refuse_own_name(name))?;
        if commit.txn.count(INVITES)? >= MAX_INVITES {
            return Err(Problem::new(Code::Busy, format!("{MAX_INVITES} tickets have yet to expire")).into());
        }
        let (until, uses_left) = (commit.now.time.plus(ttl), single.is_none().then_some(uses));
        let invite = InviteRecord { name, queues, forward, topics, until, used_by: None, uses_left };
        commit.txn.put(INVITES, &digest, &invite)?;
        commit.schedule_in(ttl, &Expiry::Invite(digest))?;
        Ok(self.note_invites(commit)?)
    }

    /// Stores the ticket's peer, like [`Self::set`], and says whether it did. `claimed` is what it calls itself.
    pub(crate) fn redeem(
        &self,
        commit: &mut Commit,
        digest: &String,
        key: String,
        claimed: Option<Name>,
    ) -> Refusable<bool> {
        let refuse =
            |why: &str| forbidden(format!("the ticket {why}; make a new one with `onceq peer invite`"));
        let invite = commit.txn.get(INVITES, digest)?.filter(|invite| invite.until > commit.now.time);
        let mut invite = invite.ok_or_else(|| refuse("has expired or been revoked"))?;
        // Its answer may have been lost. But a peer that has been removed since must stay out.
        let is_repeat = |peer| match invite.uses_left {
            Some(_) => claimed.as_ref().and_then(|name| self.find(name)) == Some(peer),
            None => invite.used_by.as_ref() == Some(&key),
        };
        if self.with_key(&key).is_some_and(is_repeat) {
            return Ok(false);
        }
        if uses_left(&invite) == 0 {
            return Err(refuse("has been used").into());
        }
        let name = match invite.name.parse() {
            Ok(name) => name,
            Err(_) => self.check_claim(commit, &invite.name, claimed, &key)?,
        };
        let InviteRecord { queues, forward, topics, .. } = invite.clone();
        let edit = PeerEdit {
            key: Some(key.clone()),
            rights: Rights { queues, forward, topics },
            ..PeerEdit::default()
        };
        self.set(commit, &name, edit)?;
        match &mut invite.uses_left {
            Some(left) => *left -= 1,
            None => invite.used_by = Some(key),
        }
        commit.txn.put(INVITES, digest, &invite)?;
        Ok(true)
    }

    /// A ticket for many is less well guarded. So it gives no node the place of a peer, present or removed, and
    /// brings no removed peer back.
    fn check_claim(
        &self,
        commit: &mut Commit,
        pattern: &str,
        claimed: Option<Name>,
        key: &str,
    ) -> Refusable<Name> {
        let own_ticket = "ask for a ticket in its own name";
        let Some(name) = claimed else {
            let why = format!(
                "the ticket is for many nodes, and this one's release does not say its name; {own_ticket}"
            );
            return Err(forbidden(why).into());
        };
        let why = if !covers(pattern, name.as_str()) {
            format!(
                "this node's name `{name}` does not match `{pattern}`; set its node.name, or {own_ticket}"
            )
        } else if commit.txn.scan(PEERS, .., usize::MAX)?.iter().any(|(_, peer)| peer.key == key) {
            format!("this node is or has been a peer there; {own_ticket}")
        } else if self.find(&name).is_some() {
            format!(
                "the name `{name}` is taken; set another node.name, or to take that peer's place, {own_ticket}"
            )
        } else {
            return Ok(name);
        };
        Err(forbidden(why).into())
    }

    /// By name, with no `expires_at`.
    pub(crate) fn open_invites(&self, commit: &mut Commit) -> Result<Vec<OpenInvite>> {
        let describe = |(_, invite): (_, InviteRecord)| {
            build!(OpenInvite {
                uses_left: uses_left(&invite),
                expires_in_seconds: invite.until.since(commit.now.time).as_secs_f64(),
                name: invite.name,
                queues: invite.queues,
                forward: invite.forward,
                topics: invite.topics,
            })
        };
        let mut open: Vec<_> = commit.txn.scan(INVITES, .., usize::MAX)?.into_iter().map(describe).collect();
        open.retain(|invite| invite.uses_left > 0 && invite.expires_in_seconds > 0.0);
        open.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(open)
    }

    pub(crate) fn revoke(&mut self, commit: &mut Commit, name: &str) -> Refusable<u64> {
        match self.revoke_invites(commit, name)? {
            0 => {
                let why = format!("there is no open ticket for `{name}`; `onceq peer tickets` lists them");
                Err(Problem::new(Code::NotFound, why).into())
            }
            count => Ok(count),
        }
    }

    /// Removes the open tickets that have this very name or pattern, and returns how many there were.
    pub(super) fn revoke_invites(&mut self, commit: &mut Commit, name: &str) -> Result<u64> {
        let mut open = commit.txn.scan(INVITES, .., usize::MAX)?;
        open.retain(|(_, invite)| invite.name == name && uses_left(invite) > 0);
        open.iter().try_for_each(|(digest, _)| self.expire_invite(commit, digest))?;
        Ok(open.len() as u64)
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

fn uses_left(invite: &InviteRecord) -> u64 {
    invite.uses_left.unwrap_or(invite.used_by.is_none().into())
}

fn forbidden(why: String) -> Problem {
    Problem::new(Code::Forbidden, why)
}
