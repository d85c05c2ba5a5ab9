//! The settings under `[http]` and `[tokens]`.

use std::{net::SocketAddr, path::PathBuf};

use onceq_api::TopicFilter;

use super::access::{Right, Secret};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    /// The files of the certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub allow_remote_without_token: bool,
    pub hosts: Vec<String>,
    pub origins: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TokenConfig {
    pub secret: Secret,
    /// It works too, while clients are given the new one.
    pub old_secret: Option<Secret>,
    pub allow: Vec<Right>,
    pub queues: Vec<String>,
    pub topics: Vec<TopicFilter>,
}
