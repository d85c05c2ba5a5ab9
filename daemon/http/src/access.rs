//! Who may use the HTTP API, and from where. All of it can be reloaded while the node runs.

use std::{net::IpAddr, path::PathBuf, sync::Arc};

use anyhow::bail;
use onceq_access::Tokens;

use super::HttpConfig;

pub struct Access {
    pub(crate) tokens: Arc<Tokens>,
    allows_remote: bool,
    hosts: Vec<String>,
    origins: Vec<String>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
}

impl Access {
    /// Reads the certificates that the settings name, and refuses an API that would be open to the network by accident.
    pub fn load(http: &HttpConfig, tokens: Arc<Tokens>) -> anyhow::Result<Self> {
        if tokens.without_tokens().is_some()
            && !http.listen.ip().to_canonical().is_loopback()
            && !http.allow_remote_without_token
        {
            bail!(
                "http.listen is {}, which is not loopback, and anyone who can reach it could read and purge every queue; \
                 add a token under [tokens], or set http.allow_remote_without_token = true",
                http.listen
            );
        }

        let tls = |(cert, key): &(PathBuf, PathBuf)| onceq_tls::server("http", cert, key, &[b"http/1.1"]);
        Ok(Self {
            tokens,
            allows_remote: http.allow_remote_without_token,
            hosts: http.hosts.clone(),
            origins: http.origins.clone(),
            tls: http.tls.as_ref().map(tls).transpose()?,
        })
    }

    /// Whether this is a host that a web page's own DNS cannot point at this node.
    pub fn is_own_host(&self, host: &str) -> bool {
        let host = host.to_ascii_lowercase();
        let is_safe = match host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
            Ok(ip) => self.allows_remote || ip.to_canonical().is_loopback(),
            // A name with no dot is a container's or a neighbour's.
            Err(_) => host == "localhost" || (self.allows_remote && !host.contains('.')),
        };
        is_safe || self.hosts.contains(&host)
    }

    /// Whether `http.origins` has this one, with its scheme or without.
    pub fn is_own_origin(&self, origin: &str) -> bool {
        let Some((_, host)) = origin.split_once("://") else { return false };
        self.origins.iter().any(|own| own.eq_ignore_ascii_case(origin) || own.eq_ignore_ascii_case(host))
    }
}
