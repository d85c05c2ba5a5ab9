//! How much disk a store has.

#[derive(Debug, Clone, Copy)]
pub struct Disk {
    /// Bytes free on the store's volume.
    pub free: u64,
    /// Bytes that the store takes up.
    pub store: u64,
    /// The part of that which is redb's file.
    pub database: u64,
    /// Bytes left under a limit that the volume does not show, once the node has met one.
    pub under_quota: Option<u64>,
}

impl Disk {
    /// Bytes that can still be written.
    pub fn available(self) -> u64 {
        self.free.min(self.under_quota.unwrap_or(u64::MAX))
    }
}
