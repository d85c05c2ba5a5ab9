//! Who may use the HTTP API, and for what. All of it can be reloaded while the node runs.

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use onceq_api::{Code, Name, Problem, Topic, TopicFilter};
use onceq_common::{HIDDEN, lock, pattern::covers};
use ring::digest::{SHA256, digest};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use subtle::ConstantTimeEq;
use tracing::warn;

use super::{HttpConfig, TokenConfig};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Send,
    Receive,
    Read,
    /// Includes the others.
    Admin,
}

impl Right {
    pub const WORDS: [(&str, Self); 4] =
        [("send", Self::Send), ("receive", Self::Receive), ("read", Self::Read), ("admin", Self::Admin)];
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::WORDS[*self as usize].0)
    }
}

/// A token's secret. Its text is not kept here, so it cannot be logged or shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Secret {
    Given(Digest),
    File(PathBuf),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Digest {
    bytes: Vec<u8>,
    is_short: bool,
}

/// Anyone can read these in the manual or the example file.
const PLACEHOLDERS: &[&str] = &[
    "choose a long random text",
    "the one before, of some length",
    "SECRET",
    "$SECRET",
    "$(openssl rand -hex 32)",
];
/// A secret with fewer characters can be guessed.
const SHORT_SECRET: usize = 16;
const OLD_SECRET_WARNINGS: Duration = Duration::from_secs(60);
const HOW_TO_MAKE_ONE: &str = "`openssl rand -base64 32` makes a good one";

impl Digest {
    fn of(text: &str) -> anyhow::Result<Self> {
        ensure!(text != HIDDEN, "this is what `onceq config show` prints in place of a secret");
        ensure!(
            !text.is_empty() && !text.contains(char::is_control),
            "a secret is one line that is not empty"
        );
        ensure!(
            !PLACEHOLDERS.contains(&text) && !text.chars().all(|c| ".…".contains(c)),
            "this is the manual's placeholder, and no secret; {HOW_TO_MAKE_ONE}"
        );
        let bytes = digest(&SHA256, text.as_bytes()).as_ref().to_vec();
        Ok(Self { bytes, is_short: text.chars().count() < SHORT_SECRET })
    }
}

impl Secret {
    pub fn from_text(text: &str) -> anyhow::Result<Self> {
        Digest::of(text).map(Self::Given)
    }

    fn digest(&self) -> anyhow::Result<Digest> {
        match self {
            Self::Given(digest) => Ok(digest.clone()),
            Self::File(path) => {
                let read = || Digest::of(onceq_common::text::decode(&std::fs::read(path)?).trim());
                read().with_context(|| path.display().to_string())
            }
        }
    }
}

/// What one caller may do.
pub struct Grant {
    /// None if the node has no tokens.
    token: Option<Name>,
    rights: Vec<Right>,
    /// None for every queue.
    queues: Option<Vec<String>>,
    /// None for every topic.
    topics: Option<Vec<TopicFilter>>,
    /// Set if it comes from an old secret: when its use was last warned of.
    old_secret: Option<Mutex<Option<Instant>>>,
}

impl Grant {
    pub fn nothing() -> Self {
        Self {
            token: None,
            rights: Vec::new(),
            queues: Some(Vec::new()),
            topics: Some(Vec::new()),
            old_secret: None,
        }
    }

    pub fn token(&self) -> Option<&Name> {
        self.token.as_ref()
    }

    /// Tells the operator who has yet to be given a token's new secret.
    pub fn note_use(&self, from: Option<SocketAddr>) {
        let Some(mut warned) = self.old_secret.as_ref().map(lock) else { return };
        if warned.is_none_or(|warned| warned.elapsed() >= OLD_SECRET_WARNINGS) {
            *warned = Some(Instant::now());
            let (token, from) = (self.token().map(Name::as_str), from.map(tracing::field::display));
            warn!(token, from, "a token has been used by its old secret");
        }
    }

    pub fn has(&self, right: Right) -> bool {
        self.rights.contains(&right) || self.rights.contains(&Right::Admin)
    }

    /// `address` has no node if the queue is on this one, which is called `own`.
    pub fn covers(&self, address: &str, own: Option<&Name>) -> bool {
        let Some(patterns) = &self.queues else { return true };
        // `*@*` is for the peers' queues, so the own name counts only where it is spelt out.
        let is_spelt_out = |pattern: &str, own| {
            pattern.ends_with(&format!("@{own}")) && covers(pattern, &format!("{address}@{own}"))
        };
        let own = own.filter(|_| !address.contains('@'));
        patterns
            .iter()
            .any(|pattern| covers(pattern, address) || own.is_some_and(|own| is_spelt_out(pattern, own)))
    }

    pub fn covers_all(&self) -> bool {
        self.queues.is_none()
    }

    pub fn covers_topic(&self, topic: &Topic) -> bool {
        self.topics.as_ref().is_none_or(|filters| filters.iter().any(|filter| filter.matches(topic)))
    }

    pub fn has_topics(&self) -> bool {
        self.topics.as_ref().is_none_or(|filters| !filters.is_empty())
    }

    pub fn refusal(&self, lack: impl fmt::Display) -> Problem {
        let token = self.token.as_ref().map_or("", Name::as_str);
        Problem::new(
            Code::Forbidden,
            format!("the token `{token}` {lack}; see [tokens.{token}] in the node's configuration"),
        )
    }
}

pub struct Access {
    tokens: Vec<(Vec<u8>, Arc<Grant>)>,
    everything: Arc<Grant>,
    allows_remote: bool,
    hosts: Vec<String>,
    origins: Vec<String>,
    /// What is allowed but unwise, for the operator.
    pub warnings: Vec<String>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

impl Access {
    /// Reads the secrets and certificates that the settings name, and refuses an API that would be open
    /// to the network by accident.
    pub fn load(http: &HttpConfig, configured: &BTreeMap<Name, TokenConfig>) -> anyhow::Result<Self> {
        if configured.is_empty()
            && !http.listen.ip().to_canonical().is_loopback()
            && !http.allow_remote_without_token
        {
            bail!(
                "http.listen is {}, which is not loopback, and anyone who can reach it could read and purge every queue; \
                 add a token under [tokens], or set http.allow_remote_without_token = true",
                http.listen
            );
        }
        let mut tokens: Vec<(Vec<u8>, Arc<Grant>)> = Vec::new();
        let mut warnings = Vec::new();
        let secrets = configured.iter().flat_map(|(name, token)| {
            let old = token.old_secret.as_ref().map(|secret| (name, token, "old_secret", secret));
            [(name, token, "secret", &token.secret)].into_iter().chain(old)
        });
        for (name, token, setting, secret) in secrets {
            let Digest { bytes: digest, is_short } =
                secret.digest().with_context(|| format!("tokens.{name}.{setting}_file"))?;
            warnings.extend(is_short.then(|| {
                format!("the {setting} of tokens.{name} is short, at under {SHORT_SECRET} characters; {HOW_TO_MAKE_ONE}")
            }));
            if let Some(twin) =
                tokens.iter().find(|(other, _)| *other == digest).and_then(|(_, twin)| twin.token.as_ref())
            {
                ensure!(twin != name, "tokens.{name}.old_secret is the same as its secret");
                bail!("tokens.{name} has the same secret as tokens.{twin}");
            }
            let is_limited = !token.queues.iter().any(|pattern| pattern == "*");
            let queues = is_limited.then(|| token.queues.clone());
            let (topics, old_secret) =
                (Some(token.topics.clone()), (setting == "old_secret").then(Mutex::default));
            tokens.push((
                digest,
                Grant { token: Some(name.clone()), rights: token.allow.clone(), queues, topics, old_secret }
                    .into(),
            ));
        }
        Ok(Self {
            tokens,
            everything: Grant {
                token: None,
                rights: vec![Right::Admin],
                queues: None,
                topics: None,
                old_secret: None,
            }
            .into(),
            allows_remote: http.allow_remote_without_token,
            hosts: http.hosts.clone(),
            origins: http.origins.clone(),
            warnings,
            tls: http.tls.as_ref().map(|(cert, key)| load_tls(cert, key)).transpose()?,
        })
    }

    /// What anyone may do, if the node has no tokens.
    pub fn without_tokens(&self) -> Option<Arc<Grant>> {
        self.tokens.is_empty().then(|| self.everything.clone())
    }

    /// Digests are compared, each in constant time and every one of them, so that neither a secret's
    /// length nor its place shows.
    pub fn authenticate(&self, secret: &[u8]) -> Option<Arc<Grant>> {
        let given = digest(&SHA256, secret);
        let mut found = None;
        for (known, grant) in &self.tokens {
            if bool::from(known.ct_eq(given.as_ref())) {
                found = Some(grant);
            }
        }
        found.cloned()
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

fn load_tls(cert: &Path, key: &Path) -> anyhow::Result<Arc<rustls::ServerConfig>> {
    let read_chain = || {
        let chain = CertificateDer::pem_file_iter(cert)?.collect::<Result<Vec<_>, _>>()?;
        ensure!(!chain.is_empty(), "it has no certificate in PEM form");
        Ok(chain)
    };
    let chain = read_chain().with_context(|| format!("http.tls_cert: {}", cert.display()))?;
    let secret = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("http.tls_key: cannot read a key in PEM form from {}", key.display()))?;
    let builder = rustls::ServerConfig::builder_with_provider(onceq_tls::provider())
        .with_safe_default_protocol_versions()?;
    let mut config = builder
        .with_no_client_auth()
        .with_single_cert(chain, secret)
        .context("http.tls_key does not go with http.tls_cert")?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config.into())
}
