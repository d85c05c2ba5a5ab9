//! The sending half of a link. The engine's thread hands it frames and never waits.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use onceq_api::{Address, limits};
use onceq_driver::FrameSink;
use onceq_protocol::{
    Frame,
    call::{CallFrame, CallId, SMALL_BODY},
};
use quinn::SendStream;
use tokio::{
    runtime::Handle,
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    connection::Connection,
    quic::STREAMS,
    throttle::Throttle,
    tls,
    wire::{Encoder, Format, Offers},
};

/// The most streams for outboxes. They are always read, so an outbox that is blocked holds up none of
/// its neighbours.
const LANES: usize = 64;
/// Each outbox has one to itself up to this many. Then those of one priority share.
const OWN_LANES: usize = LANES - limits::PRIORITY as usize;
/// Calls and replies with large bodies have this many streams, so that none holds up a small one.
const BULK_LANES: u16 = (STREAMS - LANES - 1) as u16;
/// The priority of Acks and of small calls, above that of any outbox.
const URGENT: u8 = limits::PRIORITY + 1;
/// The weight of unsent frames at which more are dropped, which the protocol allows. The engine's
/// own windows stay below these, so they are reached only when a peer stops reading.
const MESSAGES_WEIGHT: u64 = 64 << 20;
const CONTROL_WEIGHT: u64 = 8 << 20;
/// Small frames are written together, up to this weight.
const WRITE_WEIGHT: u64 = 64 << 10;
/// Small frames that nobody is waiting for are written at most this often. A packet for each would
/// cost both nodes more than storing its message does.
const WRITE_EVERY: Duration = Duration::from_millis(2);

#[allow(clippy::large_enum_variant, reason = "nearly all are frames, so a box would only cost time")]
enum Outgoing {
    Frame(Frame),
    Ping,
}

/// One stream.
struct Lane {
    queue: mpsc::UnboundedSender<Outgoing>,
    priority: Arc<AtomicU8>,
    /// How many outboxes have used it.
    outboxes: usize,
}

/// Has QUIC check that the far end is there, with no work for either engine.
pub(super) struct Pinger(mpsc::UnboundedSender<Outgoing>, Arc<AtomicU64>);

impl Pinger {
    pub(super) fn ping(&self) {
        // Anything else that waits will do as well.
        if self.1.compare_exchange(0, 1, Relaxed, Relaxed).is_ok() {
            drop(self.0.send(Outgoing::Ping));
        }
    }
}

pub(super) struct Outlet {
    connection: Connection,
    runtime: Handle,
    /// All but messages and calls, on a stream that goes first.
    control: mpsc::UnboundedSender<Outgoing>,
    control_weight: Arc<AtomicU64>,
    lanes: Vec<Lane>,
    lanes_weight: Arc<AtomicU64>,
    lane_of: HashMap<Address, usize>,
    /// The bulk lanes by number, and one for all other frames of calls.
    call_lanes: HashMap<Option<u16>, Lane>,
    calls_weight: Arc<AtomicU64>,
    bulk_weight: Arc<AtomicU64>,
    /// The last call with a large body on each connection, by whether that was its reply.
    bulky: HashMap<(bool, u16), CallId>,
    throttle: Arc<Throttle>,
    format: Format,
    compresses: bool,
    offers: Arc<Offers>,
}

impl FrameSink for Outlet {
    fn send(&mut self, frame: Frame) {
        let (stream, weight, limit) = match &frame {
            Frame::Messages(messages) => {
                let known = self.lane_of.get(&messages.queue).copied();
                let lane =
                    known.unwrap_or_else(|| self.choose_lane(&messages.queue, limits::DEFAULT_PRIORITY));
                (&self.lanes[lane].queue, &self.lanes_weight, MESSAGES_WEIGHT)
            }
            Frame::Call(call) => {
                let lane = self.bulk_lane(call);
                // Small calls go ahead of any backlog of messages, and large ones take turns with it.
                let (weight, priority, limit) = match lane {
                    Some(_) => (&self.bulk_weight, limits::DEFAULT_PRIORITY, MESSAGES_WEIGHT),
                    None => (&self.calls_weight, URGENT, CONTROL_WEIGHT),
                };
                if !self.call_lanes.contains_key(&lane) {
                    self.call_lanes.insert(lane, self.open_lane(weight, priority));
                }
                (&self.call_lanes[&lane].queue, weight, limit)
            }
            _ => (&self.control, &self.control_weight, CONTROL_WEIGHT),
        };
        if weight.load(Relaxed) < limit {
            weight.fetch_add(frame.weight(), Relaxed);
            // This fails only once the link has ended, and its reader reports that.
            drop(stream.send(Outgoing::Frame(frame)));
        }
    }

    /// An outbox that has to change its lane may overtake its own frames, which are then sent again.
    fn set_priority(&mut self, queue: &Address, priority: u8) {
        match self.lane_of.get(queue).map(|lane| &self.lanes[*lane]) {
            None if priority == limits::DEFAULT_PRIORITY => {}
            Some(lane) if lane.outboxes == 1 || lane.priority.load(Relaxed) == priority => {
                lane.priority.store(priority, Relaxed);
            }
            _ => _ = self.choose_lane(queue, priority),
        }
    }

    fn note_unanswered(&self) {
        self.connection.is_unanswered.store(true, Relaxed);
    }

    fn close(self: Box<Self>, why: &str) {
        self.connection.close(why);
    }
}

impl Outlet {
    pub(super) fn new(
        connection: Connection,
        (control_stream, encoder): (SendStream, Encoder),
        max_rate: Arc<AtomicU64>,
        compresses: bool,
        offers: Offers,
    ) -> Self {
        let (control, queue) = mpsc::unbounded_channel();
        let control_weight = Arc::<AtomicU64>::default();
        let writer = Writer {
            connection: connection.clone(),
            queue,
            unsent: control_weight.clone(),
            priority: AtomicU8::new(URGENT).into(),
            throttle: None,
            encoder,
        };
        tokio::spawn(writer.run(control_stream));
        Self {
            throttle: Throttle::new(connection.clone(), max_rate).into(),
            format: tls::format(&connection.quic),
            offers: offers.into(),
            compresses,
            connection,
            runtime: Handle::current(),
            control,
            control_weight,
            lanes: Vec::new(),
            lanes_weight: Arc::default(),
            lane_of: HashMap::new(),
            call_lanes: HashMap::new(),
            calls_weight: Arc::default(),
            bulk_weight: Arc::default(),
            bulky: HashMap::new(),
        }
    }

    pub(super) fn pinger(&self) -> Pinger {
        Pinger(self.control.clone(), self.control_weight.clone())
    }

    fn choose_lane(&mut self, queue: &Address, priority: u8) -> usize {
        let fit = |lane: &Lane| (lane.priority.load(Relaxed).abs_diff(priority), lane.outboxes);
        let best = (0..self.lanes.len()).min_by_key(|lane| fit(&self.lanes[*lane]));
        let has_to_share =
            |best: &usize| self.lanes.len() >= if fit(&self.lanes[*best]).0 == 0 { OWN_LANES } else { LANES };
        let lane = best.filter(has_to_share).unwrap_or_else(|| {
            self.lanes.push(self.open_lane(&self.lanes_weight, priority));
            self.lanes.len() - 1
        });
        self.lanes[lane].outboxes += 1;
        self.lane_of.insert(queue.clone(), lane);
        lane
    }

    /// A call's later frames follow its large body, or a probe would overtake that and have it sent again.
    fn bulk_lane(&mut self, frame: &CallFrame) -> Option<u16> {
        let id = frame.id();
        let key = (matches!(frame, CallFrame::Report(_)), id.connection.number);
        if frame.body().len() > SMALL_BODY {
            self.bulky.insert(key, id);
        }
        (self.bulky.get(&key) == Some(&id)).then_some(id.connection.number % BULK_LANES)
    }

    fn open_lane(&self, unsent: &Arc<AtomicU64>, priority: u8) -> Lane {
        let ((sender, queue), priority) = (mpsc::unbounded_channel(), Arc::new(AtomicU8::new(priority)));
        let writer = Writer {
            connection: self.connection.clone(),
            queue,
            unsent: unsent.clone(),
            priority: priority.clone(),
            throttle: Some(self.throttle.clone()),
            encoder: Encoder::new(self.format, self.compresses, self.offers.clone()),
        };
        self.runtime.spawn(async move {
            if let Ok(stream) = writer.connection.quic.open_uni().await {
                writer.run(stream).await;
            }
        });
        Lane { queue: sender, priority, outboxes: 0 }
    }
}

/// Writes the frames of one stream.
struct Writer {
    connection: Connection,
    queue: mpsc::UnboundedReceiver<Outgoing>,
    unsent: Arc<AtomicU64>,
    priority: Arc<AtomicU8>,
    throttle: Option<Arc<Throttle>>,
    encoder: Encoder,
}

impl Writer {
    async fn run(mut self, mut stream: SendStream) {
        let (mut next_write, mut last_priority) = (Instant::now(), None);
        while let Some(first) = self.queue.recv().await {
            let can_wait = matches!(&first, Outgoing::Frame(Frame::Messages(frame)) if frame.can_wait);
            if can_wait && self.unsent.load(Relaxed) < WRITE_WEIGHT / 4 && Instant::now() < next_write {
                sleep_until(next_write).await;
            }
            next_write = Instant::now() + WRITE_EVERY;
            let mut weight = self.encode(first);
            while let Some(next) = (weight < WRITE_WEIGHT).then(|| self.queue.try_recv().ok()).flatten() {
                weight += self.encode(next);
            }
            let (priority, mut chunks) = (self.priority.load(Relaxed), self.encoder.take());
            if last_priority.replace(priority) != Some(priority) {
                // If the stream has closed, so says the write.
                let _ = stream.set_priority(priority.into());
            }
            let written = match &self.throttle {
                Some(throttle) => throttle.write(&mut stream, chunks, priority).await,
                None => stream.write_all_chunks(&mut chunks).await,
            };
            if written.is_err() {
                return self.connection.close("a stream was stopped");
            }
            self.unsent.fetch_sub(weight, Relaxed);
        }
    }

    /// Gives its weight.
    fn encode(&mut self, outgoing: Outgoing) -> u64 {
        match outgoing {
            Outgoing::Frame(frame) => {
                self.encoder.put_frame(&frame);
                frame.weight()
            }
            Outgoing::Ping => {
                self.encoder.put_ping();
                1
            }
        }
    }
}
