//! What on a node needs an operator, for `onceq status` and the console alike.

use onceq_api::{Failover, Node, Peer, PeerState, Queue, Role, Trouble};

use crate::{build, text::counted};

/// A queue that nobody has taken from for this long is worth a look.
const UNATTENDED_SECONDS: f64 = 300.0;
/// A standby that is this far behind would be slow to take over.
const LAGGING_SECONDS: f64 = 10.0;

/// Each with its time, if that is known.
fn of_failover(role: Role, failover: &Failover) -> Vec<(Option<f64>, String)> {
    let mut troubles = Vec::from_iter(failover.error.clone().map(|why| (None, why)));
    troubles.extend(failover.warnings.iter().map(|why| (None, format!("in the database, {why}"))));
    troubles.extend(failover.restored_seconds.map(|seconds| {
        (Some(seconds), "the database has gone back in time, and the node with it, as in a restore".into())
    }));
    if role == Role::Active && failover.standbys().next().is_none() {
        troubles.push((None, "no standby is running, so none can take over".into()));
    }
    for standby in failover.standbys().filter(|standby| standby.lag_seconds > LAGGING_SECONDS) {
        let behind = counted(standby.lag_commits, "commit");
        troubles
            .push((Some(standby.lag_seconds), format!("the standby {} is {behind} behind", standby.name)));
    }
    troubles
}

pub fn troubles(node: &Node, peers: &[Peer], queues: &[Queue]) -> Vec<Trouble> {
    let mut troubles = Vec::new();
    let mut add = |place: &str, seconds, why: String| {
        troubles.push(build!(Trouble { place: place.into(), seconds: seconds, why: why }))
    };
    if node.disk_full {
        add(
            "this node",
            None,
            "the disk is nearly full, so sends are refused; consume messages or free some disk".into(),
        );
    }
    if let Some(why) = &node.link_error {
        add("this node", None, why.clone());
    }
    for (seconds, why) in node.failover.iter().flat_map(|failover| of_failover(node.role, failover)) {
        add("this node", seconds, why);
    }
    if let Some(mqtt) = &node.mqtt {
        if mqtt.full_sessions > 0 {
            add(
                "this node",
                None,
                format!(
                    "publishers wait for {} whose backlog is full; `onceq session list` shows which",
                    counted(mqtt.full_sessions, "MQTT session")
                ),
            );
        }
        if mqtt.overflowed > 0 {
            add(
                "this node",
                None,
                format!(
                    "{} dropped with MQTT sessions that took nothing for too long; the log names them",
                    counted(mqtt.overflowed, "message")
                ),
            );
        }
    }
    for peer in peers {
        let place = format!("peer {}", peer.name);
        if peer.state != PeerState::Up {
            let why = peer.last_error.as_deref().unwrap_or("dialling");
            add(
                &place,
                Some(peer.state_seconds),
                format!("{}, with {} waiting: {why}", peer.state, counted(peer.backlog, "message")),
            );
        }
        if let Some(report) = peer.reported.as_ref().filter(|_| peer.state == PeerState::Up) {
            if report.blocked.is_some() || report.oldest_age_seconds > UNATTENDED_SECONDS {
                let why = report.blocked.as_deref().unwrap_or("the link is too slow for them");
                let held = counted(report.backlog, "message");
                add(&place, Some(report.oldest_age_seconds), format!("holds {held} for this node: {why}"));
            }
            if report.disk_full {
                add(&place, None, "its disk is nearly full, so it refuses sends".into());
            }
        }
        if peer.cloned {
            add(&place, None, "two copies of it are running; stop one".into());
        }
        if peer.missing > 0 {
            add(
                &place,
                None,
                format!("{} missing, since a store was wiped or restored", counted(peer.missing, "message")),
            );
        }
    }
    for queue in queues {
        let (address, waiting) = (&queue.address, queue.depth.saturating_sub(queue.delayed));
        let is_outbox = address.contains('@');
        // What an outbox keeps counts towards its limits, and on a route it may be waiting further on.
        let held = queue.depth + queue.kept;
        if let Some(why) = &queue.blocked {
            add(
                address,
                queue.blocked_seconds,
                format!(
                    "{why}; {} waiting",
                    counted(if address.matches('@').count() > 1 { held } else { queue.depth }, "message")
                ),
            );
        } else if queue.settings.paused {
            add(address, None, format!("paused; `onceq queue resume {address}` goes on"));
        } else if queue.settings.max_depth.is_some_and(|most| held >= most) {
            add(address, Some(queue.oldest_age_seconds), "full, at its max_depth".into());
        } else if queue
            .settings
            .max_bytes
            .is_some_and(|most| most.saturating_sub(queue.bytes) < queue.bytes / held.max(1))
        {
            // It has no room for one more like those that it has.
            add(address, Some(queue.oldest_age_seconds), "full, at its max_bytes".into());
        } else if !is_outbox
            && queue.settings.webhook.is_none()
            && waiting > 0
            && queue.leased + queue.delayed == 0
            && queue.oldest_age_seconds > UNATTENDED_SECONDS
        {
            add(
                address,
                Some(queue.oldest_age_seconds),
                format!("no consumer is taking its {}", counted(waiting, "message")),
            );
        }
        if queue.dead > 0 {
            add(
                address,
                None,
                format!("{}; `onceq dead list {address}` says why", counted(queue.dead, "dead letter")),
            );
        }
    }
    troubles
}
