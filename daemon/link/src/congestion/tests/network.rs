//! Real QUIC connections over a model of a link, in virtual time.

use std::{
    cell::Cell,
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use onceq_peer::Identity;
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, EndpointConfig, ServerConfig,
    StreamId, TransportConfig, congestion::CubicConfig, crypto,
};

use super::path::{Carrier, Path};
use crate::{
    congestion::Congestion,
    tls::{Purpose, SERVER_NAME, Tls},
};

/// What IPv4 and UDP add to a packet.
const HEADER_BYTES: usize = 28;
/// Packets that quinn hands the kernel at a time.
const SEGMENTS: usize = 10;
/// The link is up for this long before the first data.
pub(super) const START: f64 = 5.0;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
static BODY: [u8; 1 << 16] = [0; 1 << 16];
type Keys = (Arc<dyn crypto::ClientConfig>, Arc<dyn crypto::ServerConfig>);
static KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let identity = Identity::load_or_create(&tempfile::tempdir().unwrap().path().join("key")).unwrap();
    let tls = Tls::new(&identity).unwrap();
    let client = tls.client(identity.public_key(), Purpose::Link, Arc::default()).unwrap();
    (Arc::new(client), Arc::new(tls.server(|_| true).unwrap()))
});

thread_local! {
    static NOW: Cell<f64> = const { Cell::new(0.0) };
}

fn clock() -> Instant {
    *ORIGIN + Duration::from_secs_f64(NOW.get())
}

/// One connection, which always has more to send once it has begun.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Flow {
    /// Seconds after [`START`].
    pub(super) begins: f64,
    pub(super) is_cubic: bool,
    pub(super) is_two_way: bool,
}

/// Bytes, of one end of one flow.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Totals {
    /// With headers and repeats.
    pub(super) sent: f64,
    /// What its stream has given the reader, in order.
    pub(super) read: f64,
}

struct End {
    endpoint: Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    congestion: Arc<Congestion>,
    sends_from: f64,
    /// Its own stream, and the far end's.
    streams: [Option<StreamId>; 2],
    wakes_at: f64,
    totals: Totals,
}

pub(super) struct Network {
    /// The near end of each flow, and then its far end.
    ends: Vec<End>,
    carriers: [Carrier; 2],
    /// By the nanosecond of arrival: the end that it is for, and the packet.
    under_way: BTreeMap<(u64, u64), (usize, BytesMut)>,
    packets: u64,
    /// The sum of the waits at the near end's bottleneck, and their number.
    waits: (f64, f64),
}

fn address(end: usize) -> SocketAddr {
    ([192, 0, 2, 1], 1 + end as u16).into()
}

impl Network {
    pub(super) fn new(paths: [Path; 2], flows: &[Flow], seed: u64) -> Self {
        NOW.set(0.0);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut ends = Vec::new();
        for (flow, is_far) in flows.iter().flat_map(|flow| [(flow, false), (flow, true)]) {
            let mut transport = TransportConfig::default();
            let congestion = Congestion::install(&mut transport, clock);
            if flow.is_cubic {
                transport.congestion_controller_factory(Arc::new(CubicConfig::default()));
            }
            let transport = Arc::new(transport);
            let server =
                ServerConfig::with_crypto(KEYS.1.clone()).transport_config(transport.clone()).clone();
            let mut config = EndpointConfig::default();
            config.rng_seed(Some(std::array::from_fn(|_| random.u8(..))));
            let mut endpoint = Endpoint::new(config.into(), Some(server.into()), true, None);
            let connection = (!is_far).then(|| {
                let client = ClientConfig::new(KEYS.0.clone()).transport_config(transport).clone();
                endpoint.connect(clock(), client, address(ends.len() + 1), SERVER_NAME).unwrap()
            });
            let sends_from = if is_far && !flow.is_two_way { f64::MAX } else { START + flow.begins };
            let (streams, totals) = Default::default();
            ends.push(End { endpoint, connection, congestion, sends_from, streams, wakes_at: 0.0, totals });
        }
        let carriers = paths.map(|path| Carrier::new(path, random.fork()));
        let mut network = Self { ends, carriers, under_way: BTreeMap::new(), packets: 0, waits: (0.0, 0.0) };
        // What is tested is a link that is up, so the handshake has a clean path.
        let lossy = std::mem::replace(
            &mut network.carriers,
            paths.map(|path| Carrier::new(Path::clean(100.0, 2.0 * path.delay), random.fork())),
        );
        network.run_until(0.0);
        network.carriers = lossy;
        network
    }

    /// Runs until this many seconds after [`START`]. Gives what each end did since the last call, and the
    /// mean wait at the near end's bottleneck.
    pub(super) fn run_until(&mut self, seconds: f64) -> (Vec<Totals>, f64) {
        loop {
            let arrival = self.under_way.keys().next().map_or(f64::MAX, |(nanos, _)| *nanos as f64 / 1e9);
            let timers = self.ends.iter().map(|end| end.wakes_at).enumerate();
            let (mut end, timer) = timers.min_by(|one, other| one.1.total_cmp(&other.1)).unwrap();
            if arrival.min(timer) >= START + seconds {
                break;
            }
            NOW.set(NOW.get().max(arrival.min(timer)));
            if arrival <= timer {
                let packet;
                (end, packet) = self.under_way.pop_first().unwrap().1;
                self.ends[end].receive(address(end ^ 1), packet);
            }
            self.drive(end);
        }
        let (sum, count) = std::mem::take(&mut self.waits);
        (self.ends.iter_mut().map(|end| std::mem::take(&mut end.totals)).collect(), sum / count.max(1.0))
    }

    fn drive(&mut self, index: usize) {
        let (end, now, mut buffer) = (&mut self.ends[index], NOW.get(), Vec::new());
        end.wakes_at = f64::MAX;
        end.use_streams();
        let Some((handle, connection)) = &mut end.connection else { return };
        connection.handle_timeout(clock());
        while connection.poll().is_some() {}
        while let Some(event) = connection.poll_endpoint_events() {
            end.endpoint.handle_event(*handle, event).into_iter().for_each(|it| connection.handle_event(it));
        }
        while let Some(transmit) = connection.poll_transmit(clock(), SEGMENTS, &mut buffer) {
            for packet in buffer.chunks(transmit.segment_size.unwrap_or(transmit.size)) {
                let (carrier, size) = (&mut self.carriers[index % 2], (packet.len() + HEADER_BYTES) as f64);
                end.totals.sent += size;
                if index == 0 {
                    self.waits = (self.waits.0 + carrier.queue(now), self.waits.1 + 1.0);
                }
                if let Some(arrival) = carrier.carry(now, size) {
                    self.packets += 1;
                    self.under_way.insert(((arrival * 1e9) as u64, self.packets), (index ^ 1, packet.into()));
                }
            }
            buffer.clear();
        }
        let timers = [connection.poll_timeout(), onceq_common::lock(&end.congestion.opens_at).take()]
            .into_iter()
            .flatten();
        let next = timers.map(|timer| (timer - *ORIGIN).as_secs_f64());
        let next = next.chain((now < end.sends_from).then_some(end.sends_from)).fold(f64::MAX, f64::min);
        // tokio's timers fire at the next whole millisecond.
        end.wakes_at = ((next.max(now) * 1000.0 + 1e-6).floor() + 1.0) / 1000.0;
    }
}

impl End {
    fn receive(&mut self, from: SocketAddr, packet: BytesMut) {
        match self.endpoint.handle(clock(), from, None, None, packet, &mut Vec::new()) {
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                self.connection.as_mut().unwrap().1.handle_event(event)
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                self.connection = self.endpoint.accept(incoming, clock(), &mut Vec::new(), None).ok()
            }
            _ => {}
        }
    }

    fn use_streams(&mut self) {
        let Some((_, connection)) = &mut self.connection else { return };
        assert!(!connection.is_closed(), "the connection has ended: {:?}", connection.poll());
        let [own, theirs] = &mut self.streams;
        if NOW.get() >= self.sends_from {
            *own = own.or_else(|| connection.streams().open(Dir::Uni));
        }
        while own.is_some_and(|id| {
            connection.send_stream(id).write_chunks(&mut [Bytes::from_static(&BODY)]).is_ok()
        }) {}
        *theirs = theirs.or_else(|| connection.streams().accept(Dir::Uni));
        if let Some(id) = *theirs {
            let mut stream = connection.recv_stream(id);
            let mut chunks = stream.read(true).unwrap();
            while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                self.totals.read += chunk.bytes.len() as f64;
            }
            let _ = chunks.finalize();
        }
    }
}
