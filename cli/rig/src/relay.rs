//! A UDP relay on loopback that stands in for a bad link.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, poll};

/// How often an idle relay looks at its orders.
const TICK: Duration = Duration::from_millis(20);
/// What IPv4 and UDP add to a packet on a real link.
const HEADER_BYTES: usize = 28;
/// The most packets under way. More are dropped.
const HELD_PACKETS: usize = 1 << 16;

/// What the link does to packets, in each direction.
#[derive(Debug, Clone, Copy, Default)]
pub struct Faults {
    /// The shares that are dropped, sent twice, and held back so that others overtake them.
    pub loss: f64,
    pub repeat: f64,
    pub reorder: f64,
    pub delay: Duration,
    /// Bits a second. Packets wait for it in a queue of one round trip, or of 32 packets if that is more.
    pub rate: Option<u64>,
    /// Larger packets, counting their IP and UDP headers, vanish.
    pub mtu: Option<usize>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub packets: u64,
    pub dropped: u64,
    /// All that the dialler sent, dropped or not, with headers.
    pub bytes_out: u64,
}

#[derive(Default)]
struct Orders {
    faults: Faults,
    traffic: Traffic,
    rebind: bool,
    target: Option<SocketAddr>,
}

/// Carries packets between whoever last sent to it and its target, until it is dropped.
pub struct Relay {
    address: SocketAddr,
    orders: Arc<Mutex<Orders>>,
}

impl Relay {
    pub fn new(target: SocketAddr) -> io::Result<Self> {
        let orders = Arc::new(Mutex::new(Orders { target: Some(target), ..Orders::default() }));
        let carrier = Carrier {
            sockets: [open()?, open()?],
            dialler: None,
            held: BTreeMap::new(),
            busy_until: [Instant::now(); 2],
            count: 0,
            random: fastrand::Rng::new(),
        };
        let relay = Self { address: carrier.sockets[FRONT].local_addr()?, orders: orders.clone() };
        std::thread::Builder::new().name("relay".into()).spawn(move || carrier.run(&orders))?;
        Ok(relay)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn set(&self, faults: Faults) {
        lock(&self.orders).faults = faults;
    }

    pub fn cut(&self) {
        self.set(Faults { loss: 1.0, ..Faults::default() });
    }

    pub fn mend(&self) {
        self.set(Faults::default());
    }

    /// Changes the port that the target sees, as a NAT does when it forgets.
    pub fn rebind(&self) {
        lock(&self.orders).rebind = true;
    }

    pub fn traffic(&self) -> Traffic {
        lock(&self.orders).traffic
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        lock(&self.orders).target = None;
    }
}

fn lock(orders: &Mutex<Orders>) -> MutexGuard<'_, Orders> {
    orders.lock().unwrap_or_else(PoisonError::into_inner)
}

fn open() -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.set_nonblocking(true)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    Ok(socket)
}

/// The socket that faces the dialler. The other faces the target.
const FRONT: usize = 0;

struct Carrier {
    sockets: [UdpSocket; 2],
    dialler: Option<SocketAddr>,
    /// By when they leave: the socket that they leave from, and their bytes.
    held: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    busy_until: [Instant; 2],
    count: u64,
    random: fastrand::Rng,
}

impl Carrier {
    fn run(mut self, orders: &Mutex<Orders>) -> io::Result<()> {
        let mut buffer = vec![0; 65_536];
        loop {
            let next = self.held.keys().next().map(|(due, _)| due.saturating_duration_since(Instant::now()));
            let mut sockets = self.sockets.each_ref().map(|socket| PollFd::new(socket, PollFlags::IN));
            // A signal ends the wait early, which does no harm.
            let _ = poll(&mut sockets, next.unwrap_or(TICK).min(TICK).try_into().ok().as_ref());

            let mut orders = lock(orders);
            let Some(target) = orders.target else { return Ok(()) };
            if std::mem::take(&mut orders.rebind) {
                self.sockets[1 - FRONT] = open()?;
            }
            for side in 0..2 {
                for _ in 0..64 {
                    let Ok((length, from)) = self.sockets[side].recv_from(&mut buffer) else { break };
                    if side == FRONT {
                        self.dialler = Some(from);
                        orders.traffic.bytes_out += (length + HEADER_BYTES) as u64;
                    }
                    orders.traffic.packets += 1;
                    orders.traffic.dropped +=
                        u64::from(!self.admit(1 - side, &buffer[..length], orders.faults));
                }
            }
            drop(orders);
            while let Some(entry) = self.held.first_entry().filter(|entry| entry.key().0 <= Instant::now()) {
                let (side, packet) = entry.remove();
                if let Some(to) = if side == FRONT { self.dialler } else { Some(target) } {
                    // A packet that cannot be sent is one more that the link has lost.
                    drop(self.sockets[side].send_to(&packet, to));
                }
            }
        }
    }

    /// Decides when a packet arrives, and says whether it does.
    fn admit(&mut self, side: usize, packet: &[u8], faults: Faults) -> bool {
        let (now, size) = (Instant::now(), packet.len() + HEADER_BYTES);
        if faults.mtu.is_some_and(|mtu| size > mtu) || self.held.len() >= HELD_PACKETS {
            return false;
        }
        let mut leaves = now;
        if let Some(rate) = faults.rate {
            let time_for = |bytes: usize| Duration::from_secs_f64(8.0 * bytes as f64 / rate as f64);
            if self.busy_until[side] > now + time_for(32 * 1500).max(2 * faults.delay) {
                return false;
            }
            leaves = self.busy_until[side].max(now) + time_for(size);
            self.busy_until[side] = leaves;
        }
        // Lost on the wire, so it has used its share of the rate.
        if self.random.f64() < faults.loss {
            return false;
        }
        for _ in 0..=u8::from(self.random.f64() < faults.repeat) {
            let late = if self.random.f64() < faults.reorder { self.random.u64(1..5) } else { 0 };
            self.count += 1;
            self.held.insert(
                (leaves + faults.delay + Duration::from_millis(late), self.count),
                (side, packet.to_vec()),
            );
        }
        true
    }
}
