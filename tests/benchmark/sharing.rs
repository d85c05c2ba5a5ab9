//! A TCP download that starts while a backlog is crossing the same link in the same direction.

use std::time::{Duration, Instant};

use anyhow::Result;
use onceq_rig::load;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
    time::{sleep, timeout},
};

use crate::{
    BATCHES, block_on,
    links::{FAST, SATELLITE, load_for},
    network::{Link, Network, Place::Across, Side},
    onceq::Pair,
    repeat,
    report::{Spread, Table},
};

/// The link, TCP's congestion control, and the seconds for which the download runs.
const CASES: [(Link, &str, f64); 8] = [
    (FAST, "cubic", 15.0),
    (FAST, "bbr", 15.0),
    (Link { mbits: 20.0, loss: 0.05, ..FAST }, "bbr", 20.0),
    (Link { mbits: 10.0, ..FAST }, "cubic", 20.0),
    (Link { mbits: 10.0, ..FAST }, "bbr", 20.0),
    (Link { loss: 0.0, ..SATELLITE }, "cubic", 60.0),
    (Link { loss: 0.0, ..SATELLITE }, "bbr", 60.0),
    (SATELLITE, "bbr", 60.0),
];

pub(crate) fn run() -> Result<String> {
    let mut table = Table::new(&["Rate, round trip, loss", "TCP", "TCP's share, %", "onceq's share, %"]);
    for (link, control, seconds) in CASES {
        let runs = repeat(link.is_slow(), || block_on(compete(link, control, seconds)))?;
        table.row(&[
            &link,
            &control,
            &Spread::of(&runs, |shares| shares[0]),
            &Spread::of(&runs, |shares| shares[1]),
        ]);
    }
    Ok(table.to_string())
}

async fn compete(link: Link, control: &str, seconds: f64) -> Result<[f64; 2]> {
    let network = Network::new(link)?;
    let place = Across(&network);
    let pair = Pair::running(place).await?;
    load::send(&pair.sources()?, &load_for(link, 1.5 * seconds)).await?;
    sleep(Duration::from_secs_f64(seconds / 6.0)).await;

    place.enter(Side::Far)?;
    let listener = TcpListener::bind((place.address(Side::Far), 0)).await?;
    place.enter(Side::Near)?;
    let socket = TcpSocket::new_v4()?;
    socket2::SockRef::from(&socket).set_tcp_congestion(control.as_bytes())?;
    let (mut server, (mut client, _)) =
        tokio::try_join!(socket.connect(listener.local_addr()?), listener.accept())?;

    let (stored, started, mut downloaded) = (pair.stored(place).await?, Instant::now(), 0);
    let serve = async { while server.write_all(&[0; 1 << 16]).await.is_ok() {} };
    let download = async {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = client.read(&mut buffer).await {
            downloaded += length;
        }
    };
    let _ = timeout(Duration::from_secs_f64(seconds), async { tokio::join!(serve, download) }).await;
    let ours = (pair.stored(place).await? - stored) as usize * BATCHES.size;
    Ok([downloaded, ours]
        .map(|bytes| 100.0 * bytes as f64 / started.elapsed().as_secs_f64() / link.capacity()))
}
