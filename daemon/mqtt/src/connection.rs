//! One connection, from its first byte to its last. Reading and writing go on side by side, so that neither end waits for
//! the other to read.

use std::{
    collections::{BTreeSet, VecDeque},
    net::SocketAddr,
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};

use mqtt5_protocol::{PacketType, ReasonCode};
use onceq_common::lock;
use onceq_driver::ClientSink;
use onceq_engine::clients::{ConnectionId, Dropped, FromClient, PacketId, Parting, ToClient};
use onceq_protocol::Qos;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    sync::{OwnedSemaphorePermit as Permit, Semaphore, mpsc},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use crate::{
    Fault, RECEIVE_MAXIMUM, Server, Version, fault,
    framing::{self, Break, Framing},
    handshake::{self, Admitted, CONNECT_BYTES},
    incoming::Incoming,
    outgoing::Encoder,
};

/// For TLS, and again for the CONNECT.
const CONNECT_PATIENCE: Duration = Duration::from_secs(20);
/// The same for a connection that is over the limit.
const OVERFLOW_PATIENCE: Duration = Duration::from_secs(2);
/// A client that reads nothing for this long is disconnected.
const WRITE_PATIENCE: Duration = Duration::from_secs(60);
/// For the last packet.
const PARTING_PATIENCE: Duration = Duration::from_secs(2);
/// Packets are gathered into writes of this size.
const WRITE_BYTES: usize = 64 << 10;
/// What a packet takes beside its bytes. One that is no larger is bounded by its connection alone.
const PACKET_OVERHEAD: u32 = 256;
const SMALL_PACKET: u32 = 4 << 10;
/// What one client's packets may hold of the server's memory, and as much again for its small ones.
const CLIENT_BYTES: u32 = 1 << 20;
/// What they may hold when others have taken all of the server's, with packets that arrive slowly or wait for a full session.
const RESERVE_BYTES: u32 = (16 << 10) + PACKET_OVERHEAD;
/// The answers that a client may be owed, counting one for each filter. With so many, nothing more is read from it.
const OWED_ANSWERS: usize = 4 * RECEIVE_MAXIMUM as usize;

/// What the writer is given.
enum Event {
    Engine(ToClient),
    Pong,
    Fault(Box<Fault>),
}

struct Sink(mpsc::UnboundedSender<Event>);

impl ClientSink for Sink {
    fn send(&self, packet: ToClient) {
        drop(self.0.send(Event::Engine(packet)));
    }
}

/// A client that the engine knows of, until this is dropped.
struct Client<'a> {
    server: &'a Server,
    id: ConnectionId,
    client_id: String,
    from: SocketAddr,
    events: mpsc::UnboundedSender<Event>,
    owed: Semaphore,
    /// One permit for each byte, for publishes and subscribes, and for the other packets.
    memory: [Arc<Semaphore>; 2],
    reserve: Arc<Semaphore>,
    under_way: Mutex<UnderWay>,
}

/// The client's publishes at QoS 1 and 2.
#[derive(Default)]
struct UnderWay {
    ids: BTreeSet<PacketId>,
    /// The memory of each that has had no answer. The engine answers in order.
    memory: VecDeque<[Permit; 2]>,
    parting: Parting,
}

impl Drop for Client<'_> {
    fn drop(&mut self) {
        self.tell(FromClient::Gone(lock(&self.under_way).parting));
    }
}

/// `limit` is set if the connection is over that.
pub(crate) async fn serve(server: &Server, stream: TcpStream, from: SocketAddr, limit: Option<usize>) {
    let tls = server.policy.borrow().tls.clone();
    let Some(tls) = tls else {
        let (reader, writer) = stream.into_split();
        return run(server, Framing::new(reader), writer, from, limit).await;
    };
    // On the heap, so that a connection with no TLS does not carry its size.
    Box::pin(async {
        match timeout(
            if limit.is_some() { OVERFLOW_PATIENCE } else { CONNECT_PATIENCE },
            TlsAcceptor::from(tls).accept(stream),
        )
        .await
        {
            Ok(Ok(stream)) => {
                let (reader, writer) = tokio::io::split(stream);
                run(server, Framing::new(reader), writer, from, limit).await;
            }
            Ok(Err(error)) => warn!(from = %from.ip(), %error, "an MQTT client has failed to set up TLS"),
            Err(_) => debug!(%from, "an MQTT client has not set up TLS in time"),
        }
    })
    .await;
}

async fn run(
    server: &Server,
    mut framing: Framing<impl AsyncRead + Unpin>,
    mut writer: impl AsyncWrite + Unpin,
    from: SocketAddr,
    limit: Option<usize>,
) {
    let first = async {
        let header = framing.header(CONNECT_BYTES).await?;
        framing.body(&header).await.map(|body| (header, body))
    };
    let (header, body) = match timeout(
        if limit.is_some() { OVERFLOW_PATIENCE } else { CONNECT_PATIENCE },
        first,
    )
    .await
    {
        Ok(Ok(first)) => first,
        Ok(Err(Break::Fault(_))) => {
            return note_refusal(
                server,
                from,
                None,
                &format!(
                    "its first packet is no CONNECT of up to {CONNECT_BYTES} bytes; does it use TLS or WebSockets?"
                ),
            );
        }
        _ => return,
    };
    let mut refuser = Encoder::new(handshake::version_of(&body));
    let Some(packet) = handshake::decode(&header, body) else {
        return note_refusal(server, from, None, "its first packet is no CONNECT");
    };
    let (client_id, policy) =
        (packet.as_ref().ok().map(|packet| packet.client_id.clone()), server.policy.borrow().clone());
    let admitted = packet.and_then(|packet| match limit {
        Some(most) => Err(fault(ReasonCode::ServerBusy, format!("the node has {most} MQTT connections, which is mqtt.max_connections or its limit on open files"))),
        None => handshake::admit(packet, policy, Some(from)),
    });
    let refusal = match admitted {
        Ok(admitted) => converse(server, &mut framing, &mut writer, from, admitted.into()).await.err(),
        Err(refusal) => Some(refusal),
    };
    if let Some(refusal) = refusal {
        note_refusal(server, from, client_id.as_deref(), &refusal.detail);
        refuser.refuse(&refusal);
    }
    let part = async {
        drop(writer.write_all(&refuser.bytes).await);
        drop(writer.shutdown().await);
        framing.drain().await;
    };
    drop(timeout(PARTING_PATIENCE, part).await);
}

/// The port is left out, so that the log can tell a client that tries again and again.
fn note_refusal(server: &Server, from: SocketAddr, client_id: Option<&str>, why: &str) {
    server.metrics.mqtt_refused.inc();
    let [client_id, why] =
        [client_id, Some(why)].map(|text| text.map(|text| &text[..text.floor_char_boundary(400)]));
    warn!(from = %from.ip(), client_id, why, "an MQTT client has been refused");
}

/// The error is why the engine has not taken the client.
async fn converse(
    server: &Server,
    framing: &mut Framing<impl AsyncRead + Unpin>,
    writer: &mut (impl AsyncWrite + Unpin),
    from: SocketAddr,
    mut admitted: Box<Admitted>,
) -> Result<(), Fault> {
    let ((events, mut inbox), busy) =
        (mpsc::unbounded_channel(), || fault(ReasonCode::ServerBusy, "the node's disk does not answer"));
    let client_id = admitted.connect.client_id.clone();
    let client = Client {
        id: server
            .engine
            .connect_client(admitted.connect.clone(), Box::new(Sink(events.clone())))
            .ok_or_else(busy)?,
        server,
        client_id,
        from,
        events,
        owed: Semaphore::new(OWED_ANSWERS),
        memory: [(); 2].map(|()| Semaphore::new(CLIENT_BYTES as usize).into()),
        reserve: Semaphore::new(RESERVE_BYTES as usize).into(),
        under_way: Mutex::default(),
    };
    let Admitted { connect, incoming, encoder, patience } = &mut *admitted;
    (connect.will, connect.topics, framing.patience) = (None, None, *patience);
    match timeout(CONNECT_PATIENCE, inbox.recv()).await {
        Ok(Some(Event::Engine(ToClient::Connected { has_session }))) => encoder.accept(has_session),
        Ok(Some(Event::Engine(ToClient::Close(refusal)))) => return Err((*refusal).into()),
        _ => return Err(busy()),
    }
    debug!(client_id = client.client_id, %from, "an MQTT client has connected");
    let mut writing = pin!(client.write(writer, encoder, &mut inbox));
    let ended = tokio::select! {
        biased;
        () = &mut writing => return Ok(()),
        Err(ended) = client.read(framing, incoming) => ended,
    };
    if let Break::Fault(fault) = ended {
        drop(client.events.send(Event::Fault(fault.into())));
        drop(timeout(PARTING_PATIENCE, writing).await);
    }
    Ok(())
}

impl Client<'_> {
    fn tell(&self, packet: FromClient) {
        self.server.engine.tell_of_client(self.id, packet, None, 0);
    }

    async fn read(
        &self,
        framing: &mut Framing<impl AsyncRead + Unpin>,
        incoming: &mut Incoming,
    ) -> Result<(), Break> {
        let (mut policy, mut stopped) = (self.server.policy.subscribe(), pin!(self.server.stop.cancelled()));
        policy.mark_changed();
        loop {
            if policy.has_changed().unwrap_or(false) {
                incoming.renew(policy.borrow_and_update().clone())?;
            }
            let was_waiting = framing.is_empty();
            let header = tokio::select! {
                biased;
                header = framing.header(incoming.policy.max_packet_size), if !self.server.stop.is_cancelled() => header?,
                () = &mut stopped => return Err(fault(ReasonCode::ServerShuttingDown, "the node is stopping").into()),
                Ok(()) = policy.changed() => {
                    policy.mark_changed();
                    continue;
                }
            };
            // Of the connections that wake together, the last runs first. Its publish would then miss a subscription that
            // another client had sent just before.
            if was_waiting && header.packet_type == PacketType::Publish {
                tokio::task::yield_now().await;
            }
            // An answer must get through while publishes wait for it to make room.
            let size = header.remaining_length + PACKET_OVERHEAD;
            let is_answer = header.packet_type != PacketType::Publish && size <= 2 * PACKET_OVERHEAD;
            let own = take(&self.memory[usize::from(is_answer)], size.min(CLIENT_BYTES)).await?;
            let pool =
                if size <= SMALL_PACKET { &self.server.small_memory } else { &self.server.large_memory };
            let shared = if is_answer { None } else { Some(self.take_shared(pool, size).await?) };
            let packet = framing::decode(&header, framing.body(&header).await?, incoming.version)?;
            let packet = incoming.translate(packet)?;
            let answers = match &packet {
                Some(FromClient::Publish(publish)) => (publish.flags.qos > Qos::AtMostOnce).into(),
                Some(FromClient::Subscribe(_, wishes)) => wishes.len() as u32,
                Some(FromClient::Unsubscribe(_, filters)) => filters.len() as u32,
                Some(FromClient::Ended(..) | FromClient::Complete(_) | FromClient::Gone(_)) => 0,
                _ => 1,
            };
            if answers > 0 {
                self.owed.acquire_many(answers).await.map_err(|_| Break::Closed)?.forget();
            }
            self.pass_on(packet, own, shared, incoming.version)?;
        }
    }

    async fn take_shared(&self, pool: &Arc<Semaphore>, bytes: u32) -> Result<Permit, Break> {
        tokio::select! {
            biased;
            permit = take(pool, bytes) => permit,
            permit = take(&self.reserve, bytes), if bytes <= RESERVE_BYTES => permit,
        }
    }

    fn pass_on(
        &self,
        packet: Option<FromClient>,
        own: Permit,
        shared: Option<Permit>,
        version: Version,
    ) -> Result<(), Break> {
        let bytes = shared.as_ref().map_or(0, Permit::num_permits) as u64;
        let (packet, permit) = match (packet, shared) {
            (None, _) => return self.events.send(Event::Pong).map_err(|_| Break::Closed),
            (Some(FromClient::Gone(parting)), _) => {
                lock(&self.under_way).parting = parting;
                return Err(Break::Closed);
            }
            // The engine may hold it until a subscriber has room.
            (Some(FromClient::Publish(publish)), Some(shared)) if publish.flags.qos > Qos::AtMostOnce => {
                let mut under_way = lock(&self.under_way);
                if version == Version::V5
                    && under_way.ids.insert(publish.id)
                    && under_way.ids.len() > RECEIVE_MAXIMUM.into()
                {
                    return Err(fault(
                        ReasonCode::ReceiveMaximumExceeded,
                        format!("more than {RECEIVE_MAXIMUM} publishes are under way"),
                    )
                    .into());
                }
                under_way.memory.push_back([own, shared]);
                (FromClient::Publish(publish), None)
            }
            (Some(packet), shared) => (packet, Some(shared.unwrap_or(own))),
        };
        self.server.engine.tell_of_client(self.id, packet, permit, bytes);
        Ok(())
    }

    /// Ends when the connection is to.
    async fn write(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        encoder: &mut Encoder,
        inbox: &mut mpsc::UnboundedReceiver<Event>,
    ) {
        let (mut weight, mut is_over) = (0, false);
        loop {
            while !is_over
                && encoder.bytes.len() < WRITE_BYTES
                && let Ok(event) = inbox.try_recv()
            {
                is_over = !self.encode(encoder, event, &mut weight);
            }
            if !flush(writer, &std::mem::take(&mut encoder.bytes)).await {
                return debug!(client_id = self.client_id, "an MQTT client reads no more");
            }
            if weight > 0 {
                self.tell(FromClient::Written(std::mem::take(&mut weight)));
            }
            if is_over {
                return;
            }
            let Some(event) = inbox.recv().await else { return };
            is_over = !self.encode(encoder, event, &mut weight);
        }
    }

    /// Says whether the connection goes on.
    fn encode(&self, encoder: &mut Encoder, event: Event, weight: &mut u64) -> bool {
        let answers = match &event {
            Event::Engine(ToClient::Subscribed(_, results)) => results.len(),
            Event::Engine(ToClient::Unsubscribed(_, existed)) => existed.len(),
            _ => 1,
        };
        match event {
            Event::Engine(ToClient::Publish(outgoing)) => {
                *weight += outgoing.weight();
                match encoder.publish(&outgoing) {
                    Err(outcome) if outgoing.flags.qos > Qos::AtMostOnce => {
                        warn!(
                            client_id = self.client_id,
                            why = outcome.word(),
                            "a message cannot be sent to an MQTT client, and is dropped"
                        );
                        self.tell(FromClient::Ended(outgoing.id, outcome));
                    }
                    Err(_) => self
                        .server
                        .metrics
                        .mqtt_dropped
                        .with_label_values(&[Dropped::Undeliverable.word()])
                        .inc(),
                    Ok(()) => {}
                }
                return true;
            }
            Event::Engine(ToClient::Close(refusal)) => return self.close(encoder, &(*refusal).into()),
            Event::Fault(fault) => return self.close(encoder, &fault),
            Event::Engine(ToClient::Connected { .. }) => return true,
            Event::Engine(ToClient::Accepted(id, qos, result)) => {
                let mut under_way = lock(&self.under_way);
                under_way.memory.pop_front();
                if qos == Qos::AtLeastOnce || result.is_err() {
                    under_way.ids.remove(&id);
                }
                result.as_ref().err().into_iter().for_each(|refusal| self.note_refusal(&refusal.detail));
                encoder.answer_publish(id, qos, result.map_err(|refusal| (*refusal).into()));
            }
            Event::Engine(ToClient::Complete(id)) => {
                lock(&self.under_way).ids.remove(&id);
                encoder.complete(id);
            }
            Event::Engine(ToClient::Release(id)) => encoder.release(id),
            Event::Engine(ToClient::Subscribed(id, results)) => {
                results
                    .iter()
                    .find_map(|result| result.as_ref().err())
                    .into_iter()
                    .for_each(|refusal| self.note_refusal(&refusal.detail));
                encoder.subscribed(id, &results);
            }
            Event::Engine(ToClient::Unsubscribed(id, existed)) => encoder.unsubscribed(id, &existed),
            Event::Pong => encoder.pong(),
        }
        self.owed.add_permits(answers);
        true
    }

    fn close(&self, encoder: &mut Encoder, fault: &Fault) -> bool {
        use ReasonCode::{AdministrativeAction, KeepAliveTimeout, ServerShuttingDown, SessionTakenOver};
        match fault.code {
            AdministrativeAction | KeepAliveTimeout | ServerShuttingDown | SessionTakenOver => {
                debug!(client_id = self.client_id, why = fault.detail, "an MQTT client has been disconnected")
            }
            _ => self.note_refusal(&fault.detail),
        }
        encoder.disconnect(fault);
        false
    }

    fn note_refusal(&self, why: &str) {
        note_refusal(self.server, self.from, Some(&self.client_id), why);
    }
}

async fn take(memory: &Arc<Semaphore>, bytes: u32) -> Result<Permit, Break> {
    memory.clone().acquire_many_owned(bytes).await.map_err(|_| Break::Closed)
}

/// False if the client has gone, or has stopped reading.
async fn flush(writer: &mut (impl AsyncWrite + Unpin), mut bytes: &[u8]) -> bool {
    while !bytes.is_empty() {
        let Ok(Ok(1..)) = timeout(WRITE_PATIENCE, writer.write_buf(&mut bytes)).await else { return false };
    }
    matches!(timeout(WRITE_PATIENCE, writer.flush()).await, Ok(Ok(())))
}
