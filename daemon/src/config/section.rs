//! Reads merged settings strictly, so that each error names the setting and where it was set.

use std::{cell::RefCell, rc::Rc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{Map, Value, ValueKind};

pub(super) struct Section {
    path: String,
    unread: Map<String, Value>,
    /// The keys that were asked for, as suggestions for one that is misspelt.
    known: Vec<&'static str>,
    /// The same in full, for this section and all others of its root.
    asked: Rc<RefCell<Vec<String>>>,
}

impl Section {
    pub(super) fn root(values: Map<String, Value>) -> Self {
        Self { path: String::new(), unread: values, known: Vec::new(), asked: Rc::default() }
    }

    pub(super) fn asked(&self) -> Rc<RefCell<Vec<String>>> {
        self.asked.clone()
    }

    pub(super) fn section(&mut self, key: &'static str) -> Result<Self> {
        let value = self.take(key);
        self.child(key, value)
    }

    /// The sections within one whose keys are the user's own names.
    pub(super) fn sections(mut self) -> Result<Vec<(String, Self)>> {
        let mut entries: Vec<_> = std::mem::take(&mut self.unread).into_iter().collect();
        entries.sort_by(|(one, _), (other, _)| one.cmp(other));
        entries
            .into_iter()
            .map(|(key, value)| self.child(&key, Some(value)).map(|child| (key, child)))
            .collect()
    }

    pub(super) fn get<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get_with_origin(key, |text, _| parse(text))
    }

    pub(super) fn get_with_origin<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.take(key) else { return Ok(None) };
        let parsed = scalar(&value).and_then(|text| parse(&text, &origin(&value)));
        parsed.map(Some).with_context(|| self.place(key, &value))
    }

    /// An array in the file, or words between commas in a variable.
    pub(super) fn list<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        let Some(value) = self.take(key) else { return Ok(None) };
        let items: Result<_> = match &value.kind {
            ValueKind::Array(items) => items.iter().map(|item| parse(&scalar(item)?)).collect(),
            ValueKind::String(text) => {
                text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(parse).collect()
            }
            _ => Err(anyhow!("it must be a list, such as [\"a\", \"b\"]")),
        };
        items.map(Some).with_context(|| self.place(key, &value))
    }

    /// Refuses any key that nobody asked for.
    pub(super) fn finish(self) -> Result<()> {
        let Some((key, value)) = self.unread.iter().min_by_key(|(key, _)| *key) else { return Ok(()) };
        let distance = |known: &&&str| strsim::damerau_levenshtein(known, &key.to_lowercase());
        let hint = match self.known.iter().min_by_key(distance).filter(|known| distance(known) <= 2) {
            Some(near) => format!("did you mean {}?", self.name(near)),
            None if self.path.is_empty() => format!("the sections are {}", self.known.join(", ")),
            None => format!("[{}] has {}", self.path, self.known.join(", ")),
        };
        let dotted = self.path.contains('.') && matches!(value.kind, ValueKind::Table(_));
        let quoting = if dotted { " (a name with a dot needs quotes: [peers.\"a.b\"])" } else { "" };
        bail!("{} is not a setting; {hint}{quoting}", self.place(key, value))
    }

    fn take(&mut self, key: &'static str) -> Option<Value> {
        self.known.push(key);
        self.asked.borrow_mut().push(self.name(key));
        self.unread.remove(key)
    }

    fn child(&self, key: &str, value: Option<Value>) -> Result<Self> {
        let unread = match value {
            None => Map::new(),
            Some(Value { kind: ValueKind::Table(table), .. }) => table,
            Some(other) => bail!("{} must be a section, as in [{}]", self.place(key, &other), self.name(key)),
        };
        Ok(Self { path: self.name(key), unread, known: Vec::new(), asked: self.asked() })
    }

    fn name(&self, key: &str) -> String {
        let key = onceq_common::text::printable(key);
        if self.path.is_empty() { key.into() } else { format!("{}.{key}", self.path) }
    }

    fn place(&self, key: &str, value: &Value) -> String {
        match origin(value).as_str() {
            "" => self.name(key),
            origin => format!("{} (from {origin})", self.name(key)),
        }
    }
}

/// Merging makes new tables, which have no origin; the values within keep theirs.
fn origin(value: &Value) -> String {
    let inner = match &value.kind {
        ValueKind::Table(table) => table.values().map(origin).max(),
        _ => None,
    };
    inner.or(value.origin().map(str::to_owned)).unwrap_or_default()
}

/// Every value is parsed from text, since the crate's own conversions take `"off"` for 0 and 1.6 for 2.
fn scalar(value: &Value) -> Result<String> {
    let text = match &value.kind {
        ValueKind::String(text) => text.trim().to_owned(),
        ValueKind::Array(_) | ValueKind::Table(_) | ValueKind::Nil => bail!("it must be a single value"),
        ValueKind::Float(_) => bail!("it must be a whole number, or text in quotes"),
        other => other.to_string(),
    };
    ensure!(!text.contains('\u{fffd}'), "it has bytes that are not UTF-8; save the file as UTF-8");
    Ok(text)
}
