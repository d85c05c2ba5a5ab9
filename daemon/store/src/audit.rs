//! Reading every message of a store, and holding what is there against what the queues say.

use super::{
    Findings, Progress, StoreError, Txn,
    attachments::AttachmentId,
    log::{Limit, Stored},
    records::PeerId,
    tables::{NODE, PEERS, QUEUES},
};

pub(super) fn audit(
    txn: &mut Txn<'_>,
    findings: &mut Findings,
    progress: Progress<'_>,
) -> Result<(), StoreError> {
    let queues = txn.scan(QUEUES, .., usize::MAX)?;
    if !queues.is_empty() && txn.get(NODE, &())?.is_none() {
        findings.problems.push("the node's own record is missing".into());
    }
    let total = queues.iter().map(|(_, queue)| queue.log.messages + queue.dead.messages).sum();
    let mut done = 0;
    for (_, queue) in &queues {
        let mut address = queue.name.to_string();
        match txn.get(PEERS, &queue.node)? {
            Some(peer) => address += &format!("@{}", peer.name),
            None if queue.node == PeerId::HERE => {}
            None => findings.problems.push(format!("the outbox {address} has lost its peer")),
        }
        for (log, is_dead) in [(queue.log, false), (queue.dead, true)] {
            let (mut from, mut found, mut corrupt) = (0, 0, 0);
            while let bite @ [.., Stored { position, .. }] = &log.read(txn, from..log.end, Limit::BITE)?[..] {
                from = position + 1;
                found += bite.len() as u64;
                corrupt += bite.iter().filter(|stored| stored.verify().is_err()).count() as u64;
                progress("Checking messages", done + found, total);
            }
            done += found;
            if found != log.messages {
                findings
                    .problems
                    .push(format!("{address} should have {} messages, but has {found}", log.messages));
            }
            // A dead letter that is corrupt has been found before.
            if is_dead {
                findings.dead_letters += found;
            } else {
                findings.messages += found;
                findings.corrupt_messages += corrupt;
            }
        }
    }
    let mut spoilt = 0;
    AttachmentId::for_each(txn, |txn, id| match id.read(txn) {
        Err(StoreError::Damaged(_)) => {
            spoilt += 1;
            Ok(())
        }
        read => read.map(drop),
    })?;
    if spoilt > 0 {
        findings
            .problems
            .push(format!("parts of `key_blocks` or of their index that cannot be read: {spoilt}"));
    }
    findings.queues = queues.len() as u64;
    Ok(())
}
