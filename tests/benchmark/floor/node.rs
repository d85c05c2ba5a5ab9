//! One of the floor's two processes, which is this benchmark run again with other words.
//!
//! A batch is a 32-bit length, and then for each message a 32-bit length, a CRC-32 and the body.

use std::{
    fs::File,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
};

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, Bytes};
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime, TransportConfig,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{mpsc::unbounded_channel, oneshot},
};

pub(crate) const COMMAND: &str = "floor-node";

/// The file is written once at the start and then used as a ring, so that no sync waits for new blocks.
const RING_BYTES: u64 = 128 << 20;
const SYNC_BYTES: usize = 8 << 20;
/// As large as onceq's packets get on loopback.
const PACKET_BYTES: u16 = 6500;

/// A batch, and what to do with it once it is on disk.
type Write = (Bytes, Box<dyn FnOnce(Bytes) + Send>);

pub(crate) fn run(words: &[String]) -> Result<()> {
    let [side, front, link] = words else { bail!("{COMMAND} takes a side and two ports") };
    let address = |port: &str| anyhow::Ok(SocketAddr::from((Ipv4Addr::LOCALHOST, port.parse()?)));
    let (disk, front, link) = (start_disk(&format!("{side}.ring"))?, address(front)?, address(link)?);
    // One thread for the network and one for the disk, as a node has on two cores.
    crate::block_on(async {
        if side == "far" { far(disk, link).await } else { near(disk, front, link).await }
    })
}

fn start_disk(name: &str) -> Result<mpsc::Sender<Write>> {
    let (file, zeros) = (File::create(name)?, vec![0; 1 << 20]);
    (0..RING_BYTES + 2 * SYNC_BYTES as u64)
        .step_by(zeros.len())
        .try_for_each(|at| file.write_all_at(&zeros, at))?;
    file.sync_all()?;
    let (disk, writes) = mpsc::channel::<Write>();
    std::thread::spawn(move || -> std::io::Result<()> {
        let mut offset = 0;
        for first in &writes {
            let (start, mut group) = (offset, Vec::new());
            for write in std::iter::once(first).chain(writes.try_iter()) {
                file.write_all_at(&write.0, offset)?;
                offset += write.0.len() as u64;
                group.push(write);
                if offset - start >= SYNC_BYTES as u64 {
                    break;
                }
            }
            file.sync_data()?;
            group.into_iter().for_each(|(batch, then)| then(batch));
            offset = if offset < RING_BYTES { offset } else { 0 };
        }
        Ok(())
    });
    Ok(disk)
}

fn endpoint(address: SocketAddr, server: Option<ServerConfig>) -> Result<Endpoint> {
    let (socket, mut config) = (UdpSocket::bind(address)?, EndpointConfig::default());
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    config.max_udp_payload_size(PACKET_BYTES)?;
    Ok(Endpoint::new(config, server, socket, Arc::new(TokioRuntime))?)
}

fn transport() -> Arc<TransportConfig> {
    let (mut transport, mut discovery) = (TransportConfig::default(), MtuDiscoveryConfig::default());
    discovery.upper_bound(PACKET_BYTES);
    transport.stream_receive_window((8u32 << 20).into()).mtu_discovery_config(Some(discovery));
    transport.into()
}

async fn read_batch(from: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>> {
    let length = from.read_u32().await?;
    let mut batch = Vec::with_capacity(4 + length as usize);
    batch.put_u32(length);
    while batch.len() < 4 + length as usize {
        let left = 4 + length as usize - batch.len();
        ensure!(from.read_buf(&mut (&mut batch).limit(left)).await? > 0, "a batch is cut short");
    }
    Ok(batch)
}

/// Writes each message's checksum. Returns how many there are, and whether all had it already.
fn checksum(batch: &mut [u8]) -> (u64, bool) {
    let (mut rest, mut count, mut were_right) = (&mut batch[4..], 0, true);
    while let Some(([l0, l1, l2, l3, sum @ ..], after)) = rest.split_first_chunk_mut::<8>() {
        let body;
        (body, rest) = after.split_at_mut(u32::from_be_bytes([*l0, *l1, *l2, *l3]) as usize);
        let found = crc32fast::hash(body).to_be_bytes();
        (count, were_right) = (count + 1, were_right & (std::mem::replace(sum, found) == found));
    }
    (count, were_right)
}

async fn far(disk: mpsc::Sender<Write>, link: SocketAddr) -> Result<()> {
    let certificate = CertificateDer::from_pem_file("certificate.pem")?;
    let mut config =
        ServerConfig::with_single_cert(vec![certificate], PrivateKeyDer::from_pem_file("key.pem")?)?;
    config.transport_config(transport());
    let endpoint = endpoint(link, Some(config))?;
    let (mut acks, mut batches) = endpoint.accept().await.context("it is closed")?.await?.accept_bi().await?;
    let (stored, mut counts) = unbounded_channel();
    tokio::spawn(async move {
        while let Some(count) = counts.recv().await
            && acks.write_u64(count).await.is_ok()
        {}
    });
    loop {
        let mut batch = read_batch(&mut batches).await?;
        let ((count, is_sound), stored) = (checksum(&mut batch), stored.clone());
        ensure!(is_sound, "a message fails its checksum");
        drop(disk.send((batch.into(), Box::new(move |_| _ = stored.send(count)))));
    }
}

async fn near(disk: mpsc::Sender<Write>, front: SocketAddr, link: SocketAddr) -> Result<()> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file("certificate.pem")?)?;
    let mut config = ClientConfig::with_root_certificates(roots.into())?;
    config.transport_config(transport());
    let endpoint = endpoint((Ipv4Addr::LOCALHOST, 0).into(), None)?;
    let (mut batches, mut acks) = endpoint.connect_with(config, link, "far")?.await?.open_bi().await?;
    let ((outbox, mut waiting), delivered) = (unbounded_channel(), Arc::new(AtomicU64::new(0)));
    tokio::spawn(async move {
        while let Some(batch) = waiting.recv().await
            && batches.write_chunk(batch).await.is_ok()
        {}
    });
    let counted = delivered.clone();
    tokio::spawn(async move {
        while let Ok(count) = acks.read_u64().await {
            counted.fetch_add(count, Relaxed);
        }
    });
    let listener = TcpListener::bind(front).await?;
    loop {
        let (disk, outbox, delivered) = (disk.clone(), outbox.clone(), delivered.clone());
        let serve = async move |mut producer: TcpStream| -> Result<()> {
            producer.set_nodelay(true)?;
            loop {
                let mut batch = read_batch(&mut producer).await?;
                if checksum(&mut batch).0 > 0 {
                    let ((synced, is_synced), outbox) = (oneshot::channel(), outbox.clone());
                    drop(disk.send((
                        batch.into(),
                        Box::new(move |batch| _ = (outbox.send(batch), synced.send(()))),
                    )));
                    is_synced.await?;
                }
                producer.write_u64(delivered.load(Relaxed)).await?;
            }
        };
        let (producer, _) = listener.accept().await?;
        tokio::spawn(async move { serve(producer).await });
    }
}
