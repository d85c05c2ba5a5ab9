//! The life of one link: Hello each way, then frames until it ends.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, anyhow, bail, ensure};
use onceq_api::Transport;
use onceq_driver::EngineHandle;
use onceq_engine::LinkId;
use onceq_peer::DialAddress;
use onceq_protocol::{Frame, Hello};
use quinn::{SendStream, Side};
use tokio::{
    sync::oneshot,
    task::JoinSet,
    time::{MissedTickBehavior, interval_at, sleep, timeout},
};
use tracing::{debug, info, warn};

use super::{
    congestion::CONNECTION_WINDOW,
    connection::{Carrier, Connection},
    outlet::Outlet,
    outlet::Pinger,
    recall,
    roster::{LiveLink, Member, Origin},
    shared::Shared,
    tls,
    watchdog::{Verdict, Watchdog},
    wire::{Budget, Encoder, Offers, PeerPartials, Reader},
};

/// Beyond one frame of the largest size, what a link may hold of messages that the engine has yet to take.
const INBOX_BYTES: u64 = 8 << 20;
/// Anyone can forge a probe, so they cause at most one ping in this time.
const PING_EVERY: Duration = Duration::from_millis(500);

struct Session {
    shared: Arc<Shared>,
    peer: Arc<Member>,
    connection: Connection,
    dialled: Option<DialAddress>,
}

/// What the exchange of Hellos leaves.
struct Greeting {
    own: Hello,
    theirs: Hello,
    offers: Offers,
    control: (SendStream, Encoder),
    reader: Reader,
}

pub(super) async fn accepted(shared: &Arc<Shared>, connection: Connection) {
    let key = tls::proven_key(&connection.quic);
    let Some(peer) = key.and_then(|key| shared.roster.by_key(key)) else {
        shared.roster.report_stranger(connection.quic.remote_address(), key);
        return connection.quic.close(tls::DISTRUST_CODE.into(), b"");
    };
    let session = Session { shared: shared.clone(), peer: peer.clone(), connection, dialled: None };
    if let Err(error) = session.start().await {
        let error = format!("it dialled in, but {error:#}");
        if peer.links.borrow().is_empty() && peer.set_last_error(&error) {
            warn!(peer = %peer.name(), error, "cannot link");
        }
    }
}

/// Returns once the link is up.
pub(super) async fn dialled(
    shared: &Arc<Shared>,
    peer: &Arc<Member>,
    connection: Connection,
    address: &DialAddress,
) -> Result<()> {
    Session { shared: shared.clone(), peer: peer.clone(), connection, dialled: Some(address.clone()) }
        .start()
        .await
}

impl Session {
    /// The link has a task of its own. The far end may count on it already, so nothing may cancel that.
    async fn start(self) -> Result<()> {
        let (report, is_up) = oneshot::channel();
        tokio::spawn(async move {
            let greeted = timeout(self.shared.quic.link.idle_timeout, self.greet()).await;
            match greeted.unwrap_or_else(|_| Err(anyhow!("no Hello came"))) {
                Ok(greeting) => self.run(greeting, report).await,
                Err(error) => drop(report.send(Err(anyhow!(self.connection.end(&error))))),
            }
        });
        is_up.await?
    }

    fn partials(&self) -> PeerPartials {
        PeerPartials { all: self.shared.partials.clone(), peer: self.peer.key }
    }

    /// A dialler's handshake ends before the far end has judged its key. Only a Hello shows that it passed.
    async fn greet(&self) -> Result<Greeting> {
        let (quic, format) = (&self.connection.quic, tls::format(&self.connection.quic));
        let Some(introduction) = self.shared.engine.introduction() else { bail!("the store is not open") };
        let own = Hello { takes_compressed: self.shared.quic.link.compression, ..introduction.hello() };
        let (mut send, receive) = match quic.side() {
            Side::Client => quic.open_bi().await?,
            Side::Server => quic.accept_bi().await?,
        };
        let mut encoder = Encoder::new(format, false, Arc::default());
        encoder.put_frame(&Frame::Hello(own));
        encoder.put_offers(&self.partials());
        send.write_all_chunks(&mut encoder.take()).await?;
        let budget = Budget::new(Frame::max_size(0), Frame::max_size(0));
        let mut reader = Reader::new(receive, format, budget, self.partials());
        let (Frame::Hello(theirs), _) = reader.next().await? else { bail!("its first frame is not Hello") };
        ensure!(
            theirs.oldest_version <= own.version && own.oldest_version <= theirs.version,
            "no protocol version in common: {} to {} against {} to {}",
            own.oldest_version,
            own.version,
            theirs.oldest_version,
            theirs.version,
        );
        Ok(Greeting { own, theirs, offers: reader.offers().await?, control: (send, encoder), reader })
    }

    async fn run(self, greeting: Greeting, report: oneshot::Sender<Result<()>>) {
        let Self { shared, peer, connection, .. } = &self;
        let Greeting { own, theirs, offers, control, reader } = greeting;
        connection.quic.set_receive_window(CONNECTION_WINDOW.into());
        let compresses = own.takes_compressed && theirs.takes_compressed;
        let outlet = Outlet::new(connection.clone(), control, peer.max_rate.clone(), compresses, offers);
        let pinger = outlet.pinger();
        let Some(link) = shared.engine.link_up(peer.key.to_string(), theirs, own.boot, Box::new(outlet))
        else {
            return drop(report.send(Err(anyhow!(connection.end(&anyhow!("its store does not answer"))))));
        };
        self.enter(&theirs);
        drop(report.send(Ok(())));

        let error = tokio::select! {
            error = self.read_all(link, reader, own.max_message_size) => error,
            error = self.watch(&pinger) => error,
            never = self.heed_probes(&pinger) => match never {},
            never = connection.congestion.keep_waking(&connection.quic) => match never {},
        };
        let why = connection.end(&error);
        shared.engine.link_down(link);
        self.leave(&why);
        if self.dialled.is_none() {
            let (own, peer) = (shared.clone(), peer.clone());
            shared.spawn(async move { recall::recall(&own.ports, &peer).await });
        }
    }

    /// Adds the link to its peer's, and closes any that it replaces.
    fn enter(&self, theirs: &Hello) {
        let Self { peer, connection, dialled, .. } = self;
        let (address, transport) = (connection.quic.remote_address(), connection.carrier.transport());
        self.note_origin();
        peer.links.send_modify(|links| {
            match links.last().map(|old| old.connection.carrier.transport()) {
                None => info!(peer = %peer.name(), %address, %transport, "link up"),
                Some(old) if old != transport => {
                    info!(peer = %peer.name(), %address, %transport, "link moved")
                }
                Some(_) => {}
            }
            for old in &*links {
                // Two boots cannot share an address, so there is no need to ask if the old one lives.
                let is_same_port =
                    transport == Transport::Udp && old.connection.quic.remote_address() == address;
                if old.boot != theirs.boot && is_same_port {
                    old.connection.close("the peer has restarted");
                } else if old.boot == theirs.boot && old.dialled.is_some() && dialled.is_some() {
                    old.connection.close("replaced by a newer link");
                }
            }
            let (connection, dialled) = (connection.clone(), dialled.clone());
            links.push(LiveLink { connection, boot: theirs.boot, dialled, doubt: None });
        });
        peer.clear_last_error();
    }

    fn leave(&self, why: &str) {
        self.peer.links.send_modify(|links| {
            links.retain(|link| !link.connection.is(&self.connection));
            if links.is_empty() && !self.shared.stop.is_cancelled() {
                // A failed dial in the meantime says more than the silence does.
                let why = self.peer.last_error().unwrap_or_else(|| why.into());
                self.peer.set_last_error(&why);
                warn!(peer = %self.peer.name(), why, "link down");
            } else {
                debug!(peer = %self.peer.name(), why, "a link has ended");
            }
        });
    }

    /// Remembers where a peer that has dialled in is. A NAT can change that at any time.
    fn note_origin(&self) {
        let quic = &self.connection.quic;
        let origin = matches!(self.connection.carrier, Carrier::Udp(_))
            .then(|| Origin { remote: quic.remote_address(), local: quic.local_ip() });
        if self.dialled.is_none() && self.peer.set_origin(origin) {
            self.shared.roster.origins_changed.notify_one();
        }
    }

    /// Reads every stream as fast as the engine takes frames, until something ends the link.
    async fn read_all(&self, link: LinkId, control: Reader, max_message_size: u64) -> anyhow::Error {
        let (engine, quic) = (&self.shared.engine, &self.connection.quic);
        let (inbox, format) =
            (Budget::new(Frame::max_size(max_message_size), INBOX_BYTES), tls::format(quic));
        let lane = |stream| Reader::new(stream, format, inbox.for_another_stream(), self.partials());
        let mut readers = JoinSet::new();
        readers.spawn(forward(engine.clone(), link, control));
        loop {
            tokio::select! {
                stream = quic.accept_uni() => match stream {
                    Ok(stream) => drop(readers.spawn(forward(engine.clone(), link, lane(stream)))),
                    Err(error) => return error.into(),
                },
                Some(ended) = readers.join_next() => return ended.unwrap_or_else(Into::into),
            }
        }
    }

    /// Returns when the link is dead.
    async fn watch(&self, pinger: &Pinger) -> anyhow::Error {
        let (Connection { quic, congestion, is_unanswered, .. }, idle_timeout) =
            (&self.connection, self.shared.quic.link.idle_timeout);
        let (mut watchdog, mut doubted) = (Watchdog::new(idle_timeout, quic.stats()), None);
        // All links tick together, so that an idle hub wakes once for them all.
        let mut ticks = interval_at(self.shared.started, Watchdog::tick_length(idle_timeout));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut address = quic.remote_address();
        ticks.tick().await;
        loop {
            ticks.tick().await;
            if std::mem::replace(&mut address, quic.remote_address()) != address {
                self.note_origin();
            }
            let verdict = watchdog.tick(quic.stats(), congestion.take_largest_acked());
            let doubt = match verdict {
                Verdict::Dead(why) => return anyhow!(why),
                Verdict::Doubt(why) => Some(why),
                Verdict::Ping | Verdict::Sound => None,
            };
            if is_unanswered.swap(false, Relaxed) && doubt.is_none() && !congestion.is_backed_up() {
                return anyhow!("packets get through but no answers come, so the link is made anew");
            }
            if verdict == Verdict::Ping {
                pinger.ping();
            }
            if std::mem::replace(&mut doubted, doubt) != doubt {
                self.peer.set_doubt(&self.connection, doubt);
            }
        }
    }

    /// A node that probes this one has lost the link, if it is the node that was dialled.
    async fn heed_probes(&self, pinger: &Pinger) -> std::convert::Infallible {
        let is_dialled = self.dialled.is_some() && matches!(self.connection.carrier, Carrier::Udp(_));
        let address = is_dialled.then(|| self.connection.quic.remote_address());
        let mut signs = self.shared.ports.probes.listen(address.as_slice());
        loop {
            signs.next_probe().await;
            pinger.ping();
            sleep(PING_EVERY).await;
        }
    }
}

async fn forward(engine: EngineHandle, link: LinkId, mut reader: Reader) -> anyhow::Error {
    loop {
        match reader.next().await {
            Ok((frame, memory)) => engine.frame(link, frame, memory),
            Err(error) => return error,
        }
    }
}
