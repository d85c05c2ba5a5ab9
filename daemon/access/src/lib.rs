//! Who may use a node, through whichever front.

mod grant;
mod secret;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use anyhow::{Context, bail, ensure};
pub use grant::{Grant, Right};
use onceq_api::{Name, TopicFilter};
use ring::digest::{SHA256, digest};
pub use secret::Secret;
use secret::{Digest, HOW_TO_MAKE_ONE, SHORT_SECRET};
use subtle::ConstantTimeEq;

/// The settings under `[tokens.NAME]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TokenConfig {
    pub secret: Secret,
    /// It works too, while clients are given the new one.
    pub old_secret: Option<Secret>,
    pub allow: Vec<Right>,
    pub queues: Vec<String>,
    pub topics: Vec<TopicFilter>,
}

pub struct Tokens {
    tokens: Vec<(Vec<u8>, Arc<Grant>)>,
    everything: Arc<Grant>,
    /// What is allowed but unwise, for the operator.
    pub warnings: Vec<String>,
}

impl Tokens {
    /// Reads the secrets that the settings name.
    pub fn load(configured: &BTreeMap<Name, TokenConfig>) -> anyhow::Result<Self> {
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
            warnings,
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
}
