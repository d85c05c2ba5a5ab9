//! The fixed limits of the API. The limit on one message's size is a setting of each node.

use std::time::Duration;

/// Messages in one batch or receive, and leases in one ack.
pub const BATCH_MESSAGES: usize = 10_000;
/// Bytes of JSON in one request, and bytes of messages in one receive.
pub const BATCH_BYTES: usize = 32 << 20;
/// Bytes in a key, in the name of a group, or in a producer's checkpoint.
pub const KEY_BYTES: usize = 256;
/// Bytes in all of a message's header names and values, with its content type and encoding.
pub const HEADER_BYTES: usize = 16 << 10;
/// Bytes that are kept of why an attempt failed. The rest is cut off.
pub const ERROR_BYTES: usize = 1024;
/// The longest `wait`, and the longest `timeout` of a call.
pub const WAIT: Duration = Duration::from_secs(24 * 3600);
/// The longest lease.
pub const LEASE: Duration = Duration::from_secs(24 * 3600);
/// The longest delay or ttl.
pub const DELAY: Duration = Duration::from_secs(3650 * 24 * 3600);
/// The highest priority of an outbox. The lowest is 0.
pub const PRIORITY: u8 = 9;
/// The priority of an outbox that has not been given one.
pub const DEFAULT_PRIORITY: u8 = 5;
/// Links in a route.
pub const ROUTE_HOPS: usize = 8;
/// Links that one message crosses in all, however often it is published again.
pub const MESSAGE_HOPS: usize = 32;
/// Bytes in a topic or a filter.
pub const TOPIC_BYTES: usize = 1024;
/// Addresses in one subscription.
pub const SUBSCRIPTION_ADDRESSES: usize = 1000;
