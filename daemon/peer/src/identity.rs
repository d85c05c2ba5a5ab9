//! A node's Ed25519 key, and the public keys by which peers know each other.

use std::{
    fmt,
    fs::{self, File},
    io::{ErrorKind, Write},
    path::Path,
    str::FromStr,
};

use anyhow::{Context, anyhow};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT},
};
use onceq_common::files::{hand_over, make_private_folder};
use ring::{
    hmac,
    signature::{Ed25519KeyPair, KeyPair},
};

/// The DER that precedes the 32 bytes of an Ed25519 key (RFC 8410), public and private.
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// Starts the key file, so that nobody takes its content for a public key.
const SECRET_LABEL: &str = "onceq-secret-key:";

/// Written as 44 characters of base64.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    pub fn spki(self) -> Vec<u8> {
        [SPKI_PREFIX, &self.0].concat()
    }

    pub fn from_spki(der: &[u8]) -> Option<Self> {
        der.strip_prefix(SPKI_PREFIX)?.try_into().ok().map(Self)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(self.0))
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains(SECRET_LABEL) {
            return Err(
                "this is a secret key, which must stay on its node; use what `onceq key` prints there",
            );
        }
        decode_key(text)
            .map(Self)
            .ok_or("not a public key; use the 44 characters that `onceq key` prints on that node")
    }
}

fn decode_key(text: &str) -> Option<[u8; 32]> {
    STANDARD_PAD_INDIFFERENT.decode(text.trim()).ok()?.try_into().ok()
}

/// This node's secret key.
pub struct Identity {
    seed: [u8; 32],
    public: PublicKey,
}

impl Identity {
    /// Reads the key file, first making it if there is none. Two processes may do this at once.
    pub fn load_or_create(path: &Path) -> anyhow::Result<Self> {
        if let Some(identity) = Self::load(path)? {
            return Ok(identity);
        }
        create(path).with_context(|| format!("cannot make the key file {}", path.display()))?;
        Self::load(path)?.with_context(|| format!("the key file {} leads nowhere", path.display()))
    }

    /// Reads the key file, if there is one.
    pub fn load(path: &Path) -> anyhow::Result<Option<Self>> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.with_context(|| format!("cannot read the key file {}", path.display()))?,
        };
        let seed = onceq_common::text::decode(&bytes).trim().strip_prefix(SECRET_LABEL).and_then(decode_key);
        let identity = seed.and_then(|seed| {
            let pair = Ed25519KeyPair::from_seed_unchecked(&seed).ok()?;
            Some(Self { seed, public: PublicKey(pair.public_key().as_ref().try_into().ok()?) })
        });
        identity.map(Some).ok_or_else(|| {
            let path = path.display();
            anyhow!(
                "{path} is not an onceq key file; restore it, or delete it and give the peers the new key"
            )
        })
    }

    pub fn public_key(&self) -> PublicKey {
        self.public
    }

    pub fn pkcs8(&self) -> Vec<u8> {
        [PKCS8_PREFIX, &self.seed].concat()
    }

    /// A secret that is the same at every start, and different for each purpose.
    pub fn derive(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.seed), purpose.as_bytes())
    }
}

/// The file appears whole, with mode 0600, or not at all.
fn create(path: &Path) -> anyhow::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().context("it has no directory")?;
    make_private_folder(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{SECRET_LABEL}{}", STANDARD.encode(onceq_common::random_bytes::<32>()?))?;
    hand_over(file.as_file(), folder);
    file.as_file().sync_all()?;
    match file.persist_noclobber(&path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error.into()),
        _ => Ok(File::open(folder)?.sync_all()?),
    }
}
