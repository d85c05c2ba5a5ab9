//! The life of one link: Hello each way, then frames until it ends.

use std::sync::Arc;

use anyhow::{anyhow, bail, ensure};
use onceq_protocol::{Frame, Hello};
use quinn::{Connection, RecvStream, SendStream, Side};
use tokio::{sync::Semaphore, task::JoinSet, time::timeout};
use tracing::{debug, info, warn};

use super::{
    Outlet, Shared,
    roster::Member,
    tls,
    wire::{self, Reader},
};
use crate::{driver::EngineHandle, engine::LinkId};

/// Beyond one frame of the largest size, what a link may hold of messages that the engine has yet to take.
const INBOX_BYTES: u64 = 8 << 20;

/// A connection on which both sides have said Hello.
pub(super) struct Link {
    peer: Arc<Member>,
    connection: Connection,
    own: Hello,
    theirs: Hello,
    control: (SendStream, Reader),
}

pub(super) async fn accepted(shared: &Arc<Shared>, connection: Connection) {
    let key = tls::proven_key(&connection);
    let Some(peer) = key.and_then(|key| shared.roster.by_key(key)) else {
        shared.roster.report_stranger(connection.remote_address(), key);
        return connection.close(tls::DISTRUST_CODE.into(), b"");
    };
    match greet(shared, peer.clone(), connection).await {
        Ok(link) => link.run(shared.clone()).await,
        Err(error) => {
            let error = format!("it dialled in, but {error:#}");
            if peer.connections.borrow().is_empty() && peer.set_last_error(&error) {
                warn!(peer = %peer.name(), error, "cannot link");
            }
        }
    }
}

/// A dialler's handshake ends before the far end has judged its key. Only a Hello shows that it passed.
pub(super) async fn greet(
    shared: &Shared,
    peer: Arc<Member>,
    connection: Connection,
) -> anyhow::Result<Link> {
    let exchange = async {
        let Some(introduction) = shared.engine.introduction() else { bail!("the store is not open") };
        let own = Hello { takes_compressed: shared.compression, ..introduction.hello() };
        let (mut send, receive) = match connection.side() {
            Side::Client => connection.open_bi().await?,
            Side::Server => connection.accept_bi().await?,
        };
        send.set_priority(1)?;
        send.write_chunk(wire::encode(&[Frame::Hello(own)], None)).await?;
        let mut reader = Reader::new(receive, Frame::max_size(0), budget(2 * Frame::max_size(0)));
        let Some((Frame::Hello(theirs), _)) = reader.next().await? else {
            bail!("its first frame is not Hello")
        };
        ensure!(
            theirs.oldest_version <= own.version && own.oldest_version <= theirs.version,
            "no protocol version in common: {} to {} against {} to {}",
            own.oldest_version,
            own.version,
            theirs.oldest_version,
            theirs.version,
        );
        Ok(Link { peer, connection: connection.clone(), own, theirs, control: (send, reader) })
    };
    let greeted =
        timeout(3 * shared.idle_timeout, exchange).await.unwrap_or_else(|_| Err(anyhow!("no Hello came")));
    greeted.map_err(|error| anyhow!(end(&connection, &error)))
}

/// Closes a connection because of `error`, and says why it ended, which may be an earlier cause.
fn end(connection: &Connection, error: &anyhow::Error) -> String {
    match connection.close_reason() {
        Some(reason) => wire::explain(&reason),
        None => {
            let why = crate::text::printable(&format!("{error:#}")).into_owned();
            wire::close(connection, &why);
            why
        }
    }
}

fn budget(bytes: u64) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(bytes as usize))
}

impl Link {
    pub(super) async fn run(self, shared: Arc<Shared>) {
        let Self { peer, connection, own, theirs, control: (send, control) } = self;
        connection.set_receive_window(super::endpoint::CONNECTION_WINDOW.into());
        let outlet = Outlet::new(
            connection.clone(),
            send,
            peer.max_rate.clone(),
            own.takes_compressed && theirs.takes_compressed,
        );
        let Some(link) = shared.engine.link_up(peer.key.to_string(), theirs, own.boot, outlet) else {
            return wire::close(&connection, "its store does not answer");
        };
        let address = connection.remote_address();
        peer.connections.send_modify(|connections| {
            if connections.is_empty() {
                info!(peer = %peer.name(), %address, "link up");
            }
            // Two boots cannot share an address, so there is no need to ask if the old one lives.
            let is_dead =
                |(old, boot): &&(Connection, _)| *boot != theirs.boot && old.remote_address() == address;
            connections
                .iter()
                .filter(is_dead)
                .for_each(|(old, _)| wire::close(old, "the peer has restarted"));
            connections.push((connection.clone(), theirs.boot));
        });

        let error = read_all(&shared.engine, link, &connection, control, own.max_message_size).await;
        let why = end(&connection, &error);
        peer.set_last_error(&why);
        shared.engine.link_down(link);
        peer.connections.send_modify(|connections| {
            connections.retain(|(other, _)| other.stable_id() != connection.stable_id());
            if connections.is_empty() && !shared.stop.is_cancelled() {
                warn!(peer = %peer.name(), why, "link down");
            } else {
                debug!(peer = %peer.name(), why, "a link has ended");
            }
        });
    }
}

/// Reads every stream as fast as the engine takes frames, until something ends the link.
async fn read_all(
    engine: &EngineHandle,
    link: LinkId,
    connection: &Connection,
    control: Reader,
    max_message_size: u64,
) -> anyhow::Error {
    let max_frame = Frame::max_size(max_message_size);
    let inbox = budget(max_frame + INBOX_BYTES);
    let lane = |stream: RecvStream| Reader::new(stream, max_frame, inbox.clone());
    let mut readers = JoinSet::new();
    readers.spawn(forward(engine.clone(), link, control));
    loop {
        tokio::select! {
            stream = connection.accept_uni() => match stream {
                Ok(stream) => drop(readers.spawn(forward(engine.clone(), link, lane(stream)))),
                Err(error) => return error.into(),
            },
            Some(ended) = readers.join_next() => return ended.unwrap_or_else(Into::into),
        }
    }
}

async fn forward(engine: EngineHandle, link: LinkId, mut reader: Reader) -> anyhow::Error {
    loop {
        match reader.next().await {
            Ok(Some((frame, memory))) => engine.frame(link, frame, memory),
            Ok(None) => return anyhow!("the peer ended a stream"),
            Err(error) => return error,
        }
    }
}
