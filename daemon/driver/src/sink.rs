//! Where the driver puts the frames of one link, and the packets for one client.

use onceq_api::Address;
use onceq_engine::clients::ToClient;
use onceq_protocol::Frame;

/// The sending half of a link. It is called on the engine's thread, so nothing here may wait.
pub trait FrameSink: Send {
    /// It may drop the frame, which the protocol allows.
    fn send(&mut self, frame: Frame);

    /// For the frames of the outbox for this queue, from now on.
    fn set_priority(&mut self, queue: &Address, priority: u8);

    /// Nothing has come on this link for too long.
    fn note_unanswered(&self);

    fn close(self: Box<Self>, why: &str);
}

/// Where the driver puts what is for one MQTT client. Nothing here may wait either.
pub trait ClientSink: Send {
    fn send(&self, packet: ToClient);
}
