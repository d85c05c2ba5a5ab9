//! An IP address and a port, which may name the interface that it is on.

use std::{fmt, io, net::SocketAddr};

use socket2::{Domain, Socket, Type};

/// The interface is looked up at each use, since it may come and go.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IpAddress {
    address: SocketAddr,
    interface: Option<String>,
}

impl IpAddress {
    /// Reads `192.0.2.7:7421`, `[2001:db8::7]:7421` or `[fe80::2%eth0]:7421`.
    pub fn parse(text: &str) -> Option<Self> {
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Some(address.into());
        }
        let (ip, rest) = text.split_once('%')?;
        let (interface, port) = rest.split_once("]:")?;
        let is_name = (1..16).contains(&interface.len())
            && interface.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c));
        let address = format!("{ip}]:{port}").parse().ok().filter(|_| is_name)?;
        Some(Self { address, interface: Some(interface.into()) })
    }

    pub fn without_interface(&self) -> SocketAddr {
        self.address
    }

    pub fn with_port(mut self, port: u16) -> Self {
        self.address.set_port(port);
        self
    }

    /// Fails with `AddrNotAvailable` while the interface does not exist.
    pub fn resolve(&self) -> io::Result<SocketAddr> {
        let (SocketAddr::V6(mut address), Some(interface)) = (self.address, &self.interface) else {
            return Ok(self.address);
        };
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        address.set_scope_id(rustix::net::netdevice::name_to_index(socket, interface).map_err(|_| {
            io::Error::new(io::ErrorKind::AddrNotAvailable, format!("there is no interface {interface}"))
        })?);
        Ok(address.into())
    }
}

impl From<SocketAddr> for IpAddress {
    fn from(address: SocketAddr) -> Self {
        Self { address, interface: None }
    }
}

impl fmt::Display for IpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.interface {
            Some(interface) => write!(f, "[{}%{interface}]:{}", self.address.ip(), self.address.port()),
            None => self.address.fmt(f),
        }
    }
}
