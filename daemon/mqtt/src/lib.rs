//! The MQTT front, for versions 3.1.1 and 5. It reads and writes packets, and checks who may do what. The engine keeps
//! the sessions.

mod connection;
mod content;
mod framing;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod handshake;
mod incoming;
mod outgoing;
mod server;
mod settings;

use mqtt5_protocol::ReasonCode;
use onceq_engine::clients::{Reason, Refusal};
pub use server::{Server, bind};
pub use settings::{MqttConfig, Policy};

/// The publishes at QoS 1 and 2 that a client may have under way.
const RECEIVE_MAXIMUM: u16 = 1024;
/// In each direction. Each holds a topic in memory.
const TOPIC_ALIASES: u16 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Version {
    V3 = 4,
    V5 = 5,
}

/// Why this side closes a connection.
#[derive(Debug, Clone)]
struct Fault {
    code: ReasonCode,
    detail: String,
}

fn fault(code: ReasonCode, detail: impl Into<String>) -> Fault {
    Fault { code, detail: detail.into() }
}

impl From<Refusal> for Fault {
    fn from(Refusal { reason, detail }: Refusal) -> Self {
        let code = match reason {
            Reason::NotAuthorized => ReasonCode::NotAuthorized,
            Reason::Denied => ReasonCode::UnspecifiedError,
            Reason::InvalidTopic => ReasonCode::TopicNameInvalid,
            Reason::InvalidFilter => ReasonCode::TopicFilterInvalid,
            Reason::QuotaExceeded => ReasonCode::QuotaExceeded,
            Reason::TakenOver => ReasonCode::SessionTakenOver,
            Reason::Deleted => ReasonCode::AdministrativeAction,
            Reason::Unavailable => ReasonCode::ServerBusy,
            Reason::Other => ReasonCode::ImplementationSpecificError,
        };
        Self { code, detail }
    }
}
