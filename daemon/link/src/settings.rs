//! The settings under `[link]`.

use std::time::Duration;

use onceq_peer::IpAddress;

use super::ProxySetting;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LinkConfig {
    pub listen: IpAddress,
    pub listen_tcp: Option<IpAddress>,
    pub proxy: ProxySetting,
    pub remember: Duration,
    pub idle_timeout: Duration,
    pub keep_alive: Duration,
    pub segmentation_offload: bool,
    pub compression: bool,
}
