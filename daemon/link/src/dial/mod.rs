//! Dialling a peer. Each of its addresses has a task, which dials while there is no sound link over that
//! address or a better one.

mod prober;
mod target;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use onceq_common::lock;
use onceq_peer::{DialAddress, DialAddresses};
use prober::{FIRST_PAUSE, PAUSE};
pub(super) use target::Target;
use tokio::time::sleep;
use tracing::{debug, warn};

use super::{
    connection::DialError,
    quic::Callee,
    roster::{LiveLink, Member},
    session,
    shared::Shared,
    tls::Purpose,
};

/// While a link over a worse address works, the pause is a twentieth of its age, within these.
const RETURN_PAUSE: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));
/// A failure after a handshake costs kilobytes. The pause after one is that share of the outage, up to this.
const LONGEST_COSTLY_PAUSE: Duration = Duration::from_secs(30);
/// A link that lasts this long was a success, and the pauses start short again.
const STABLE_AFTER: Duration = Duration::from_secs(1);
/// An address whose links end sooner than this, again and again, is left alone for ever longer.
const FLAPPING: Duration = Duration::from_secs(20);

/// How long the addresses before this one have to answer first.
pub(super) fn head_start(rank: usize, address: &DialAddress) -> Duration {
    let is_fallback = rank > 0 && matches!(address, DialAddress::WebSocket(_));
    Duration::from_millis(250) * rank.min(6) as u32 + if is_fallback { PAUSE } else { Duration::ZERO }
}

pub(super) async fn keep_dialling(shared: Arc<Shared>, peer: Arc<Member>, addresses: DialAddresses) {
    let errors = Mutex::new(vec![None; addresses.0.len()]);
    let dialler = Dialler { shared, peer, addresses: addresses.0, errors };
    join_all((0..dialler.addresses.len()).map(|rank| dialler.keep_trying(rank))).await;
}

/// Why an address is dialled.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    None,
    /// The link works, but over a worse address.
    Better,
    /// There is no link, or only one that seems dead.
    Any,
}

struct Dialler {
    shared: Arc<Shared>,
    peer: Arc<Member>,
    addresses: Vec<DialAddress>,
    /// The last of each address.
    errors: Mutex<Vec<Option<String>>>,
}

impl Dialler {
    /// A link that the peer has dialled counts as the best.
    fn rank(&self, link: &LiveLink) -> usize {
        self.addresses.iter().position(|address| Some(address) == link.dialled.as_ref()).unwrap_or(0)
    }

    fn need(&self, rank: usize, links: &[LiveLink]) -> Need {
        match links.iter().filter(|link| link.doubt.is_none()).map(|link| self.rank(link)).min() {
            None => Need::Any,
            Some(best) if rank < best => Need::Better,
            Some(_) => Need::None,
        }
    }

    async fn keep_trying(&self, rank: usize) {
        let address = &self.addresses[rank];
        let mut target = Target::new(address.clone(), &self.shared.quic.link.proxy);
        let mut links = self.peer.links.subscribe();
        let (mut last_up, mut pause, mut flaps) = (None::<Instant>, FIRST_PAUSE, 0u32);
        loop {
            let need = self.need(rank, &links.borrow_and_update());
            let mut delay = Duration::ZERO;
            if let Some(lasted) = last_up.take_if(|_| need != Need::None).map(|up| up.elapsed()) {
                pause = if lasted >= STABLE_AFTER { FIRST_PAUSE } else { (2 * pause).min(PAUSE) };
                flaps = if lasted < FLAPPING { flaps + 1 } else { 0 };
                delay = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
            }
            let is_doubted = links.borrow().iter().any(|link| link.dialled.as_ref() == Some(address));
            delay += match need {
                Need::Better => PAUSE * (1 << flaps.min(10)) / 4,
                // It has just failed, so the others go first.
                _ if is_doubted && self.addresses.len() > 1 => 3 * PAUSE,
                _ => head_start(rank, address),
            };
            let dialling = async {
                if need == Need::None {
                    lock(&self.errors)[rank] = None;
                    return std::future::pending().await;
                }
                sleep(delay).await;
                self.dial_until_linked(rank, &mut target, need).await
            };
            let has_changed = async { links.wait_for(|links| self.need(rank, links) != need).await.is_ok() };
            tokio::select! {
                () = dialling => {}
                _ = has_changed => {}
            }
            if links
                .borrow()
                .iter()
                .any(|link| link.dialled.as_ref() == Some(address) && link.doubt.is_none())
            {
                last_up.get_or_insert_with(Instant::now);
            } else if need == self.need(rank, &links.borrow()) {
                // The link has come and gone already.
                last_up = Some(Instant::now());
            }
        }
    }

    async fn dial_until_linked(&self, rank: usize, target: &mut Target, need: Need) {
        let (Shared { quic, ports, .. }, address) = (&*self.shared, &self.addresses[rank]);
        let callee = Callee::new(self.peer.key, Purpose::Link);
        let (started, mut retry) = (Instant::now(), FIRST_PAUSE);
        target.start_afresh();
        loop {
            let (tried, share) = (Instant::now(), started.elapsed() / 20);
            let pause = match need {
                Need::Better => share.clamp(RETURN_PAUSE.0, RETURN_PAUSE.1),
                _ => PAUSE * self.addresses.len().min(3) as u32,
            };
            let error = match target.connect(quic, ports, callee, pause).await {
                Ok(connection) => match session::dialled(&self.shared, &self.peer, connection, address).await
                {
                    Ok(()) => return,
                    Err(error) => error,
                },
                Err(error) => error,
            };
            self.report(rank, &error, need);
            let longest = match error.downcast_ref() {
                // The probes have their own pauses.
                Some(DialError::NoAnswer) => Duration::ZERO,
                Some(DialError::Unreachable(_)) => pause.max(3 * PAUSE),
                _ => share.min(LONGEST_COSTLY_PAUSE).max(pause),
            };
            sleep(retry.min(longest).mul_f64(0.75 + fastrand::f64() / 4.0).saturating_sub(tried.elapsed()))
                .await;
            retry = (2 * retry).min(RETURN_PAUSE.1);
        }
    }

    fn report(&self, rank: usize, error: &anyhow::Error, need: Need) {
        let (peer, address) = (self.peer.name(), &self.addresses[rank]);
        let error = match error.downcast_ref() {
            Some(DialError::Impostor(key)) => {
                format!("{address}: the node there has the key {key}, which is not peers.{peer}.key")
            }
            _ => onceq_common::text::printable(&format!("{address}: {error:#}")).into_owned(),
        };
        if need == Need::Better {
            return debug!(%peer, error, "a better address still fails");
        }
        let mut errors = lock(&self.errors);
        errors[rank] = Some(error);
        let error = errors.iter().flatten().cloned().collect::<Vec<_>>().join(". ");
        if self.peer.set_last_error(&error) {
            warn!(%peer, error, "cannot link; trying again");
        }
    }
}
