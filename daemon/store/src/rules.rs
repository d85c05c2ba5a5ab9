//! The settings of a queue or outbox: from the configuration, and over those from the API.

use std::time::Duration;

use minicbor::{Decode, Encode};
use onceq_api::{
    Keep, KeyScope, OnExpiry, QueueSettings, State, limits,
    units::{format_duration, format_size, parse_duration, parse_size},
};
use onceq_common::{build, millis};
use onceq_protocol::Outcome;

use super::webhook::{Secrets, Webhook, check_url};

/// Stands for `none`, which lifts a limit that a lower layer sets.
const NO_LIMIT: u64 = u64::MAX;
const NO_WEBHOOK: &str = "none";
const MOST_WEBHOOK_JOBS: u64 = 64;
/// What TOML and OpenAPI can hold.
const LARGEST: u64 = i64::MAX as u64;

/// One layer of settings. What is None is left to the layer below. Durations are in milliseconds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct QueueRules {
    #[n(0)]
    max_depth: Option<u64>,
    #[n(1)]
    max_bytes: Option<u64>,
    #[n(2)]
    max_attempts: Option<u64>,
    #[n(3)]
    ttl: Option<u64>,
    #[n(4)]
    drops_expired: Option<bool>,
    #[n(5)]
    lease: Option<u64>,
    #[n(6)]
    key_window: Option<u64>,
    #[n(7)]
    shares_keys: Option<bool>,
    #[n(8)]
    paused: Option<bool>,
    /// A URL, or [`NO_WEBHOOK`].
    #[n(9)]
    webhook: Option<String>,
    #[n(10)]
    webhook_secret: Option<Secrets>,
    #[n(11)]
    webhook_jobs: Option<u64>,
    #[n(12)]
    priority: Option<u8>,
    #[n(13)]
    keeps_until_consumed: Option<bool>,
}

impl QueueRules {
    pub const NAMES: [&str; 14] = [
        "max_depth",
        "max_bytes",
        "max_attempts",
        "ttl",
        "on_expiry",
        "lease",
        "key_window",
        "key_scope",
        "paused",
        "webhook",
        "webhook_secret",
        "webhook_jobs",
        "priority",
        "keep",
    ];

    /// Sets one rule from its text, or clears it. The error says what is wrong with the text.
    pub fn set(&mut self, name: &str, text: Option<&str>) -> Result<(), String> {
        let count = |text: &str| {
            text.parse()
                .ok()
                .filter(|count| (1..=LARGEST).contains(count))
                .ok_or(format!("{text:?} is not a whole number above 0 and below 2^63"))
        };
        let size = |text: &str| match parse_size(text).map_err(|error| error.to_string())? {
            size @ 1..=LARGEST => Ok(size),
            _ => Err("it must be above 0 and below 2^63".to_owned()),
        };
        let duration = |least: Duration, most: Duration| {
            move |text: &str| match parse_duration(text).map_err(|error| error.to_string())? {
                duration if (least..=most).contains(&duration) => Ok(millis(duration)),
                _ => {
                    Err(format!("{text} is not from {} to {}", format_duration(least), format_duration(most)))
                }
            }
        };
        let limit = |parse: &dyn Fn(&str) -> Result<u64, String>| {
            text.map(|text| if text == "none" { Ok(NO_LIMIT) } else { parse(text) }).transpose()
        };
        let either = |no: &str, yes: &str| {
            text.map(|text| {
                (text == yes || text == no)
                    .then_some(text == yes)
                    .ok_or(format!("{text:?} is not {no} or {yes}"))
            })
            .transpose()
        };
        let (instant, second) = (Duration::from_millis(1), Duration::from_secs(1));
        match name {
            "max_depth" => self.max_depth = limit(&count)?,
            "max_bytes" => self.max_bytes = limit(&size)?,
            "max_attempts" => self.max_attempts = limit(&count)?,
            "ttl" => self.ttl = limit(&duration(instant, limits::DELAY))?,
            "on_expiry" => self.drops_expired = either("dead", "drop")?,
            "lease" => self.lease = text.map(duration(instant, limits::LEASE)).transpose()?,
            "key_window" => self.key_window = text.map(duration(second, limits::DELAY)).transpose()?,
            "key_scope" => self.shares_keys = either("origin", "queue")?,
            "keep" => self.keeps_until_consumed = either("delivered", "consumed")?,
            "paused" => self.paused = either("false", "true")?,
            "webhook" => {
                text.filter(|text| *text != NO_WEBHOOK).map(check_url).transpose()?;
                self.webhook = text.map(Into::into);
            }
            "webhook_secret" => self.webhook_secret = text.map(str::parse).transpose()?,
            "webhook_jobs" => {
                let jobs = |text: &str| {
                    let jobs = text.parse().ok().filter(|jobs| (1..=MOST_WEBHOOK_JOBS).contains(jobs));
                    jobs.ok_or(format!("{text:?} is not a whole number from 1 to {MOST_WEBHOOK_JOBS}"))
                };
                self.webhook_jobs = text.map(jobs).transpose()?;
            }
            "priority" => {
                let priority = |text: &str| {
                    let priority = text.parse().ok().filter(|priority| *priority <= limits::PRIORITY);
                    priority.ok_or(format!("{text:?} is not a whole number from 0 to {}", limits::PRIORITY))
                };
                self.priority = text.map(priority).transpose()?;
            }
            _ => return Err(format!("there is no such setting; a queue has {}", Self::NAMES.join(", "))),
        }
        Ok(())
    }

    /// The rules that are set, as texts that [`Self::set`] reads; but a secret is hidden.
    pub fn texts(&self) -> impl Iterator<Item = (&'static str, String)> {
        let limit = |value: Option<u64>, show: fn(u64) -> String| {
            value.map(|value| if value == NO_LIMIT { "none".into() } else { show(value) })
        };
        let duration = |millis| format_duration(Duration::from_millis(millis));
        let shown = self.describe();
        let texts = [
            limit(self.max_depth, |count| count.to_string()),
            limit(self.max_bytes, format_size),
            limit(self.max_attempts, |count| count.to_string()),
            limit(self.ttl, duration),
            self.drops_expired.map(|_| shown.on_expiry.to_string()),
            self.lease.map(duration),
            self.key_window.map(duration),
            self.shares_keys.map(|_| shown.key_scope.to_string()),
            self.paused.map(|paused| paused.to_string()),
            self.webhook.clone(),
            self.webhook_secret.as_ref().map(|_| onceq_common::HIDDEN.into()),
            self.webhook_jobs.map(|jobs| jobs.to_string()),
            self.priority.map(|priority| priority.to_string()),
            self.keeps_until_consumed.map(|_| shown.keep.to_string()),
        ];
        Self::NAMES.into_iter().zip(texts).filter_map(|(name, text)| Some((name, text?)))
    }

    pub fn over(&self, below: &Self) -> Self {
        Self {
            max_depth: self.max_depth.or(below.max_depth),
            max_bytes: self.max_bytes.or(below.max_bytes),
            max_attempts: self.max_attempts.or(below.max_attempts),
            ttl: self.ttl.or(below.ttl),
            drops_expired: self.drops_expired.or(below.drops_expired),
            lease: self.lease.or(below.lease),
            key_window: self.key_window.or(below.key_window),
            shares_keys: self.shares_keys.or(below.shares_keys),
            paused: self.paused.or(below.paused),
            webhook: self.webhook.as_ref().or(below.webhook.as_ref()).cloned(),
            webhook_secret: self.webhook_secret.as_ref().or(below.webhook_secret.as_ref()).cloned(),
            webhook_jobs: self.webhook_jobs.or(below.webhook_jobs),
            priority: self.priority.or(below.priority),
            keeps_until_consumed: self.keeps_until_consumed.or(below.keeps_until_consumed),
        }
    }

    pub fn describe(&self) -> QueueSettings {
        let limit = |value: Option<u64>| value.filter(|value| *value != NO_LIMIT);
        build!(QueueSettings {
            max_depth: limit(self.max_depth),
            max_bytes: limit(self.max_bytes),
            max_attempts: limit(self.max_attempts),
            ttl: self.ttl().map(Duration::from_millis).map(format_duration),
            on_expiry: if self.keeps(Outcome::Expired) { OnExpiry::Dead } else { OnExpiry::Drop },
            lease: format_duration(self.lease()),
            key_window: format_duration(self.key_window()),
            key_scope: if self.shares_keys() { KeyScope::Queue } else { KeyScope::Origin },
            paused: self.is_paused(),
            webhook: self.webhook_url().map(Into::into),
            webhook_jobs: self.webhook_jobs.unwrap_or(1),
            priority: self.priority(),
            keep: if self.keeps_until_consumed() { Keep::Consumed } else { Keep::Delivered },
        })
    }

    /// Whether this layer has a URL, or lifts that of a lower one.
    pub fn sets_webhook(&self) -> bool {
        self.webhook.is_some()
    }

    pub fn webhook_url(&self) -> Option<&str> {
        self.webhook.as_deref().filter(|url| *url != NO_WEBHOOK)
    }

    pub fn webhook(&self) -> Option<Webhook> {
        Some(Webhook {
            url: self.webhook_url()?.into(),
            secrets: self.webhook_secret.clone(),
            jobs: self.webhook_jobs.unwrap_or(1),
            patience: self.lease(),
        })
    }

    /// For the rules of one queue, with all their layers.
    pub fn check_webhook(&self, is_outbox: bool) -> Result<(), &'static str> {
        match self.webhook_url() {
            Some(_) if is_outbox => Err("an outbox cannot have a webhook; set it on the queue's own node"),
            Some(_) if self.webhook_secret.is_none() => {
                Err("a webhook needs a webhook_secret; `echo whsec_$(openssl rand -base64 32)` makes one")
            }
            _ => Ok(()),
        }
    }

    pub fn max_depth(&self) -> u64 {
        self.max_depth.unwrap_or(NO_LIMIT)
    }

    pub fn max_bytes(&self) -> u64 {
        self.max_bytes.unwrap_or(NO_LIMIT)
    }

    pub fn is_last_attempt(&self, attempt: u32) -> bool {
        self.max_attempts.is_some_and(|most| u64::from(attempt) >= most)
    }

    pub fn ttl(&self) -> Option<u64> {
        self.ttl.filter(|ttl| *ttl != NO_LIMIT)
    }

    /// Whether a message that ends so is kept as a dead letter.
    pub fn keeps(&self, outcome: Outcome) -> bool {
        outcome.state() == State::Dead || (outcome == Outcome::Expired && self.drops_expired != Some(true))
    }

    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease.unwrap_or(30_000))
    }

    pub fn key_window(&self) -> Duration {
        Duration::from_millis(self.key_window.unwrap_or(24 * 3_600_000))
    }

    pub fn shares_keys(&self) -> bool {
        self.shares_keys == Some(true)
    }

    pub fn priority(&self) -> u8 {
        self.priority.unwrap_or(limits::DEFAULT_PRIORITY)
    }

    pub fn keeps_until_consumed(&self) -> bool {
        self.keeps_until_consumed == Some(true)
    }

    pub fn is_paused(&self) -> bool {
        self.paused == Some(true)
    }
}
