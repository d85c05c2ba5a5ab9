//! Two network namespaces and a bad link between them: netem where the kernel has it, else a relay
//! of IP packets. Either way TCP and UDP cross the same link.

use std::{
    fs::File,
    net::IpAddr,
    os::fd::{AsFd, AsRawFd},
    process::Command,
    sync::{Arc, LazyLock, Mutex, Weak},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use onceq_rig::{Faults, Wire};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;
use tun_tap::{Iface, Mode};

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Near,
    Far,
}

#[derive(Clone, Copy)]
pub(crate) enum Place<'a> {
    Loopback,
    Across(&'a Network),
}

impl Place<'_> {
    pub(crate) fn address(self, side: Side) -> IpAddr {
        match self {
            Self::Loopback => [127, 0, 0, 1].into(),
            Self::Across(_) => [192, 0, 2, 1 + side as u8].into(),
        }
    }

    /// Whatever this thread opens or starts from now on is on that side.
    pub(crate) fn enter(self, side: Side) -> Result<()> {
        if let Self::Across(network) = self {
            let namespace = File::open(format!("/run/netns/{}", network.names[side as usize].0))?;
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
        }
        Ok(())
    }
}

/// The same in each direction. The bottleneck queues one round trip.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) mbits: f64,
    pub(crate) round_trip_ms: u64,
    pub(crate) loss: f64,
    /// As in [`Faults`]. netem has neither in this form, so a link with them is always the relay.
    pub(crate) jitter_ms: u64,
    pub(crate) burst: u8,
}

impl Link {
    pub(crate) fn bytes_per_second(self) -> f64 {
        self.mbits * 1e6 / 8.0
    }

    /// What can arrive in a second.
    pub(crate) fn capacity(self) -> f64 {
        self.bytes_per_second() * (1.0 - self.loss)
    }

    /// Whether several at once leave the processor nearly idle.
    pub(crate) fn is_slow(self) -> bool {
        self.mbits <= 20.0
    }

    fn faults(self) -> Faults {
        let delay = Duration::from_micros(500 * self.round_trip_ms);
        let (jitter, rate) = (Duration::from_millis(self.jitter_ms), Some((self.mbits * 1e6) as u64));
        Faults { loss: self.loss, burst: self.burst.into(), delay, jitter, rate, ..Faults::default() }
    }

    /// netem drops before it limits the rate, and counts the packets that it delays as queued.
    fn netem(self) -> String {
        let packets = 1.5 * self.capacity() * self.round_trip_ms as f64 / 1000.0 / 1500.0;
        let (delay, loss) = (500 * self.round_trip_ms, 100.0 * self.loss);
        format!(
            "netem delay {delay}us loss {loss}% rate {:.0}bit limit {:.0}",
            8.0 * self.capacity(),
            packets.max(32.0)
        )
    }
}

impl std::fmt::Display for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} Mbit/s, {} ms, {:.0}%", self.mbits, self.round_trip_ms, 100.0 * self.loss)?;
        if self.burst > 1 {
            write!(f, " in bursts of {}", self.burst)?;
        }
        if self.jitter_ms > 0 {
            write!(f, ", 0 to {} ms of jitter", self.jitter_ms)?;
        }
        Ok(())
    }
}

fn run(line: &str) -> Result<String> {
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap_or_default())
        .args(words)
        .output()
        .with_context(|| line.to_owned())?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

struct Namespace(String);

impl Namespace {
    fn new() -> Result<Self> {
        let name = format!("onceq-bench-{:08x}", fastrand::u32(..));
        run(&format!("ip netns add {name}")).context("a bad link needs root")?;
        run(&format!("ip -n {name} link set lo up"))?;
        Ok(Self(name))
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        drop(run(&format!("ip netns del {}", self.0)));
    }
}

static HAS_NETEM: LazyLock<bool> = LazyLock::new(|| {
    Namespace::new().and_then(|trial| run(&format!("tc -n {} qdisc add dev lo root netem", trial.0))).is_ok()
});

/// A line for the page, to say which kind of link was measured.
pub(crate) fn method() -> &'static str {
    if *HAS_NETEM {
        "The links with no jitter were netem, and the others the benchmark's own relay.\n"
    } else {
        "The link was the benchmark's own relay; the kernel had no netem.\n"
    }
}

#[derive(Default)]
struct Orders {
    faults: Faults,
    near_bytes: u64,
}

pub(crate) struct Network {
    names: [Namespace; 2],
    relay: Option<Arc<Mutex<Orders>>>,
}

impl Network {
    /// It leaves this thread on the near side.
    pub(crate) fn new(link: Link) -> Result<Self> {
        let mut network = Self { names: [Namespace::new()?, Namespace::new()?], relay: None };
        let [near, far] = [&network.names[0].0, &network.names[1].0];
        if *HAS_NETEM && link.jitter_ms == 0 && link.burst <= 1 {
            run(&format!(
                "ip -n {near} link add wan gso_max_segs 1 type veth peer name wan gso_max_segs 1 netns {far}"
            ))?;
        } else {
            let open = |side| {
                Place::Across(&network).enter(side)?;
                anyhow::Ok(Iface::without_packet_info("wan", Mode::Tun)?)
            };
            let (devices, orders) = ([open(Side::Near)?, open(Side::Far)?], Arc::default());
            let watched = Arc::downgrade(&orders);
            std::thread::spawn(move || relay(&devices, &watched).expect("the relay has failed"));
            network.relay = Some(orders);
        }
        for side in [Side::Far, Side::Near] {
            let (name, address) = (&network.names[side as usize].0, Place::Across(&network).address(side));
            run(&format!("ip -n {name} address add {address}/24 dev wan"))?;
            run(&format!("ip -n {name} link set wan txqueuelen 10000 up"))?;
        }
        network.set(link)?;
        Place::Across(&network).enter(Side::Near)?;
        Ok(network)
    }

    pub(crate) fn set(&self, link: Link) -> Result<()> {
        match &self.relay {
            Some(orders) => orders.lock().unwrap().faults = link.faults(),
            None => {
                for Namespace(name) in &self.names {
                    run(&format!("tc -n {name} qdisc replace dev wan root {}", link.netem()))?;
                }
            }
        }
        Ok(())
    }

    /// All that the near side has sent, with IP and UDP headers, whether it arrived or not.
    pub(crate) fn bytes_sent(&self) -> Result<f64> {
        if let Some(orders) = &self.relay {
            return Ok(orders.lock().unwrap().near_bytes as f64);
        }
        let shown: Value =
            serde_json::from_str(&run(&format!("tc -n {} -s -j qdisc show dev wan", self.names[0].0))?)?;
        let [bytes, packets, drops] =
            ["bytes", "packets", "drops"].map(|name| shown[0][name].as_f64().unwrap_or(0.0));
        Ok(bytes * (packets + drops) / packets.max(1.0))
    }
}

fn relay(devices: &[Iface; 2], orders: &Weak<Mutex<Orders>>) -> Result<()> {
    let own = rustix::process::pidfd_open(rustix::process::getpid(), rustix::process::PidfdFlags::empty())?;
    // The crate gives only the number of a device's descriptor, and borrowing that would be unsafe.
    let copy = |device: &Iface| {
        rustix::process::pidfd_getfd(&own, device.as_raw_fd(), rustix::process::PidfdGetfdFlags::empty())
    };
    let descriptors = [copy(&devices[0])?, copy(&devices[1])?];
    descriptors.iter().try_for_each(|descriptor| rustix::io::ioctl_fionbio(descriptor, true))?;
    let (mut wire, mut buffer) = (Wire::default(), [0; 2048]);
    while let Some(orders) = orders.upgrade() {
        // Waking for each packet would take half a core.
        std::thread::sleep(Duration::from_micros(500));
        wire.wait(&descriptors);
        let mut orders = orders.lock().unwrap();
        for (side, device) in devices.iter().enumerate() {
            while let Ok(length) = device.recv(&mut buffer) {
                orders.near_bytes += if side == Side::Near as usize { length as u64 } else { 0 };
                wire.admit(1 - side, &buffer[..length], length, orders.faults);
            }
        }
        drop(orders);
        while let Some((side, packet)) = wire.take() {
            // A device that is down loses the packet.
            drop(devices[side].send(&packet));
        }
    }
    Ok(())
}
