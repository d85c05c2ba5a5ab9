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
        let carrier = Carrier { sockets: [open()?, open()?], dialler: None, wire: Wire::default() };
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
                    if side == FRONT {
                        self.dialler = Some(from);
                        orders.traffic.bytes_out += (length + HEADER_BYTES) as u64;
                    }
                    orders.traffic.packets += 1;
                    orders.traffic.dropped += u64::from(!self.wire.admit(
                        1 - side,
                        &buffer[..length],
                        length + HEADER_BYTES,
                        orders.faults,
                    ));
                }
            }
            drop(orders);
            while let Some((side, packet)) = self.wire.take() {
                if let Some(to) = if side == FRONT { self.dialler } else { Some(target) } {
                    // A packet that cannot be sent is one more that the link has lost.
                    drop(self.sockets[side].send_to(&packet, to));
                }
            }
        }
    }
}
