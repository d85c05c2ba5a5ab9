//! An HTTP proxy, for links over WebSockets.

use std::{fmt, str::FromStr};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use onceq_common::HIDDEN;
use onceq_peer::HostPort;
use percent_encoding::percent_decode_str;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ProxySetting {
    /// As `HTTPS_PROXY` and `NO_PROXY` say.
    Environment,
    None,
    Proxy(Proxy),
}

/// It never shows its password.
#[derive(Clone, PartialEq, Eq)]
pub struct Proxy {
    pub is_tls: bool,
    pub server: HostPort,
    /// `user:password`, as it is in the URL.
    credentials: Option<String>,
}

impl Proxy {
    /// The value of `Proxy-Authorization`.
    pub fn authorization(&self) -> Option<String> {
        let credentials = self.credentials.as_ref()?;
        let mut decoded: Vec<u8> = percent_decode_str(credentials).collect();
        decoded.extend((!credentials.contains(':')).then_some(b':'));
        Some(format!("Basic {}", STANDARD.encode(decoded)))
    }
}

impl FromStr for Proxy {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let (credentials, server) =
            rest.rsplit_once('@').map_or((None, rest), |(given, server)| (Some(given.to_owned()), server));
        ensure!(
            credentials.as_deref() != Some(HIDDEN),
            "this is what `onceq config show` prints in place of a password"
        );
        let is_tls = scheme.eq_ignore_ascii_case("https");
        let server = HostPort::parse(server.trim_end_matches('/'), if is_tls { 443 } else { 80 })
            .filter(|_| is_tls || scheme.eq_ignore_ascii_case("http"))
            .context("it is not an HTTP proxy, such as http://user:password@proxy.example.com:3128")?;
        Ok(Self { is_tls, server, credentials })
    }
}

impl FromStr for ProxySetting {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        Ok(if text.eq_ignore_ascii_case("none") { Self::None } else { Self::Proxy(text.parse()?) })
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_tls { "https://" } else { "http://" })?;
        if self.credentials.is_some() {
            write!(f, "{}@", HIDDEN)?;
        }
        self.server.fmt(f)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
