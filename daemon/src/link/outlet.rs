//! The sending half of a link. The engine's thread hands it frames and never waits.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use onceq_api::Name;
use onceq_protocol::{
    Frame,
    call::{CallFrame, CallId, SMALL_BODY},
};
use quinn::{Connection, SendStream};
use tokio::{
    runtime::Handle,
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{compression::Packer, throttle::Throttle, wire};

/// Each outbox has a stream to itself up to this many; then they share. Streams are always read, so
/// an outbox that is blocked holds up none of its neighbours.
const LANES: usize = 64;
/// Calls and replies with large bodies have this many streams, so that none holds up a small one.
const BULK_LANES: u16 = 8;
/// The most one-way streams on a link. A release with no calls allows only `LANES`, and is sent no more.
pub(super) const STREAMS: usize = LANES + BULK_LANES as usize + 1;
/// The weight of unsent frames at which more are dropped, which the protocol allows. The engine's
/// own windows stay below these, so they are reached only when a peer stops reading.
const MESSAGES_WEIGHT: u64 = 64 << 20;
const CONTROL_WEIGHT: u64 = 8 << 20;
/// Small frames are written together, up to this weight.
const WRITE_WEIGHT: u64 = 64 << 10;
/// Small frames that nobody is waiting for are written at most this often. A packet for each would
/// cost both nodes more than storing its message does.
const WRITE_EVERY: Duration = Duration::from_millis(2);

pub(crate) struct Outlet {
    connection: Connection,
    runtime: Handle,
    /// All but messages and calls, on a stream that goes first.
    control: mpsc::UnboundedSender<Frame>,
    control_weight: Arc<AtomicU64>,
    lanes: Vec<mpsc::UnboundedSender<Frame>>,
    lanes_weight: Arc<AtomicU64>,
    lane_of: HashMap<Name, usize>,
    /// The bulk lanes by number, and one for all other frames of calls.
    call_lanes: HashMap<Option<u16>, mpsc::UnboundedSender<Frame>>,
    calls_weight: Arc<AtomicU64>,
    bulk_weight: Arc<AtomicU64>,
    /// The last call with a large body on each connection, by whether that was its reply.
    bulky: HashMap<(bool, u16), CallId>,
    throttle: Arc<Throttle>,
    compresses: bool,
}

impl Outlet {
    pub(super) fn new(
        connection: Connection,
        control_stream: SendStream,
        max_rate: Arc<AtomicU64>,
        compresses: bool,
    ) -> Self {
        let (control, frames) = mpsc::unbounded_channel();
        let control_weight = Arc::<AtomicU64>::default();
        let writer = Writer {
            connection: connection.clone(),
            frames,
            unsent: control_weight.clone(),
            throttle: None,
            packer: None,
        };
        tokio::spawn(writer.run(control_stream));
        Self {
            throttle: Throttle::new(connection.clone(), max_rate).into(),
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

    pub(crate) fn send(&mut self, frame: Frame) {
        let (stream, weight, limit) = match &frame {
            Frame::Messages(messages) => {
                let lane = self.lane(&messages.queue);
                (&self.lanes[lane], &self.lanes_weight, MESSAGES_WEIGHT)
            }
            Frame::Call(call) => {
                let lane = self.bulk_lane(call);
                // Small calls go ahead of any backlog of messages, and large ones take turns with it.
                let (weight, priority, limit) = match lane {
                    Some(_) => (&self.bulk_weight, 0, MESSAGES_WEIGHT),
                    None => (&self.calls_weight, 1, CONTROL_WEIGHT),
                };
                if !self.call_lanes.contains_key(&lane) {
                    self.call_lanes.insert(lane, self.open_lane(weight, priority));
                }
                (&self.call_lanes[&lane], weight, limit)
            }
            _ => (&self.control, &self.control_weight, CONTROL_WEIGHT),
        };
        if weight.load(Relaxed) < limit {
            weight.fetch_add(frame.weight(), Relaxed);
            // This fails only once the link has ended, and its reader reports that.
            drop(stream.send(frame));
        }
    }

    pub(crate) fn close(self, why: &str) {
        wire::close(&self.connection, why);
    }

    fn lane(&mut self, queue: &Name) -> usize {
        let next = self.lane_of.len() % LANES;
        let lane = *self.lane_of.entry(queue.clone()).or_insert(next);
        if lane == self.lanes.len() {
            self.lanes.push(self.open_lane(&self.lanes_weight, 0));
        }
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

    fn open_lane(&self, unsent: &Arc<AtomicU64>, priority: i32) -> mpsc::UnboundedSender<Frame> {
        let (sender, frames) = mpsc::unbounded_channel();
        let writer = Writer {
            connection: self.connection.clone(),
            frames,
            unsent: unsent.clone(),
            throttle: Some(self.throttle.clone()),
            packer: self.compresses.then(Packer::default),
        };
        self.runtime.spawn(async move {
            if let Ok(stream) = writer.connection.open_uni().await
                && stream.set_priority(priority).is_ok()
            {
                writer.run(stream).await;
            }
        });
        sender
    }
}

/// Writes the frames of one stream.
struct Writer {
    connection: Connection,
    frames: mpsc::UnboundedReceiver<Frame>,
    unsent: Arc<AtomicU64>,
    throttle: Option<Arc<Throttle>>,
    packer: Option<Packer>,
}

impl Writer {
    async fn run(mut self, mut stream: SendStream) {
        let mut next_write = Instant::now();
        while let Some(first) = self.frames.recv().await {
            let mut weight = first.weight();
            let can_wait = matches!(&first, Frame::Messages(frame) if frame.can_wait);
            if can_wait && self.unsent.load(Relaxed) < WRITE_WEIGHT / 4 && Instant::now() < next_write {
                sleep_until(next_write).await;
            }
            next_write = Instant::now() + WRITE_EVERY;
            let mut batch = vec![first];
            while let Some(frame) = (weight < WRITE_WEIGHT).then(|| self.frames.try_recv().ok()).flatten() {
                weight += frame.weight();
                batch.push(frame);
            }
            let bytes = wire::encode(&batch, self.packer.as_mut());
            drop(batch);
            let written = match &self.throttle {
                Some(throttle) => throttle.write(&mut stream, bytes).await,
                None => stream.write_chunk(bytes).await,
            };
            if written.is_err() {
                return wire::close(&self.connection, "a stream was stopped");
            }
            self.unsent.fetch_sub(weight, Relaxed);
        }
    }
}
