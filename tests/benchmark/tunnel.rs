//! A link over a WebSocket, against plain TCP on the same path.

use std::time::Instant;

use anyhow::Result;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{
    block_on,
    links::{FAST, MOBILE, load_for},
    network::{Link, Network, Place::Across, Side},
    onceq::Pair,
    repeat,
    report::{Spread, Table},
};

const SECONDS: f64 = 12.0;
/// Large enough for the envelope of a message to count for little.
const BODY_BYTES: usize = 8192;

pub(crate) fn run() -> Result<String> {
    let mut table = Table::new(&["Rate, round trip, loss", "Fill, %", "TCP's fill, %", "Against TCP"]);
    for link in [FAST, Link { mbits: 20.0, ..FAST }, MOBILE] {
        let runs = repeat(link.is_slow(), || block_on(measure(link)))?;
        let [ours, tcp] = [0, 1].map(|nth| Spread::of(&runs, |fills| fills[nth]));
        table.row(&[&link, &ours, &tcp, &Spread::of(&runs, |fills| fills[0] / fills[1])]);
    }
    Ok(table.to_string())
}

async fn measure(link: Link) -> Result<[f64; 2]> {
    let network = Network::new(link)?;
    let (place, mut load) = (Across(&network), load_for(link, SECONDS));
    let bytes = (link.capacity() * SECONDS) as usize;
    (load.end, load.size, load.batch) =
        (onceq_rig::load::End::Messages((bytes / BODY_BYTES) as u64), BODY_BYTES, 100);
    let mut pair = Pair::new(place)?;
    let far = pair.far.link;
    pair.far.set("link.listen_tcp", far);
    pair.near.set("peers.far.address", format!("ws://{far}"));
    let (delivered, _) = pair.start(place).await?.transfer(&load, place).await?;

    place.enter(Side::Far)?;
    let listener = TcpListener::bind((far.ip(), 0)).await?;
    place.enter(Side::Near)?;
    let (mut near, (mut far, _)) =
        tokio::try_join!(TcpStream::connect(listener.local_addr()?), listener.accept())?;
    let (sent, mut received, started) = (vec![0; bytes], vec![0; bytes], Instant::now());
    tokio::try_join!(near.write_all(&sent), far.read_exact(&mut received))?;
    let tcp = bytes as f64 / started.elapsed().as_secs_f64();
    Ok([delivered.bytes_per_second, tcp].map(|rate| 100.0 * rate / link.capacity()))
}
