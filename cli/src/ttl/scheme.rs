//! The schemes, by what each obliges its two ends to do.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheme {
    OneWayAtLeastOnce,
    TwoWayAtLeastOnce,
    OneWayExactlyOnce,
    TwoWayExactlyOnce,
    ThreeWayExactlyOnce,
    OneWayWithNacks,
}

impl Scheme {
    pub(super) const ALL: [Self; 6] = [
        Self::OneWayAtLeastOnce,
        Self::TwoWayAtLeastOnce,
        Self::OneWayExactlyOnce,
        Self::TwoWayExactlyOnce,
        Self::ThreeWayExactlyOnce,
        Self::OneWayWithNacks,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::OneWayAtLeastOnce => "one-way at-least-once",
            Self::TwoWayAtLeastOnce => "two-way at-least-once",
            Self::OneWayExactlyOnce => "one-way exactly-once",
            Self::TwoWayExactlyOnce => "two-way exactly-once",
            Self::ThreeWayExactlyOnce => "three-way exactly-once",
            Self::OneWayWithNacks => "one-way with nacks",
        }
    }

    /// The receiver keeps the ids that it has seen until they expire, and ignores their copies.
    pub(super) fn has_barrier(self) -> bool {
        !matches!(self, Self::OneWayAtLeastOnce | Self::TwoWayAtLeastOnce)
    }

    /// The receiver answers each copy with an Ack, which stops the sender.
    pub(super) fn has_acks(self) -> bool {
        matches!(self, Self::TwoWayAtLeastOnce | Self::TwoWayExactlyOnce | Self::ThreeWayExactlyOnce)
    }

    /// The sender answers each Ack with an AckAck, and the receiver repeats the Ack until one frees the id.
    pub(super) fn has_ack_acks(self) -> bool {
        self == Self::ThreeWayExactlyOnce
    }

    /// The sender repeats a message only when the receiver asks for it.
    pub(super) fn has_nacks(self) -> bool {
        self == Self::OneWayWithNacks
    }
}
