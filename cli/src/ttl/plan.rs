//! `onceq plan`.

use std::time::Duration;

use anyhow::Result;
use onceq_api::{limits, units::format_duration};
use serde::Serialize;

use super::{
    disk::Backlog,
    flags::{Case, Flags},
    model::Fate,
};
use crate::{
    exit::Exit,
    input::LARGEST_BODY,
    output::{Output, counted, fields, note, size},
};

/// Work out the chance that a ttl loses a message, or the ttl that meets a target
///
/// It computes Schloming's Markov model of a link that drops packets and has outages. Given a rate, it
/// also gives the disk that an outage fills. It needs no node.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq plan --ttl 300s --retry 3s --loss 10% --outage-every 1w --repair 1h
  onceq plan --target 99.999% --outage-every 30d --repair 4h
  onceq plan --target 99.999% --rate 100/s --size 1KiB")]
pub(crate) struct Plan {
    #[command(flatten)]
    flags: Flags,
}

/// Null stands for an infinite ttl and what follows from it, and for a disk that was not asked about.
#[derive(Serialize)]
pub(super) struct Planned {
    ttl: Option<String>,
    ttl_seconds: Option<f64>,
    attempts: Option<u64>,
    arrives_if_down: f64,
    arrives_if_up: f64,
    pub(super) loss_probability: f64,
    down_probability: f64,
    backlog_messages: Option<u64>,
    disk_bytes: Option<u64>,
    batched_disk_bytes: Option<u64>,
    mean_outage_disk_bytes: Option<u64>,
    mean_outage_batched_disk_bytes: Option<u64>,
    #[serde(skip)]
    lines: Vec<(&'static str, String)>,
}

pub(crate) fn plan(plan: Plan, out: Output) -> Result<()> {
    let case = plan.flags.case()?;
    let planned = Planned::new(&case)?;
    out.print(&planned, || fields(planned.fields()))?;
    if case.ttl.finite().is_some_and(|ttl| ttl > limits::DELAY) {
        note(format_args!(
            "A node takes no ttl above {}. A message with none waits for ever.",
            format_duration(limits::DELAY)
        ));
    }
    if case.size > LARGEST_BODY {
        note(format_args!("No node takes a body above {}.", size(LARGEST_BODY)));
    }
    Ok(())
}

impl Planned {
    pub(super) fn new(case: &Case) -> Result<Self, Exit> {
        let (ttl, attempts, forecast) = (case.ttl.finite(), case.attempts(), case.forecast());
        let backlog = |outage: Option<Duration>| {
            outage.zip(case.rate).map(|(outage, rate)| Backlog::after(outage, rate, case.size)).transpose()
        };
        let (longest, mean) = (backlog(ttl)?, backlog(Some(case.repair))?);
        let (down, _) = case.network.shares();

        let tries = attempts.map_or("endless attempts".into(), |attempts| counted(attempts, "attempt"));
        let shown_ttl = ttl.map_or("none".into(), format_duration);
        let mut lines = vec![
            ("ttl", format!("{shown_ttl} ({tries}, every {})", format_duration(case.retry))),
            ("link is down", chance(down)),
            ("arrives if down", arrival(forecast.if_down)),
            ("arrives if up", arrival(forecast.if_up)),
            ("loss probability", chance(forecast.loss)),
        ];
        let disks = [("disk, outage of ttl", longest), ("disk, mean outage", mean)];
        lines.extend(disks.into_iter().filter_map(|(name, backlog)| {
            let Backlog { messages, bytes, batched_bytes } = backlog?;
            let what = format!("{} of {}", counted(messages, "message"), size(case.size));
            Some((name, format!("{}, or {} if sent in batches ({what})", size(bytes), size(batched_bytes))))
        }));

        Ok(Self {
            ttl: ttl.map(format_duration),
            ttl_seconds: ttl.map(|ttl| ttl.as_secs_f64()),
            attempts,
            arrives_if_down: forecast.if_down.arrives,
            arrives_if_up: forecast.if_up.arrives,
            loss_probability: forecast.loss,
            down_probability: down,
            backlog_messages: longest.map(|backlog| backlog.messages),
            disk_bytes: longest.map(|backlog| backlog.bytes),
            batched_disk_bytes: longest.map(|backlog| backlog.batched_bytes),
            mean_outage_disk_bytes: mean.map(|backlog| backlog.bytes),
            mean_outage_batched_disk_bytes: mean.map(|backlog| backlog.batched_bytes),
            lines,
        })
    }

    pub(super) fn fields(&self) -> Vec<(&'static str, String)> {
        self.lines.clone()
    }
}

/// To six places as in the paper, or with an exponent where that would leave under three digits.
pub(super) fn chance(chance: f64) -> String {
    match chance {
        0.0 => "0".into(),
        ..1e-4 => format!("{chance:.2e}"),
        _ => format!("{chance:.6}"),
    }
}

/// Six nines and more would be rounded up to certainty.
fn arrival(fate: Fate) -> String {
    let rounded = chance(fate.arrives);
    if rounded.starts_with("1.000000") && fate.lost > 0.0 {
        format!("1 - {}", chance(fate.lost))
    } else {
        rounded
    }
}

#[cfg(test)]
mod tests {
    use super::{super::flags::case, *};

    fn planned(flags: &str) -> Planned {
        Planned::new(&case(flags).unwrap()).unwrap()
    }

    #[test]
    fn a_chance_near_one_is_shown_by_what_it_lacks() {
        let shown = |flags| planned(flags).fields().into_iter().find(|(name, _)| *name == "arrives if up");
        assert_eq!(shown("").unwrap().1, "0.999999");
        assert_eq!(shown("--ttl 30s --outage-every never").unwrap().1, "1 - 1.00e-10");
        assert_eq!(shown("--ttl none").unwrap().1, "1.000000");
    }

    #[test]
    fn the_disk_is_for_an_outage_as_long_as_the_ttl_that_was_found() {
        let found = planned("--target 99.999% --rate 10 --size 1KiB");
        assert_eq!(found.backlog_messages, found.attempts.map(|attempts| attempts * 3 * 10));
        assert!(found.disk_bytes > found.backlog_messages.map(|messages| messages * 1024));
        assert_eq!(planned("").disk_bytes, None);
        let endless = planned("--ttl none --rate 10 --size 1KiB");
        assert_eq!(
            (endless.disk_bytes, endless.mean_outage_disk_bytes),
            (None, found.mean_outage_disk_bytes)
        );
    }
}
