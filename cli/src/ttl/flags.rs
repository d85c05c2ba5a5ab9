//! The flags that `plan` and `simulate` share, and the case that they describe.

use std::time::Duration;

use onceq_api::units::{format_duration, parse_size};

use super::{
    model::{Forecast, Network},
    values::{self, LONGEST, Span, Target},
};
use crate::{exit::Exit, output::note};

// Values may start with a hyphen so that a negative one is refused under the name of its flag.
#[derive(clap::Args)]
pub(super) struct Flags {
    /// How long the sender keeps trying; `none` or `inf` for ever
    #[arg(long, value_name = "D", value_parser = values::span, default_value = "300s", allow_hyphen_values = true)]
    ttl: Span,
    /// Find the shortest ttl with this chance of arrival, such as 99.999%. Under 50%, it is the chance of loss
    #[arg(long, value_name = "CHANCE", value_parser = values::target, conflicts_with = "ttl", allow_hyphen_values = true)]
    target: Option<Target>,
    /// The time between attempts
    #[arg(long, value_name = "D", value_parser = values::duration, default_value = "3s", allow_hyphen_values = true)]
    retry: Duration,
    /// The share of packets that the link drops while it is up, as 10% or 0.1
    #[arg(long, value_name = "SHARE", value_parser = values::loss, default_value = "10%", allow_hyphen_values = true)]
    loss: f64,
    /// The mean time from a repair to the next outage, or `never`
    #[arg(long, value_name = "D", value_parser = values::span, default_value = "1w", allow_hyphen_values = true)]
    outage_every: Span,
    /// The mean length of an outage
    #[arg(long, value_name = "D", value_parser = values::duration, default_value = "1h", allow_hyphen_values = true)]
    repair: Duration,
    /// Messages sent, such as 100/s or 5000/h. With it, the disk for an outage is worked out
    #[arg(long, value_parser = values::rate, allow_hyphen_values = true)]
    rate: Option<f64>,
    /// The size of each body
    #[arg(long, value_parser = parse_size, default_value = "256", requires = "rate", allow_hyphen_values = true)]
    size: u64,
}

/// A link and a sender, whose ttl allows at least one attempt.
#[derive(Debug, Clone, Copy)]
pub(super) struct Case {
    pub(super) network: Network,
    pub(super) repair: Duration,
    pub(super) ttl: Span,
    pub(super) retry: Duration,
    /// Messages a second.
    pub(super) rate: Option<f64>,
    /// Bytes in a body.
    pub(super) size: u64,
}

impl Flags {
    pub(super) fn case(self) -> Result<Case, Exit> {
        let Self { ttl, target, retry, loss, outage_every, repair, rate, size } = self;
        let network = Network::new(loss, outage_every, repair);
        let ttl = match target {
            Some(target) => Span::Finite(shortest_ttl(network, retry, target)?),
            None => ttl,
        };
        if let Some(ttl) = ttl.finite().filter(|ttl| *ttl < retry) {
            return Err(Exit::Usage(format!(
                "a ttl of {} is shorter than --retry {}, which leaves no attempt in the model; set --ttl to at least that",
                format_duration(ttl),
                format_duration(retry)
            )));
        }
        Ok(Case { network, repair, ttl, retry, rate, size })
    }
}

impl Case {
    /// None if they never end.
    pub(super) fn attempts(&self) -> Option<u64> {
        self.ttl.finite().map(|ttl| attempts(ttl, self.retry))
    }

    pub(super) fn forecast(&self) -> Forecast {
        self.network.forecast(self.retry, self.attempts())
    }
}

fn attempts(ttl: Duration, retry: Duration) -> u64 {
    (ttl.as_millis() / retry.as_millis()) as u64
}

fn shortest_ttl(network: Network, retry: Duration, target: Target) -> Result<Duration, Exit> {
    if target.given_as_loss {
        note(format_args!(
            "--target is under 50%, so it is read as a chance of loss of {:e}.",
            target.most_loss
        ));
    }
    match network.attempts_for(retry, target.most_loss, attempts(LONGEST, retry)) {
        Some(attempts) => Ok(Duration::from_millis(retry.as_millis() as u64 * attempts)),
        None if network.loss >= 1.0 => {
            Err(Exit::Usage("--target cannot be met: with --loss 100% nothing arrives".into()))
        }
        None => Err(Exit::Usage(format!(
            "--target cannot be met by any ttl up to {}; lower it, --retry, --loss or --repair",
            format_duration(LONGEST)
        ))),
    }
}

/// The case that a command line describes, or the error that it gets.
#[cfg(test)]
pub(super) fn case(line: &str) -> Result<Case, String> {
    use clap::{Args, Command, FromArgMatches};
    let command = Flags::augment_args(Command::new("plan").no_binary_name(true));
    let matches = command.try_get_matches_from(line.split_whitespace()).map_err(|error| error.to_string())?;
    Flags::from_arg_matches(&matches).unwrap().case().map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attempts_are_the_whole_retries_in_a_ttl() {
        for (line, wanted) in [
            ("", Some(100)),
            ("--ttl 5s", Some(1)),
            ("--ttl 300ms --retry 100ms", Some(3)),
            ("--ttl 1000w --retry 1ms", Some(604_800_000_000)),
            ("--ttl none", None),
            ("--target 99.9% --outage-every never", Some(3)),
        ] {
            assert_eq!(case(line).unwrap().attempts(), wanted, "{line}");
        }
    }

    #[test]
    fn a_refusal_names_the_flag_and_the_cause() {
        for (line, flag, cause) in [
            ("--ttl 1s", "--ttl", "shorter than --retry 3s"),
            ("--ttl 1h --target 99%", "--target", "cannot be used with"),
            ("--retry 0s", "--retry", "longer than zero"),
            ("--repair -1h", "--repair", "not a duration"),
            ("--loss -5%", "--loss", "from 0% to 100%"),
            ("--target 99% --loss 100%", "--target", "nothing arrives"),
            ("--target 99.9999% --repair 300000d", "--target", "any ttl up to"),
            ("--size 1KiB", "--rate", "required"),
        ] {
            let error = case(line).unwrap_err();
            assert!(error.contains(flag) && error.contains(cause), "{line}: {error}");
        }
    }
}
