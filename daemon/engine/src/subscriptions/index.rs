//! Finding the filters that match a topic, at a cost that follows the topic and not the number of filters.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use onceq_api::{Topic, TopicFilter};

/// The subscriptions that have each filter.
#[derive(Clone)]
pub(super) struct Index<T>(BTreeMap<Box<str>, BTreeSet<T>>);

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Ord> Index<T> {
    pub(super) fn insert(&mut self, filter: &TopicFilter, name: T) {
        self.0.entry(filter.as_str().into()).or_default().insert(name);
    }

    pub(super) fn remove(&mut self, filter: &TopicFilter, name: &T) {
        if self.0.get_mut(filter.as_str()).is_some_and(|names| names.remove(name) && names.is_empty()) {
            self.0.remove(filter.as_str());
        }
    }

    /// It goes down the topic's levels, and follows only the beginnings that some filter has.
    pub(super) fn matching(&self, topic: &Topic) -> Vec<&T> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let (mut found, mut beginnings) = (Vec::new(), vec![String::new()]);
        let mut take = |filter: &str| found.extend(self.0.get(filter).into_iter().flatten());
        let mut levels = topic.as_str().split('/').peekable();
        while let Some(level) = levels.next() {
            for beginning in std::mem::take(&mut beginnings) {
                let takes_wildcards = !(beginning.is_empty() && topic.is_reserved());
                if takes_wildcards {
                    take(&format!("{beginning}#"));
                }
                for step in [level].into_iter().chain(takes_wildcards.then_some("+")) {
                    let longer = format!("{beginning}{step}/");
                    if levels.peek().is_none() {
                        take(&longer[..longer.len() - 1]);
                        take(&format!("{longer}#"));
                    } else if self.has_beginning(&longer) {
                        beginnings.push(longer);
                    }
                }
            }
        }
        found
    }

    fn has_beginning(&self, beginning: &str) -> bool {
        let mut later = self.0.range::<str, _>((Bound::Included(beginning), Bound::Unbounded));
        later.next().is_some_and(|(filter, _)| filter.starts_with(beginning))
    }
}

#[test]
fn the_index_finds_just_the_filters_that_match() {
    let texts = |levels: &[&str]| {
        let (mut all, mut last) = (Vec::new(), vec![String::new()]);
        for _ in 0..4 {
            let longer =
                last.iter().flat_map(|text| levels.iter().map(move |level| format!("{text}/{level}")));
            last = longer.collect();
            all.extend(last.iter().map(|text| text[1..].to_owned()));
        }
        all
    };
    let filters = texts(&["a", "ab", "", "$a", "+", "#"]).into_iter().filter_map(|text| text.parse().ok());
    let named: Vec<(u32, TopicFilter)> = (0..).zip(filters).collect();
    let mut index = Index::default();
    named.iter().for_each(|(name, filter)| index.insert(filter, *name));
    let (kept, removed): (Vec<_>, Vec<_>) = named.iter().enumerate().partition(|(nth, _)| nth % 7 > 0);
    removed.iter().for_each(|(_, (name, filter))| index.remove(filter, name));
    for topic in texts(&["a", "ab", "b", "", "$a"]).into_iter().filter_map(|text| text.parse::<Topic>().ok())
    {
        let matching = kept.iter().filter(|(_, (_, filter))| filter.matches(&topic));
        let (mut wanted, mut found): (Vec<_>, _) =
            (matching.map(|(_, (name, _))| name).collect(), index.matching(&topic));
        wanted.sort();
        found.sort();
        assert_eq!(found, wanted, "{topic}");
    }
}
