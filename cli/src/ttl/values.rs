//! The values of the flags, as people write them.

use std::time::Duration;

use onceq_api::units::{format_duration, parse_duration};

/// A thousand years. Attempts a millisecond apart can still be counted exactly in a JSON number.
pub(super) const LONGEST: Duration = Duration::from_secs(365_000 * 86_400);
/// Messages a second: from under one a week, which keeps a simulated clock within 64 bits, to
/// thousands of times what a node takes.
const RATES: std::ops::RangeInclusive<f64> = 1e-6..=1e9;

/// A time that may have no end.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Span {
    Finite(Duration),
    Infinite,
}

impl Span {
    pub(super) fn finite(self) -> Option<Duration> {
        match self {
            Self::Finite(duration) => Some(duration),
            Self::Infinite => None,
        }
    }
}

/// What `--target` asks for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Target {
    pub(super) most_loss: f64,
    /// Nobody aims to lose most messages, so a value under a half is taken for the loss itself.
    pub(super) given_as_loss: bool,
}

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text).map_err(|error| error.to_string())?;
    if duration.is_zero() {
        Err("it must be longer than zero".into())
    } else if duration > LONGEST {
        Err(format!("it must be at most {}", format_duration(LONGEST)))
    } else if !duration.subsec_nanos().is_multiple_of(1_000_000) {
        // A ttl that is found must be printed exactly, and onceq counts in milliseconds.
        Err("it must be a whole number of milliseconds".into())
    } else {
        Ok(duration)
    }
}

pub(super) fn span(text: &str) -> Result<Span, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "none" | "never" | "inf" | "infinite" | "infinity" | "forever" => Ok(Span::Infinite),
        _ => duration(text).map(Span::Finite),
    }
}

pub(super) fn loss(text: &str) -> Result<f64, String> {
    match text.trim() {
        "1" => Err("that could be 1% or 100%; write one of those".into()),
        text => share(text).map(|(share, _)| share),
    }
}

pub(super) fn target(text: &str) -> Result<Target, String> {
    let (share, rest) = share(text)?;
    let given_as_loss = share < 0.5;
    let most_loss = if given_as_loss { share } else { rest };
    if most_loss < f64::MIN_POSITIVE {
        return Err("no finite ttl makes arrival certain; ask for a chance such as 99.999%".into());
    }
    Ok(Target { most_loss, given_as_loss })
}

/// Reads `10%`, `0.1` or, as `onceq demo --loss` does, `10`. Gives it with what it leaves of 1.
fn share(text: &str) -> Result<(f64, f64), String> {
    let text = text.trim();
    let bare = (text, if text.parse::<f64>().is_ok_and(|number| number > 1.0) { 100_u8 } else { 1 });
    let (number, whole) = text.strip_suffix('%').map_or(bare, |number| (number.trim_end(), 100));
    let share = number.parse::<f64>().map(|number| number / f64::from(whole));
    match share {
        // `abs` is for -0, which would be printed with its sign.
        Ok(share @ 0.0..=1.0) => Ok((share.abs(), exact_rest(number, whole).unwrap_or(1.0 - share))),
        _ => Err("it must be from 0% to 100%, or a fraction from 0 to 1".into()),
    }
}

/// Subtracts in decimal, since a float has rounded away the very digits that a row of nines leaves.
fn exact_rest(number: &str, whole: u8) -> Option<f64> {
    let (before, after) = number.split_once('.')?;
    let whole = 10_u128.checked_pow(after.len().try_into().ok()?)?.checked_mul(whole.into())?;
    Some(whole.checked_sub(format!("{before}{after}").parse().ok()?)? as f64 / whole as f64)
}

/// Reads `100`, `100/s`, `5000/h` or `1/10s` as messages a second.
pub(super) fn rate(text: &str) -> Result<f64, String> {
    let (count, period) = text.split_once('/').unwrap_or((text, "s"));
    let period = parse_duration(period).or_else(|_| parse_duration(&format!("1{}", period.trim())));
    let rate = count.trim().parse::<f64>().ok().zip(period.ok());
    rate.map(|(count, period)| count / period.as_secs_f64()).filter(|rate| RATES.contains(rate)).ok_or_else(
        || {
            let (least, most) = RATES.into_inner();
            format!("it must count messages, such as 100/s or 5000/h, from {least:e} to {most:e} a second")
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_is_a_percentage_or_a_fraction() {
        for (text, wanted) in
            [("10%", 0.1), ("0.1", 0.1), ("10", 0.1), ("2.5", 0.025), ("0", 0.0), ("100%", 1.0), ("1.0", 1.0)]
        {
            assert_eq!(loss(text), Ok(wanted), "{text}");
        }
        for text in ["", "%", "1", "101", "101%", "-1%", "NaN", "nan%", "inf", "1e999", "ten"] {
            assert!(loss(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_target_keeps_every_nine_and_a_small_one_is_a_loss() {
        for (text, most_loss, given_as_loss) in [
            ("99.999%", 1e-5, false),
            ("0.99999", 1e-5, false),
            ("0.99999999999999999999", 1e-20, false),
            ("99%", 0.01, false),
            ("99.9", 1e-3, false),
            ("1e-9", 1e-9, true),
            ("0.1%", 1e-3, true),
        ] {
            let target = target(text).unwrap();
            assert!((target.most_loss / most_loss - 1.0).abs() < 1e-14, "{text}: {target:?}");
            assert_eq!(target.given_as_loss, given_as_loss, "{text}");
        }
        for text in ["100%", "1", "1.000", "0", "100", "-0.5", "NaN", "1e-999"] {
            assert!(target(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_whole_milliseconds_above_zero_or_infinite() {
        assert_eq!(span("1000w"), Ok(Span::Finite(Duration::from_secs(604_800_000))));
        assert_eq!([span("none"), span("Inf")], [Ok(Span::Infinite), Ok(Span::Infinite)]);
        for text in ["0s", "-1s", "1500us", "365001d", "99999999999999999999w", "300", "NaN"] {
            assert!(span(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_rate_counts_messages_in_any_period() {
        for (text, wanted) in [("100", 100.0), ("100/s", 100.0), ("120/min", 2.0), ("1/10s", 0.1)] {
            assert_eq!(rate(text), Ok(wanted), "{text}");
        }
        for text in ["", "0", "-1", "NaN", "inf", "1e10", "1/0s", "0/0s", "1/", "2Mbit/s"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }
}
