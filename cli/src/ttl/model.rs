//! The Markov model of one message, sent again and again over a link that fails and is repaired.

use std::time::Duration;

use super::values::Span;

/// The link is down, or up, and the message has not arrived; or it has.
const DOWN: usize = 0;
const UP: usize = 1;
const ARRIVED: usize = 2;

/// A relative error that rounding can account for. Without it, two attempts at 10% would miss 99%.
const ROUNDING: f64 = 1e-12;

#[derive(Debug, Clone, Copy)]
pub(super) struct Network {
    /// The chance that a packet is dropped while the link is up.
    pub(super) loss: f64,
    /// Failures in a second of being up: λ.
    pub(super) failure_rate: f64,
    /// Repairs in a second of being down: μ.
    pub(super) repair_rate: f64,
}

/// How a message ends. Both chances are kept, since neither can be had from the other if that is near 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Fate {
    pub(super) arrives: f64,
    pub(super) lost: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Forecast {
    /// If the link is down when the message is sent.
    pub(super) if_down: Fate,
    pub(super) if_up: Fate,
    /// For a message sent at any moment.
    pub(super) loss: f64,
}

impl Network {
    pub(super) fn new(loss: f64, outage_every: Span, repair: Duration) -> Self {
        let rate = |mean: Duration| mean.as_secs_f64().recip();
        Self { loss, failure_rate: outage_every.finite().map_or(0.0, rate), repair_rate: rate(repair) }
    }

    /// The shares of all time in which the link is down, and up.
    pub(super) fn shares(self) -> (f64, f64) {
        let both = self.failure_rate + self.repair_rate;
        (self.failure_rate / both, self.repair_rate / both)
    }

    /// With no count of `attempts`, the sender never gives up.
    pub(super) fn forecast(self, retry: Duration, attempts: Option<u64>) -> Forecast {
        let [if_down, if_up] = match attempts {
            Some(attempts) => {
                let Matrix(from) = self.transitions(retry, attempts);
                [from[DOWN], from[UP]]
                    .map(|to| Fate { arrives: to[ARRIVED], lost: (to[DOWN] + to[UP]).min(1.0) })
            }
            None if self.loss < 1.0 => [Fate { arrives: 1.0, lost: 0.0 }; 2],
            None => [Fate { arrives: 0.0, lost: 1.0 }; 2],
        };
        let (down, up) = self.shares();
        // The shares may add up to a hair more or less than 1, and certain loss should read as 1.
        Forecast { if_down, if_up, loss: (down * if_down.lost + up * if_up.lost) / (down + up) }
    }

    /// The fewest attempts that lose no more than `most_loss`, if `most_attempts` are enough.
    pub(super) fn attempts_for(self, retry: Duration, most_loss: f64, most_attempts: u64) -> Option<u64> {
        let suffice = |attempts| self.forecast(retry, Some(attempts)).loss <= most_loss * (1.0 + ROUNDING);
        let (mut too_few, mut enough) = (0, 1);
        while !suffice(enough) {
            if enough >= most_attempts {
                return None;
            }
            (too_few, enough) = (enough, enough.saturating_mul(2).min(most_attempts));
        }
        while enough - too_few > 1 {
            let middle = too_few.midpoint(enough);
            *(if suffice(middle) { &mut enough } else { &mut too_few }) = middle;
        }
        Some(enough)
    }

    /// (T D(retry))ⁿ⁻¹ T. The paper's equations 15 and 16 have D(ttl), but attempts are one retry apart,
    /// and only that gives the figures that it prints.
    fn transitions(self, retry: Duration, attempts: u64) -> Matrix {
        let Some(mut repeats) = attempts.checked_sub(1) else { return Matrix::IDENTITY };
        let attempt = Matrix([[1.0, 0.0, 0.0], [0.0, self.loss, 1.0 - self.loss], [0.0, 0.0, 1.0]]);
        let (mut all, mut repeat) = (attempt, self.wait(retry).then(attempt));
        while repeats > 0 {
            if repeats % 2 == 1 {
                all = all.then(repeat);
            }
            (repeat, repeats) = (repeat.then(repeat), repeats / 2);
        }
        all
    }

    /// D(time), with no subtraction: the link either is as it was, or has settled to its long-run shares.
    fn wait(self, time: Duration) -> Matrix {
        let exponent = -(self.failure_rate + self.repair_rate) * time.as_secs_f64();
        let (as_it_was, settled) = (exponent.exp(), -exponent.exp_m1());
        let (down, up) = self.shares();
        Matrix([
            [as_it_was + settled * down, settled * up, 0.0],
            [settled * down, as_it_was + settled * up, 0.0],
            [0.0, 0.0, 1.0],
        ])
    }
}

/// Chances by `[from][to]`, so each inner array is a column of the paper's.
#[derive(Debug, Clone, Copy)]
struct Matrix([[f64; 3]; 3]);

impl Matrix {
    const IDENTITY: Self = Self([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]);

    fn then(self, next: Self) -> Self {
        Self(self.0.map(|via| {
            let mut to = [DOWN, UP, ARRIVED].map(|to| (0..3).map(|at| via[at] * next.0[at][to]).sum::<f64>());
            // Each squaring would double the rounding error of a chance near 1. The small chances have
            // all their digits, so it is taken from them.
            if let Some(large) = to.iter().position(|chance| *chance > 0.5) {
                to[large] = 1.0 - (to[(large + 1) % 3] + to[(large + 2) % 3]);
            }
            to
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAPER: Network = Network { loss: 0.1, failure_rate: 1.0 / 604_800.0, repair_rate: 1.0 / 3600.0 };
    const RETRY: Duration = Duration::from_secs(3);

    #[track_caller]
    fn assert_near(got: f64, wanted: f64, relative: f64) {
        assert!((got - wanted).abs() <= wanted * relative, "{got:e} is not {wanted:e}");
    }

    #[test]
    fn every_entry_of_the_papers_matrix_is_reproduced() {
        let printed =
            [[0.920812, 5.07759e-7, 0.0], [8.53035e-5, 4.70385e-11, 0.0], [0.079103, 0.999999, 1.0]];
        let Matrix(ours) = PAPER.transitions(RETRY, 100);
        for (to, row) in printed.into_iter().enumerate() {
            for (from, entry) in row.into_iter().enumerate() {
                let digits = if (from, to) == (DOWN, ARRIVED) { 4 } else { 5 };
                assert_eq!(format!("{:.digits$e}", ours[from][to]), format!("{entry:.digits$e}"));
            }
        }
    }

    #[test]
    fn waiting_a_ttl_between_attempts_does_not_give_the_papers_figure() {
        assert!(PAPER.forecast(Duration::from_secs(300), Some(100)).if_down.arrives > 0.99);
    }

    #[test]
    fn a_tiny_loss_keeps_its_digits() {
        let steady = Network { failure_rate: 0.0, ..PAPER };
        assert_near(steady.forecast(RETRY, Some(200)).loss, 1e-200, 1e-12);
    }

    #[test]
    fn a_huge_count_of_attempts_keeps_its_digits() {
        // With no packet loss and no second outage, a message is lost only if the repair outlasts it.
        let slow = Network { loss: 0.0, failure_rate: 0.0, repair_rate: 1e-9 };
        let forecast = slow.forecast(Duration::from_millis(1), Some(5_000_000_000_001));
        assert_near(forecast.if_down.lost, (-5_f64).exp(), 1e-12);
    }

    #[test]
    fn a_link_that_drops_everything_loses_everything_at_any_ttl() {
        let dead = Network { loss: 1.0, ..PAPER };
        for attempts in [Some(1), Some(1 << 44), None] {
            let forecast = dead.forecast(RETRY, attempts);
            assert_eq!((forecast.if_down.arrives, forecast.if_up.arrives), (0.0, 0.0));
            assert_near(forecast.loss, 1.0, 1e-15);
        }
        assert_eq!(dead.attempts_for(RETRY, 0.4, 1 << 44), None);
    }

    #[test]
    fn the_attempts_found_meet_the_target_and_one_fewer_does_not() {
        for most_loss in [0.05, 1e-3, 1e-5, 1e-30, 1e-300] {
            let attempts = PAPER.attempts_for(RETRY, most_loss, 1 << 44).unwrap();
            let loss = |attempts| PAPER.forecast(RETRY, Some(attempts)).loss;
            assert!(loss(attempts) <= most_loss && loss(attempts - 1) > most_loss, "{most_loss}");
            assert_eq!(PAPER.attempts_for(RETRY, most_loss, attempts), Some(attempts));
            assert_eq!(PAPER.attempts_for(RETRY, most_loss, attempts - 1), None);
        }
        assert_eq!(Network { failure_rate: 0.0, ..PAPER }.attempts_for(RETRY, 0.01, 100), Some(2));
    }
}
