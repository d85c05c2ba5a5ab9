//! Patterns for addresses, as tokens, peers and the settings of queues have them.

use wildmatch::WildMatch;

/// Whether `pattern`, in which `*` matches anything, covers an address.
///
/// `*@hq` is meant for the queues of `hq`, and not for all that lies beyond it. So a pattern covers a route
/// only if it has a part for each hop, or its whole last part is `*`.
pub fn covers(pattern: &str, address: &str) -> bool {
    let hops = |text: &str| text.matches('@').count();
    let suits_its_length = hops(address) < 2 || hops(address) == hops(pattern) || pattern.ends_with("@*");
    pattern == "*" || (suits_its_length && WildMatch::new(pattern).matches(address))
}

#[test]
fn a_pattern_covers_a_route_only_if_it_says_so() {
    for (pattern, covered, others) in [
        ("*", &["q", "q@a@b", "@a"][..], &[][..]),
        ("q*", &["q1", "q@a"], &["q@a@b"]),
        ("*@hq", &["q@hq", "@hq"], &["q", "q@other@hq", "q@h*"]),
        ("q@*", &["q@a", "q@a@b", "q@shop-*"], &["q", "r@a"]),
        ("q@*@gate", &["q@a@gate"], &["q@gate", "q@a@b@gate"]),
    ] {
        let is_covered = |address: &&str| covers(pattern, address);
        assert!(covered.iter().all(is_covered) && !others.iter().any(is_covered), "{pattern}");
    }
}
