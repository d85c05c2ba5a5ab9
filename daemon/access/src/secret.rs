//! The secrets of tokens.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use onceq_common::HIDDEN;
use ring::digest::{SHA256, digest};

/// A token's secret. Its text is not kept here, so it cannot be logged or shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Secret {
    Given(Digest),
    File(PathBuf),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Digest {
    pub(crate) bytes: Vec<u8>,
    pub(crate) is_short: bool,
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
pub(crate) const SHORT_SECRET: usize = 16;
pub(crate) const HOW_TO_MAKE_ONE: &str = "`openssl rand -base64 32` makes a good one";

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

    pub(crate) fn digest(&self) -> anyhow::Result<Digest> {
        match self {
            Self::Given(digest) => Ok(digest.clone()),
            Self::File(path) => {
                let read = || Digest::of(onceq_common::text::decode(&std::fs::read(path)?).trim());
                read().with_context(|| path.display().to_string())
            }
        }
    }
}
