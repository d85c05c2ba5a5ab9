//! `onceq simulate`.

use anyhow::Result;
use serde::Serialize;

use super::{
    flags::{Case, Flags},
    link::{SECOND, Time},
    plan::{Planned, chance},
    run::Work,
    sample::{Estimate, FEWEST_RUNS, estimate},
    scheme::Scheme,
};
use crate::{
    exit::Exit,
    output::{Output, counted, fields, note, table},
};

/// Messages a second, if `--rate` is left out.
const RATE: f64 = 1.0;
/// Messages in a run by default: at that rate, enough to outlast the default ttl and fill a barrier.
const MESSAGES: usize = 500;
/// Runs by default: fewer make a poor estimate, so runs are shortened first, and more add little.
const RUNS: std::ops::RangeInclusive<u64> = 50..=2000;
/// Events in the busiest scheme by default, which makes about a second for all six.
const EVENTS: f64 = 1.5e7;
/// The most events in the busiest scheme, which makes about half a minute for all six.
const MOST_EVENTS: f64 = 3e8;
/// Each message of a run, and each run, takes some tens of bytes.
const MOST_MESSAGES: u64 = 1_000_000;
const MOST_RUNS: u64 = 1_000_000;

/// Run six delivery schemes over a simulated link, and compare them
///
/// They are Schloming's five, and his one-way scheme with Nacks. It prints the loss, duplicates, packets
/// and peak barrier of each, beside the loss that `plan` computes. It needs no node.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq simulate --ttl 300s --retry 3s --loss 10% --outage-every 1w --repair 1h
  onceq simulate --target 99.9% --seed 7
  onceq simulate --ttl none --outage-every 5m --repair 10s --messages 2000

Without --rate, one message is sent each second.")]
pub(crate) struct Simulate {
    #[command(flatten)]
    flags: Flags,
    /// Messages in each run [default: 500, or fewer if that would take long]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MOST_MESSAGES), allow_hyphen_values = true)]
    messages: Option<u64>,
    /// Independent runs; more give a smaller error [default: about a second's worth]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(FEWEST_RUNS..=MOST_RUNS), allow_hyphen_values = true)]
    runs: Option<u64>,
    /// The same seed and flags give the same output
    #[arg(long, value_name = "N", default_value_t = 1, allow_hyphen_values = true)]
    seed: u64,
}

#[derive(Serialize)]
struct Report {
    plan: Planned,
    seed: u64,
    runs: u64,
    messages_per_run: usize,
    messages_per_second: f64,
    /// Whether a run is shorter than a ttl, so that a longer one would fill a barrier further.
    peaks_are_lower_bounds: bool,
    schemes: [Estimate; Scheme::ALL.len()],
}

pub(crate) fn simulate(simulate: Simulate, out: Output) -> Result<()> {
    let Simulate { flags, messages, runs, seed } = simulate;
    let case = flags.case()?;
    let plan = Planned::new(&case)?;
    let (work, runs) = fit(&case, messages, runs)?;
    let schemes = Scheme::ALL.map(|scheme| estimate(scheme, case.network, work, runs, seed));
    let in_one_ttl = case.ttl.finite().map(|ttl| (work.rate * ttl.as_secs_f64()) as u64);
    let peaks_are_lower_bounds = in_one_ttl.is_none_or(|count| (work.messages as u64) < count);
    let report = Report {
        plan,
        seed,
        runs,
        messages_per_run: work.messages,
        messages_per_second: work.rate,
        peaks_are_lower_bounds,
        schemes,
    };
    out.print(&report, || report.text())?;
    match in_one_ttl {
        None => note(format_args!(
            "With no ttl, a run is cut off {} retries after its last message. Up to {:.2}% had yet to arrive. \
             One-way repeats, and every barrier but three-way's, would grow without end.",
            Work::LAST_RETRIES,
            100.0 * report.schemes.iter().map(|got| got.waiting_probability).fold(0.0, f64::max),
        )),
        Some(count) if peaks_are_lower_bounds => note(format_args!(
            "A run has {}, but {count} are sent in one ttl, and every barrier but three-way's would come to hold them all.",
            counted(work.messages as u64, "message"),
        )),
        Some(_) => {}
    }
    Ok(())
}

pub(super) fn work(case: &Case, messages: usize) -> Work {
    let ttl = case.ttl.finite().map(|ttl| ttl.as_micros() as Time);
    Work { messages, rate: case.rate.unwrap_or(RATE), retry: case.retry.as_micros() as Time, ttl }
}

/// The attempts and the outages in one run of a sender that nothing stops.
fn events(case: &Case, messages: usize) -> (f64, f64) {
    let work = work(case, messages);
    let mean_life = work.ttl.unwrap_or(work.end() - work.last_send() / 2);
    let outages = work.end() as f64 / SECOND * case.network.shares().1 * case.network.failure_rate;
    (messages as f64 * (mean_life / work.retry + 1) as f64, outages)
}

/// Chooses what was left out so that it takes about a second, and refuses what would take too long.
fn fit(case: &Case, messages: Option<u64>, runs: Option<u64>) -> Result<(Work, u64), Exit> {
    /// An outage takes two random waits, and so about as long as this many attempts.
    const OUTAGE: f64 = 8.0;
    let cost = |messages| {
        let (attempts, outages) = events(case, messages);
        attempts + OUTAGE * outages
    };
    let fits = |messages: &usize| cost(*messages) * runs.unwrap_or(*RUNS.start()) as f64 <= EVENTS;
    let messages =
        messages.map_or_else(|| (1..=MESSAGES).rev().find(fits).unwrap_or(1), |given| given as usize);
    let runs = runs.unwrap_or(((EVENTS / cost(messages)) as u64).clamp(FEWEST_RUNS, *RUNS.end()));
    let total = cost(messages) * runs as f64;
    if total > MOST_EVENTS {
        let (attempts, outages) = events(case, messages);
        let remedy = if attempts < OUTAGE * outages {
            "lengthen --outage-every or --repair, or shorten --ttl"
        } else {
            "lengthen --retry or shorten --ttl"
        };
        let fewer = if messages > 1 || runs > FEWEST_RUNS { ", or lower --messages or --runs" } else { "" };
        return Err(Exit::Usage(format!(
            "too much to simulate: {} of {} make {total:.1e} events, and the limit is {MOST_EVENTS:e}; \
             {remedy}{fewer}. `onceq plan` has no such limit",
            counted(runs, "run"),
            counted(messages as u64, "message"),
        )));
    }
    Ok((work(case, messages), runs))
}

impl Report {
    fn text(&self) -> String {
        let sample = format!(
            "{} of {}, seed {}",
            counted(self.runs, "run"),
            counted(self.messages_per_run as u64, "message"),
            self.seed
        );
        let at_least = if self.peaks_are_lower_bounds { ">=" } else { "" };
        let rows = Scheme::ALL.into_iter().zip(&self.schemes).map(|(scheme, got)| {
            // An error of 0 would claim that no loss is possible.
            let seen = got.loss_probability > 0.0;
            [
                got.scheme.into(),
                if seen { chance(got.loss_probability) } else { "none seen".into() },
                if seen { chance(got.loss_standard_error) } else { "-".into() },
                if scheme.has_nacks() { "-".into() } else { chance(self.plan.loss_probability) },
                format!("{:.3}", got.duplicates_per_message),
                format!("{:.2}", got.packets_per_message),
                if scheme.has_barrier() { format!("{at_least}{}", got.peak_barrier) } else { "-".into() },
            ]
        });
        let headings =
            ["SCHEME", " LOSS", " ERROR", " PLAN", " DUPLICATES/MSG", " PACKETS/MSG", " PEAK BARRIER"];
        format!(
            "{}\n\n{}",
            fields(self.plan.fields().into_iter().chain([("simulated", sample)])),
            table(headings, rows)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::{super::flags::case, *};

    #[test]
    fn runs_shrink_to_fit_the_time_unless_they_were_asked_for() {
        let size = |flags, messages, runs| {
            let (work, runs) = fit(&case(flags).unwrap(), messages, runs).unwrap();
            (work.messages, runs)
        };
        assert_eq!(size("", None, None).0, MESSAGES);
        let (messages, runs) = size("--ttl 1d", None, None);
        assert!(runs >= *RUNS.start() && (28_800 * messages as u64 * runs) as f64 <= EVENTS);
        assert_eq!(size("--ttl 1d", Some(100), Some(20)), (100, 20));
    }

    #[test]
    fn what_would_take_too_long_is_refused_with_the_flag_to_change() {
        for (flags, messages, flag) in [
            ("--ttl 1000w --retry 1ms", None, "--retry"),
            ("--ttl 1w --retry 1d --outage-every 1ms --repair 1ms", None, "--outage-every"),
            ("--ttl none --retry 365000d --rate 1e-6", Some(MOST_MESSAGES), "--messages"),
        ] {
            let error = fit(&case(flags).unwrap(), messages, None).unwrap_err().to_string();
            assert!(error.contains(flag), "{flags}: {error}");
        }
    }
}
