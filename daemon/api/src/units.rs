//! Durations, sizes and rates as people write them.

use std::time::Duration;

/// Why a text is not a duration, a size or a rate.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{shown:?} is not {wanted}{hint}")]
pub struct UnitError {
    shown: String,
    wanted: &'static str,
    hint: String,
}

fn refuse(text: &str, wanted: &'static str) -> UnitError {
    UnitError { shown: text.chars().take(64).collect(), wanted, hint: String::new() }
}

/// Reads `250ms`, `30s`, `1h30m`, `7d` or `1w`, in either case.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let error = refuse(text, "a duration such as 250ms, 30s, 1h30m or 7d");
    let lower = text.trim().to_ascii_lowercase();
    let guess = |meant: String| UnitError { hint: format!("; did you mean {meant}?"), ..error.clone() };
    match humantime::parse_duration(&lower) {
        Ok(_) if may_mean_months(text) => Err(guess(lower)),
        Ok(duration) => Ok(duration),
        Err(_) if humantime::parse_duration(&format!("{lower}s")).is_ok() => Err(guess(lower + "s")),
        Err(_) => Err(error),
    }
}

/// Elsewhere `5M` is five months. Only after hours is it surely minutes.
fn may_mean_months(text: &str) -> bool {
    let mut units = text.split(|c: char| !c.is_alphabetic()).filter(|unit| !unit.is_empty());
    units.clone().any(|unit| unit == "M")
        && !units.by_ref().take_while(|unit| *unit != "M").any(|unit| unit.starts_with(['h', 'H']))
}

/// Writes a duration in a form that [`parse_duration`] reads, to the millisecond.
pub fn format_duration(duration: Duration) -> String {
    let mut rest = duration.as_millis();
    let mut text = String::new();
    for (unit, size) in [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)] {
        if rest >= size {
            text += &format!("{}{unit}", rest / size);
            rest %= size;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

/// Writes milliseconds since 1970 as the API does.
#[doc(hidden)]
pub fn rfc3339(millis: u64) -> impl std::fmt::Display {
    /// The end of the year 9999, beyond which RFC 3339 cannot go.
    const LAST_MILLIS: u64 = 253_402_300_799_999;
    humantime::format_rfc3339_millis(std::time::UNIX_EPOCH + Duration::from_millis(millis.min(LAST_MILLIS)))
}

/// Reads `512KiB`, `10 GB`, or a number of bytes.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    match text.trim().parse::<bytesize::ByteSize>() {
        Ok(size) => Ok(size.as_u64()),
        Err(_) => Err(refuse(text, "a size such as 512KiB, 10 GB or a number of bytes")),
    }
}

/// Writes a size exactly, in a form that [`parse_size`] reads.
pub fn format_size(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|&(_, shift)| bytes > 0 && bytes.trailing_zeros() >= shift) {
        Some((unit, shift)) => format!("{}{unit}", bytes >> shift),
        None => format!("{bytes}B"),
    }
}

/// Reads `2Mbit/s`, `64 kbps` or `250KB/s` as bytes a second. It is at least 1 kbit/s.
pub fn parse_rate(text: &str) -> Result<u64, UnitError> {
    let amount = text.trim().trim_end_matches("/s");
    let in_bits = ["bit", "bits", "Bit", "bps"].into_iter().find_map(|unit| amount.strip_suffix(unit));
    // Whether `2M` or `2mb` counts bits or bytes is anyone's guess.
    let rate = match in_bits {
        Some(bits) => parse_size(bits).ok().map(|bits| bits / 8),
        None => parse_size(amount).ok().filter(|_| amount.ends_with('B')),
    };
    rate.filter(|rate| (125..1 << 50).contains(rate))
        .ok_or_else(|| refuse(text, "a rate of at least 1kbit/s, such as 2Mbit/s or 250KB/s"))
}

/// Writes bytes a second exactly, in a form that [`parse_rate`] reads.
pub fn format_rate(bytes: u64) -> String {
    let bits = u128::from(bytes) * 8;
    let units = [("G", 1_000_000_000), ("M", 1_000_000), ("k", 1000)];
    match units.into_iter().find(|(_, size)| bits.is_multiple_of(*size)) {
        Some((unit, size)) => format!("{}{unit}bit/s", bits / size),
        None => format_size(bytes) + "/s",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_back() {
        for (text, millis) in [("250ms", 250), ("1h30m", 5_400_000), ("30d", 2_592_000_000), ("0s", 0)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
            assert_eq!(format_duration(Duration::from_millis(millis)), text);
        }
        assert_eq!(parse_duration("1w"), parse_duration("7d"));
        for text in ["1H", "1H30M", "250MS", "2D", "5 MIN"] {
            assert_eq!(parse_duration(text).unwrap(), parse_duration(&text.to_lowercase()).unwrap());
        }
        for (text, meant) in [("300", "did you mean 300s?"), ("5M", "did you mean 5m?")] {
            assert!(parse_duration(text).unwrap_err().to_string().ends_with(meant), "{text}");
        }
        for text in ["", "30", "soon", "-1s", "5M", "6M1d", "99999999999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_read_back_and_must_say_whether_they_count_bits() {
        for (text, bytes) in [
            ("2Mbit/s", 250_000),
            ("2 mbit", 250_000),
            ("64kbps", 8000),
            ("1.5Mbps", 187_500),
            ("250KB/s", 250_000),
            ("1MiB", 1 << 20),
            ("9600bps", 1200),
        ] {
            assert_eq!(parse_rate(text), Ok(bytes), "{text}");
            assert_eq!(parse_rate(&format_rate(bytes)), Ok(bytes), "{text}");
        }
        for text in ["", "fast", "2", "2M", "2mb/s", "2Mb", "0bit", "-1Mbit", "100bit", "2Mbit/h"] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_read_back() {
        for (text, bytes) in [("512KiB", 512 << 10), ("10 GB", 10_000_000_000), ("1000", 1000), ("0", 0)] {
            assert_eq!(parse_size(text), Ok(bytes));
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
        for text in ["", "big", "-1", "1,5MB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
