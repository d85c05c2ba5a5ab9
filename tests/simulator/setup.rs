//! The settings and limits that a seed gives its nodes.

use std::time::Duration;

use onceq_engine::{Limits, QueueRules, Settings};
use onceq_protocol::Credit;

use crate::{names::node_name, oracle::Oracle};

pub(crate) fn settings(node: usize, oracle: &Oracle, random: &mut fastrand::Rng) -> Settings {
    let mut settings = Settings::new(node_name(node));
    settings.least_key_step = [2, 12, settings.least_key_step][random.usize(..3)];
    (settings.min_free_disk, settings.limits.least_reserve) = (0, 256 << 10);
    if random.bool() {
        settings.credit = Credit { messages: random.u64(1..8), bytes: random.u64(1..5000) };
    }
    if random.bool() {
        settings.remember = Duration::from_secs(1);
        settings.queue_defaults.set("key_window", Some("1s")).unwrap();
    }
    if random.u8(..4) == 0 {
        settings.max_message_size = 2000;
    }
    if random.bool() {
        shrink(&mut settings.limits, random);
    }
    let mut rules = QueueRules::default();
    rules.set("max_depth", oracle.max_depth.map(|most| most.to_string()).as_deref()).unwrap();
    rules.set("max_attempts", oracle.max_attempts.map(|most| most.to_string()).as_deref()).unwrap();
    if rules != QueueRules::default() && node < 2 {
        settings.queues = ["a", "b"].map(|queue| (queue.parse().unwrap(), rules.clone())).into();
    }
    settings
}

/// Each limit by itself, so that none hides another.
fn shrink(limits: &mut Limits, random: &mut fastrand::Rng) {
    let mut pick =
        |usual: u64, odds: u8, most: u64| if random.u8(..odds) == 0 { random.u64(1..=most) } else { usual };
    limits.context_messages = pick(limits.context_messages, 2, 12);
    // A node and its clone each keep one open while they are idle.
    limits.open_contexts = pick(limits.open_contexts as u64, 2, 4).max(3) as usize;
    limits.tags_in_record = pick(limits.tags_in_record as u64, 1, 4).div_ceil(3) as usize;
    limits.accepted_tag_rows = pick(limits.accepted_tag_rows + 1, 2, 2) - 1;
    limits.lease_tag_rows = pick(limits.lease_tag_rows, 4, 2);
    limits.paging.most_ranges = pick(limits.paging.most_ranges as u64, 1, 3) as usize;
    limits.paging.page_numbers = pick(limits.paging.page_numbers, 1, 8);
    limits.rows_per_phase = pick(limits.rows_per_phase, 2, 12);
}
