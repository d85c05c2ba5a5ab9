//! Gathers settings from the file, the environment and the flags.
//!
//! The config crate parses and merges them. Reading the file and naming the variables is done here:
//! the crate decodes UTF-16 as garbage, folds the case of variables but not of files, and would take
//! any stray `ONCEQ_` variable for a setting.

use std::{
    collections::BTreeMap,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use config::{ConfigError, FileFormat, Format, Map, Source, Value, ValueKind};

pub(super) const PREFIX: &str = "ONCEQ_";
/// Far above any real file; it stops a wrong path from being read into memory.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Where settings come from.
#[derive(Debug, Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub environment: BTreeMap<String, String>,
    /// The flag, the setting that it stands for, and its value.
    pub flags: Vec<(&'static str, &'static str, String)>,
}

#[derive(Debug, Clone)]
struct Layer(Map<String, Value>);

impl Source for Layer {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.clone())
    }
}

impl Sources {
    pub(super) fn merge(&self) -> anyhow::Result<Map<String, Value>> {
        let mut layers = Vec::from_iter(self.file.as_deref().map(read_file).transpose()?);
        let peers = layers.first().and_then(|file| file.0.get("peers")?.clone().into_table().ok());
        let listed: Vec<String> = peers.unwrap_or_default().into_keys().collect();
        for (variable, value) in &self.environment {
            let Some(path) = variable.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else { continue };
            if path.contains("__") {
                // Compose and systemd have no way to unset a variable but to leave it empty.
                if !value.is_empty()
                    || ["__queues", "__forward", "__topics", "__deny"].iter().any(|list| path.ends_with(list))
                {
                    let mut path: Vec<_> = path.split("__").collect();
                    // A shell cannot put the hyphen or dot of a peer's name into a variable's.
                    if let ["peers", name, ..] = &mut path[..]
                        && !listed.iter().any(|peer| peer == name)
                    {
                        *name = listed
                            .iter()
                            .find(|peer| peer.replace(['-', '.'], "_") == *name)
                            .map_or(*name, |peer| peer);
                    }
                    layers.push(single(path, variable, value)?);
                }
            }
        }
        for (flag, setting, value) in &self.flags {
            layers.push(single(setting.split('.').collect(), flag, value)?);
        }
        let builder =
            layers.into_iter().fold(config::Config::builder(), |builder, layer| builder.add_source(layer));
        Ok(builder.build()?.collect()?)
    }

    /// A relative path in the file starts from the file, so that it means the same from anywhere.
    pub(super) fn path(&self, text: &str, origin: &str) -> anyhow::Result<PathBuf> {
        let file = self.file.as_deref().filter(|file| file.display().to_string() == origin);
        let base = file.and_then(Path::parent).unwrap_or(Path::new(""));
        Ok(std::path::absolute(base.join(self.expand_home(text)?))?)
    }

    pub(super) fn expand_home(&self, text: &str) -> anyhow::Result<PathBuf> {
        ensure!(!text.is_empty(), "the path is empty");
        match text.strip_prefix("~/") {
            Some(rest) => {
                Ok(self.folder("HOME").context("it starts with ~, but HOME is not set")?.join(rest))
            }
            None => Ok(text.into()),
        }
    }

    pub(super) fn default_data_dir(&self) -> anyhow::Result<PathBuf> {
        let systemd = self.environment.get("STATE_DIRECTORY").and_then(|folders| folders.split(':').next());
        let user =
            || self.folder("XDG_DATA_HOME").or_else(|| Some(self.folder("HOME")?.join(".local/share")));
        let found = systemd
            .filter(|folder| !folder.is_empty())
            .map(PathBuf::from)
            .or_else(|| Some(user()?.join("onceq")));
        found.context("there is no home directory to keep data in; set node.data_dir or give --data-dir")
    }

    fn folder(&self, variable: &str) -> Option<PathBuf> {
        self.environment.get(variable).map(PathBuf::from).filter(|folder| folder.is_absolute())
    }
}

/// A layer with one value.
fn single(path: Vec<&str>, origin: &str, text: &str) -> anyhow::Result<Layer> {
    let origin = origin.to_owned();
    let nest = |inner, key: &&str| Value::new(Some(&origin), Map::from([((*key).to_owned(), inner)]));
    let layer = Layer(path.iter().rev().fold(Value::new(Some(&origin), text), nest).into_table()?);
    layer.check_sections().with_context(|| format!("in {origin}"))
}

impl Layer {
    /// The crate reads each top-level key as a path, so one that is no plain word would go astray.
    fn check_sections(self) -> anyhow::Result<Self> {
        let is_word = |key: &str| {
            !key.is_empty() && key.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-".contains(&c))
        };
        match self.0.keys().find(|key| !is_word(key)) {
            Some(key) => bail!("{key:?} is not a section"),
            None => Ok(self),
        }
    }
}

fn read_file(path: &Path) -> anyhow::Result<Layer> {
    let shown = path.display().to_string();
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the configuration file {shown}"))?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{shown} is too large to be a configuration file");
    let text = onceq_common::text::decode(&bytes).replace("\r\n", "\n").replace('\r', "\n");
    let mut table = FileFormat::Toml.parse(Some(&shown), &text).map_err(|error| {
        // The parser quotes the line at fault, which in a file with tokens may have a secret on it.
        let (error, has_secrets) = (
            error.to_string(),
            ["tokens", "secret", "proxy", "postgres"].iter().any(|word| text.contains(word)),
        );
        let lines: Vec<_> = error.lines().filter(|line| !(has_secrets && line.contains('|'))).collect();
        anyhow::anyhow!("{shown}: {}", lines.join("\n"))
    })?;
    for section in ["peers", "tokens", "queues", "subscriptions"] {
        let Some(Value { kind: ValueKind::Table(named), .. }) = table.get_mut(section) else { continue };
        for (name, settings) in std::mem::take(named) {
            let twice = named.insert(name.to_ascii_lowercase(), settings).is_some();
            ensure!(
                !twice,
                "{shown} has {section}.{name:?} twice; upper and lower case are the same in a name"
            );
        }
    }
    Layer(table).check_sections().with_context(|| format!("in {shown}"))
}
