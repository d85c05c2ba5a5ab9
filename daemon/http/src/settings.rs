//! The settings under `[http]`.

use std::{net::SocketAddr, path::PathBuf};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    /// The files of the certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub allow_remote_without_token: bool,
    pub hosts: Vec<String>,
    pub origins: Vec<String>,
}
