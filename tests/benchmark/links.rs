//! How full a bad link gets, and what is wasted on it.

use std::time::{Duration, Instant};

use anyhow::Result;
use onceq_rig::load::{self, BodyKind, End, Load};
use tokio::time::sleep;

use crate::{
    BATCHES, block_on,
    broker::Broker,
    nats::{Fsync, Nats},
    network::{self, Link, Network, Place::Across},
    onceq::Pair,
    repeat,
    report::{Spread, Table},
};

pub(crate) const FAST: Link = Link { mbits: 100.0, round_trip_ms: 50, loss: 0.0, jitter_ms: 0, burst: 1 };
pub(crate) const SATELLITE: Link = Link { mbits: 2.0, round_trip_ms: 600, loss: 0.02, ..FAST };
pub(crate) const MOBILE: Link = Link { mbits: 20.0, loss: 0.02, jitter_ms: 30, ..FAST };
const BROADBAND: Link = Link { mbits: 10.0, ..FAST };

/// As many bodies as the link could carry in this time.
pub(crate) fn load_for(link: Link, seconds: f64) -> Load {
    Load {
        end: End::Messages((link.capacity() * seconds) as u64 / BATCHES.size as u64),
        connections: 1,
        ..BATCHES
    }
}

struct Crossing {
    messages_per_second: f64,
    /// The bodies' share of what the link can carry after loss, in percent.
    fill: f64,
    /// Bytes sent against the bodies and the repeats that loss forces.
    waste: f64,
}

impl Crossing {
    fn new(link: Link, messages: f64, bodies: f64, sent: f64, seconds: f64) -> Self {
        let fill = 100.0 * bodies / seconds / link.capacity();
        Self { messages_per_second: messages / seconds, fill, waste: sent * (1.0 - link.loss) / bodies }
    }

    fn spreads(runs: &[Self]) -> [Spread; 3] {
        [
            Spread::of(runs, |run| run.messages_per_second),
            Spread::of(runs, |run| run.fill),
            Spread::of(runs, |run| run.waste),
        ]
    }
}

/// From the first send on a link that has been quiet until the last receipt.
async fn cross(link: Link, load: &Load, settings: &[(&str, &str)]) -> Result<Crossing> {
    let network = Network::new(link)?;
    let mut pair = Pair::new(Across(&network))?;
    settings.iter().for_each(|(setting, value)| _ = pair.near.set(setting, value));
    let pair = pair.start(Across(&network)).await?;
    let (delivered, _) = pair.transfer(load, Across(&network)).await?;
    let bodies = delivered.bytes_per_second * delivered.seconds;
    Ok(Crossing::new(link, delivered.messages as f64, bodies, network.bytes_sent()?, delivered.seconds))
}

/// NATS can be far too slow to finish, so this is what it has stored when the time is up.
async fn nats_rate(link: Link, seconds: f64) -> Result<f64> {
    let network = Network::new(link)?;
    let mut nats = Nats::start(Fsync::Default, Across(&network)).await?;
    let (before, started) = (nats.stored().await?, Instant::now());
    nats.send(&load_for(link, seconds)).await?;
    sleep(Duration::from_secs_f64(seconds).saturating_sub(started.elapsed())).await;
    Ok((nats.stored().await? - before) as f64 / started.elapsed().as_secs_f64())
}

pub(crate) fn loss() -> Result<String> {
    let mut table = Table::new(&[
        "Rate, round trip, loss",
        "Messages a second",
        "Fill, %",
        "Bytes sent",
        "NATS default, messages a second",
    ]);
    let links = [0.0, 0.01, 0.05, 0.1, 0.2].map(|loss| (Link { loss, ..FAST }, 8.0));
    let radios = [
        (MOBILE, 15.0),
        (Link { burst: 10, ..MOBILE }, 15.0),
        (Link { mbits: 5.0, loss: 0.05, burst: 5, jitter_ms: 60, ..MOBILE }, 15.0),
        (SATELLITE, 40.0),
        (Link { burst: 3, jitter_ms: 100, ..SATELLITE }, 40.0),
    ];
    for (link, seconds) in links.into_iter().chain(radios) {
        let runs = repeat(link.is_slow(), || {
            let ours = block_on(cross(link, &load_for(link, seconds), &[]))?;
            Ok((ours, block_on(nats_rate(link, seconds))?))
        })?;
        let (ours, nats): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
        let [rate, fill, waste] = Crossing::spreads(&ours);
        table.row(&[&link, &rate, &fill, &waste, &Spread(nats)]);
    }
    Ok(format!("{table}\n{}", network::method()))
}

pub(crate) fn pacing() -> Result<String> {
    let mut table = Table::new(&["", "Fill of 10 Mbit/s, %", "Bytes sent"]);
    let fallen = repeat(false, || block_on(fall()))?;
    let capped = repeat(true, || {
        let crossing =
            block_on(cross(FAST, &load_for(BROADBAND, 8.0), &[("peers.far.max_rate", "10Mbit/s")]))?;
        Ok(Crossing { fill: crossing.fill * FAST.mbits / BROADBAND.mbits, ..crossing })
    })?;
    for (name, runs) in [
        ("The link falls from 100 to 10 Mbit/s", fallen),
        ("`max_rate` is 10 Mbit/s on a link of 100", capped),
    ] {
        let [_, fill, waste] = Crossing::spreads(&runs);
        table.row(&[&name, &fill, &waste]);
    }
    Ok(table.to_string())
}

/// The ten seconds from the moment of the fall.
async fn fall() -> Result<Crossing> {
    let network = Network::new(FAST)?;
    let pair = Pair::running(Across(&network)).await?;
    load::send(&pair.sources()?, &load_for(FAST, 8.0)).await?;
    sleep(Duration::from_secs(2)).await;
    network.set(BROADBAND)?;
    let (stored, sent, started) =
        (pair.stored(Across(&network)).await?, network.bytes_sent()?, Instant::now());
    sleep(Duration::from_secs(10)).await;
    let messages = (pair.stored(Across(&network)).await? - stored) as f64;
    let (bodies, sent) = (messages * BATCHES.size as f64, network.bytes_sent()? - sent);
    Ok(Crossing::new(BROADBAND, messages, bodies, sent, started.elapsed().as_secs_f64()))
}

pub(crate) fn compression() -> Result<String> {
    let mut table = Table::new(&[&format!("JSON events, {BROADBAND}"), "Messages a second", "Bytes sent"]);
    for (name, is_on, seconds) in [("Without compression", "false", 6.0), ("With it", "true", 24.0)] {
        let load = Load { bodies: BodyKind::Json, ..load_for(BROADBAND, seconds) };
        let runs = repeat(true, || block_on(cross(BROADBAND, &load, &[("link.compression", is_on)])))?;
        let [rate, _, waste] = Crossing::spreads(&runs);
        table.row(&[&name, &rate, &waste]);
    }
    Ok(table.to_string())
}
