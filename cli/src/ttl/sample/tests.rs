use super::{Estimate, estimate};
use crate::ttl::{
    flags::case,
    scheme::Scheme::{self, *},
    simulate::work,
};

fn simulated(scheme: Scheme, flags: &str, messages: usize, runs: u64) -> Estimate {
    let case = case(flags).unwrap();
    estimate(scheme, case.network, work(&case, messages), runs, 1)
}

#[test]
fn simulated_loss_agrees_with_plan() {
    for (flags, messages, runs) in [
        // The paper's link, where rare outages do all the harm.
        ("--ttl 300s --retry 3s --loss 10% --outage-every 1w --repair 1h --rate 2/m", 10, 1000),
        // Dropped packets and outages that come and go within one ttl.
        ("--ttl 13s --retry 3s --loss 50% --outage-every 20s --repair 5s", 100, 1000),
        ("--ttl 3s --loss 30% --outage-every never", 100, 200),
        // Far too rare to meet by chance.
        ("--target 99.9999999% --retry 10m --loss 0% --outage-every 100w --rate 1/h", 3, 3000),
    ] {
        let planned = case(flags).unwrap().forecast().loss;
        for scheme in Scheme::ALL.into_iter().filter(|scheme| !scheme.has_nacks()) {
            let got = simulated(scheme, flags, messages, runs);
            assert!(got.loss_standard_error < 0.03 * planned, "too vague to tell: {flags}: {got:?}");
            let off = (got.loss_probability - planned).abs();
            assert!(off < 4.0 * got.loss_standard_error, "{flags}: {planned} against {got:?}");
        }
    }
}

#[test]
fn the_stated_error_is_the_spread_between_seeds() {
    let case = case("--ttl 30s --outage-every 1d --repair 2m").unwrap();
    let squares = (0..100).map(|seed| {
        let got = estimate(TwoWayExactlyOnce, case.network, work(&case, 30), 200, seed);
        ((got.loss_probability - case.forecast().loss) / got.loss_standard_error).powi(2)
    });
    let spread = (squares.sum::<f64>() / 100.0).sqrt();
    assert!((0.75..1.4).contains(&spread), "{spread}");
}

#[test]
fn only_three_way_keeps_the_barrier_bounded_under_an_infinite_ttl() {
    let flags = "--ttl inf --retry 3s --loss 10% --outage-every 2m --repair 10s";
    for scheme in Scheme::ALL.into_iter().filter(|scheme| scheme.has_barrier()) {
        let peaks = [100, 1000].map(|messages| simulated(scheme, flags, messages, 10).peak_barrier);
        if scheme == ThreeWayExactlyOnce {
            // It follows the backlog of one outage, not the count of messages.
            let much_later = simulated(scheme, flags, 20_000, 10);
            assert!(peaks[1] < 50 && much_later.peak_barrier < 50, "{peaks:?}, then {much_later:?}");
            assert!(much_later.waiting_probability < 0.001, "{much_later:?}");
        } else {
            assert_eq!(peaks, [100, 1000], "{scheme:?}");
        }
    }
}

#[test]
fn only_schemes_without_a_barrier_deliver_twice() {
    for scheme in Scheme::ALL {
        let got = simulated(scheme, "--ttl 30s --loss 40% --outage-every 1m --repair 10s", 200, 20);
        let at_least_once = [OneWayAtLeastOnce, TwoWayAtLeastOnce].contains(&scheme);
        assert_eq!(got.duplicates_per_message > 0.0, at_least_once, "{got:?}");
        assert_eq!(got.final_barrier, 0, "{got:?}");
    }
}

#[test]
fn a_perfect_link_carries_just_what_each_scheme_obliges() {
    // Ten attempts each; 30 messages are live at once; a heartbeat goes with every third message.
    let wanted =
        [(10.0, 9.0, 0), (2.0, 0.0, 0), (10.0, 0.0, 30), (2.0, 0.0, 30), (3.0, 0.0, 1), (1.33, 0.0, 30)];
    for (scheme, wanted) in Scheme::ALL.into_iter().zip(wanted) {
        let got = simulated(scheme, "--ttl 30s --loss 0% --outage-every never", 100, 10);
        assert_eq!(
            ((got.packets_per_message * 100.0).round() / 100.0, got.duplicates_per_message, got.peak_barrier),
            wanted,
            "{got:?}"
        );
        assert_eq!(got.loss_probability, 0.0, "{got:?}");
    }
}

#[test]
fn acks_are_dropped_like_any_other_packet() {
    // Each copy that arrives has an even chance of being the last, so two arrive on average.
    let got = simulated(TwoWayAtLeastOnce, "--loss 50% --outage-every never", 1000, 20);
    assert!((got.duplicates_per_message - 1.0).abs() < 0.05, "{got:?}");
}

#[test]
fn nacks_recover_even_a_last_message_with_few_packets() {
    let flags = "--loss 30% --outage-every never";
    assert_eq!(simulated(OneWayWithNacks, flags, 1, 200).loss_probability, 0.0);
    let got = simulated(OneWayWithNacks, flags, 1000, 10);
    assert!(got.loss_probability == 0.0 && got.packets_per_message < 3.0, "{got:?}");
}

#[test]
fn heartbeats_cost_a_message_the_same_however_short_the_run() {
    for messages in [1, 100] {
        let got = simulated(OneWayWithNacks, "--ttl 1h --loss 0% --outage-every never", messages, 10);
        assert!((got.packets_per_message - 4.0 / 3.0).abs() < 0.01, "{got:?}");
    }
}

#[test]
fn a_dead_link_loses_all_that_expires_and_keeps_the_rest_waiting() {
    for scheme in Scheme::ALL {
        for (ttl, wanted) in [("30s", (1.0, 0.0)), ("none", (0.0, 1.0))] {
            let got = simulated(scheme, &format!("--ttl {ttl} --loss 100% --outage-every never"), 10, 10);
            assert_eq!((got.loss_probability, got.waiting_probability), wanted, "{got:?}");
        }
    }
}
