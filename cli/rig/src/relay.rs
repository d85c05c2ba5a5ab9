//! A UDP relay on loopback that stands in for a bad link.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use crate::{Faults, Wire};

/// What IPv4 and UDP add to a packet on a real link.
const HEADER_BYTES: usize = 28;

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub packets: u64,
    pub dropped: u64,
    /// Those of them that were larger than the link's MTU, as a node's probes for a larger one are.
    pub oversized: u64,
    /// All that the dialler sent, dropped or not, with headers.
    pub bytes_out: u64,
    /// The same for the target.
    pub bytes_back: u64,
}

impl Traffic {
    pub fn bytes(self) -> u64 {
        self.bytes_out + self.bytes_back
    }
}

#[derive(Default)]
struct Orders {
    faults: Faults,
    traffic: Traffic,
    rebind: bool,
    /// Whoever last sent to the relay, and those of them whose packets it no longer carries.
    dialler: Option<SocketAddr>,
    dead_flows: Vec<SocketAddr>,
    /// It carries nothing once the traffic has reached so many bytes.
    cut_at: Option<u64>,
    target: Option<SocketAddr>,
}

impl Orders {
    fn is_cut(&self) -> bool {
        self.cut_at.is_some_and(|bytes| self.traffic.bytes() >= bytes)
    }
}

/// Carries packets between whoever last sent to it and its target, until it is dropped.
pub struct Relay {
    address: SocketAddr,
    orders: Arc<Mutex<Orders>>,
}

impl Relay {
    pub fn new(target: SocketAddr) -> io::Result<Self> {
        let orders = Arc::new(Mutex::new(Orders { target: Some(target), ..Orders::default() }));
        let carrier = Carrier { sockets: [open()?, open()?], wire: Wire::default() };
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

    /// Carries so many more bytes, in both directions together, and then none.
    pub fn cut_after(&self, bytes: u64) {
        let mut orders = lock(&self.orders);
        orders.cut_at = Some(orders.traffic.bytes() + bytes);
    }

    /// Whether those are used up.
    pub fn is_cut(&self) -> bool {
        lock(&self.orders).is_cut()
    }

    /// Drops all that comes from the dialler's present port, as a NAT with a bad entry does.
    pub fn kill_flow(&self) {
        let mut orders = lock(&self.orders);
        let dialler = orders.dialler.take();
        orders.dead_flows.extend(dialler);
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
    wire: Wire,
}

impl Carrier {
    fn run(mut self, orders: &Mutex<Orders>) -> io::Result<()> {
        let mut buffer = vec![0; 65_536];
        loop {
            self.wire.wait(&self.sockets);
            let mut orders = lock(orders);
            let Some(target) = orders.target else { return Ok(()) };
            if std::mem::take(&mut orders.rebind) {
                self.sockets[1 - FRONT] = open()?;
            }
            for side in 0..2 {
                for _ in 0..64 {
                    let Ok((length, from)) = self.sockets[side].recv_from(&mut buffer) else { break };
                    let (size, is_dead) = (length + HEADER_BYTES, orders.dead_flows.contains(&from));
                    if side == FRONT {
                        orders.dialler = if is_dead { orders.dialler } else { Some(from) };
                        orders.traffic.bytes_out += size as u64;
                    } else {
                        orders.traffic.bytes_back += size as u64;
                    }
                    let passes = !is_dead
                        && !orders.is_cut()
                        && self.wire.admit(1 - side, &buffer[..length], size, orders.faults);
                    orders.traffic.packets += 1;
                    orders.traffic.oversized += u64::from(orders.faults.is_oversized(size));
                    orders.traffic.dropped += u64::from(!passes);
                }
            }
            let dialler = orders.dialler;
            drop(orders);
            while let Some((side, packet)) = self.wire.take() {
                if let Some(to) = if side == FRONT { dialler } else { Some(target) } {
                    // A packet that cannot be sent is one more that the link has lost.
                    drop(self.sockets[side].send_to(&packet, to));
                }
            }
        }
    }
}
