//! Where a queue pushes to, and the secrets that it signs with.

use std::{fmt, str::FromStr, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use http::Uri;
use minicbor::{Decode, Encode};

/// It is in the queue's record, which every commit on the queue writes.
const URL_BYTES: usize = 2000;
/// Two are enough to change from one to the next.
const MOST_SECRETS: usize = 4;
/// Anyone can read it in the example file.
const PLACEHOLDER: &str = "whsec_bWFrZSBvbmUgb2YgeW91ciBvd24gaW5zdGVhZA";
const HOW_TO_MAKE_ONE: &str = "`echo whsec_$(openssl rand -base64 32)` makes one";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Webhook {
    pub url: String,
    /// None only if the file has lost a secret that a URL from the API relied on. Nothing is sent then.
    pub secrets: Option<Secrets>,
    pub jobs: u64,
    /// How long a request may take.
    pub patience: Duration,
}

/// The error does not quote the URL, which may have a secret in it.
pub fn check_url(text: &str) -> Result<(), String> {
    let url = text.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
    match url.as_ref().and_then(Uri::authority).filter(|authority| !authority.host().is_empty()) {
        None => Err("it must be a URL that starts with http:// or https://, or `none`".into()),
        Some(authority) if authority.as_str().contains('@') => {
            Err("a name and password in the URL are not sent; have the receiver check the signature".into())
        }
        Some(authority) if authority.as_str() != authority.host() && authority.port_u16().is_none() => {
            Err("its port is not a number up to 65535".into())
        }
        Some(_) if text.len() > URL_BYTES => Err(format!("it is longer than {URL_BYTES} bytes")),
        Some(_) => Ok(()),
    }
}

/// What may be shown of a URL to anyone: its path or query may be a secret.
pub fn origin(url: &str) -> String {
    let url = url.parse::<Uri>().unwrap_or_default();
    format!("{}://{}", url.scheme_str().unwrap_or_default(), url.authority().map_or("", |host| host.as_str()))
}

/// One or more, in the form that Standard Webhooks gives.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Secrets(#[n(0)] Vec<minicbor::bytes::ByteVec>);

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(onceq_common::HIDDEN)
    }
}

impl FromStr for Secrets {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |word: &str| {
            let bytes = STANDARD_PAD_INDIFFERENT.decode(word.strip_prefix("whsec_")?).ok()?;
            (24..=64).contains(&bytes.len()).then(|| bytes.into())
        };
        match text.split_whitespace().map(read).collect::<Option<Vec<_>>>() {
            _ if text.contains(PLACEHOLDER) => {
                Err(format!("this is the example's placeholder, and no secret; {HOW_TO_MAKE_ONE}"))
            }
            Some(secrets) if secrets.len() > MOST_SECRETS => {
                Err(format!("there may be {MOST_SECRETS} secrets at most"))
            }
            Some(secrets) if !secrets.is_empty() => Ok(Self(secrets)),
            _ => Err(format!("a secret is whsec_ and the base64 of 24 to 64 bytes; {HOW_TO_MAKE_ONE}")),
        }
    }
}

impl Secrets {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|secret| &secret[..])
    }
}
