//! The sections about queues and subscriptions.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow, ensure};
use onceq_api::{Address, Name, TopicFilter};
use onceq_engine::{QueueRules, Settings, Subscription};

use super::{
    Sources,
    section::Section,
    values::{address_pattern, host_name},
};

/// The sections for one address each, and those for patterns.
pub(super) fn read_queues(
    all: Section,
    own_name: Option<&Name>,
    defaults: &QueueRules,
    sources: &Sources,
) -> anyhow::Result<(BTreeMap<Address, QueueRules>, BTreeMap<String, QueueRules>)> {
    let (mut queues, mut queue_patterns) = (BTreeMap::<Address, _>::new(), BTreeMap::new());
    for (text, section) in all.sections()? {
        if text.contains('*') {
            let (pattern, rules) =
                (address_pattern(&text).context("in [queues]")?, read_rules(section, sources)?);
            ensure!(
                rules.webhook_url().is_none(),
                "queues.{pattern:?}.webhook cannot be set for a pattern; give each queue its own"
            );
            queue_patterns.insert(pattern, rules);
        } else {
            queues.insert(text.parse().context("in [queues]")?, read_rules(section, sources)?);
        }
    }
    let below = Settings { queue_defaults: defaults.clone(), queue_patterns, ..Settings::new(host_name()) };
    for (address, rules) in &queues {
        let plain = own_name.map_or(address.clone(), |own| address.clone().without(own));
        let whole = rules.over(&below.rules_by_pattern(&plain));
        whole.check_webhook(plain.node.is_some()).map_err(|why| anyhow!("queues.{address}: {why}"))?;
    }
    Ok((queues, below.queue_patterns))
}

pub(super) fn read_rules(mut section: Section, sources: &Sources) -> anyhow::Result<QueueRules> {
    let only = |name: &str, text: &str| {
        let mut rules = QueueRules::default();
        rules.set(name, Some(text)).map(|()| rules).map_err(anyhow::Error::msg)
    };
    let from_file = |text: &str, origin: &str| {
        let path = sources.path(text, origin)?;
        let bytes = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        only("webhook_secret", &onceq_common::text::decode(&bytes))
    };
    let mut rules = section.get_with_origin("webhook_secret_file", from_file)?.unwrap_or_default();
    for name in QueueRules::NAMES {
        rules = section.get(name, |text| only(name, text))?.unwrap_or_default().over(&rules);
    }
    section.finish().map(|()| rules)
}

pub(super) fn read_subscriptions(
    all: Section,
    own_name: Option<&Name>,
) -> anyhow::Result<BTreeMap<Name, Subscription>> {
    let mut subscriptions = BTreeMap::new();
    for (name, mut section) in all.sections()? {
        let name: Name = name.parse().context("in [subscriptions]")?;
        let topic = section.get("topic", |text| Ok(text.parse::<TopicFilter>()?))?;
        let to = section.list("to", |text| {
            let address: Address = text.parse()?;
            let is_own = own_name.is_some_and(|own| address.clone().without(own) == Address::topics());
            ensure!(!is_own, "`{address}` names this node's own topics, and no queue");
            Ok(text.to_owned())
        })?;
        section.finish()?;
        let topic = topic.with_context(|| {
            format!("subscriptions.{name}.topic is missing; give a filter, such as \"sales/#\"")
        })?;
        let parsed = Subscription::parse(topic.as_str(), &to.unwrap_or_default());
        subscriptions.insert(
            name.clone(),
            parsed.map_err(|(field, why)| anyhow!("subscriptions.{name}.{field}: {why}"))?,
        );
    }
    Ok(subscriptions)
}
