//! How long to wait after a failure, for the node's own consumers: webhooks and `recv --exec`.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);
/// For a message that has failed, while others go on.
pub const LONGEST_DELAY: Duration = Duration::from_secs(600);

/// Doubles with each failure. Up to a quarter is taken off, so that what failed together does not return together.
pub fn after(failures: u32, longest: Duration) -> Duration {
    let full = FIRST.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(longest);
    Duration::from_millis(full.mul_f64(1.0 - fastrand::f64() / 4.0).as_millis() as u64)
}

/// For a consumer whose messages fail one after another. It spares a long queue, whose attempts would
/// else be used up in seconds, and does not let a few bad messages hold up the good.
pub fn between_messages(failures_in_a_row: u32) -> Duration {
    if failures_in_a_row < 5 { Duration::ZERO } else { after(1, FIRST) }
}

#[test]
fn it_doubles_up_to_its_limit() {
    for (failures, seconds) in [(0, 1.0), (1, 1.0), (2, 2.0), (5, 16.0), (11, 600.0), (u32::MAX, 600.0)] {
        let wait = after(failures, LONGEST_DELAY).as_secs_f64();
        assert!((0.749 * seconds..=seconds).contains(&wait), "{failures}: {wait}");
    }
}
