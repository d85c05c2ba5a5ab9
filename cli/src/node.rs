//! The commands that work on a node's own files: `serve`, `key` and `config`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use onceq_client::Error;
use onceq_daemon::config::{Config, Sources};
use onceq_peer::Identity;
use serde_json::json;

use crate::{
    connection::{Connection, variable},
    output::{Output, counted, note},
};

/// Where the Debian package keeps its settings.
const SERVICE_FOLDER: &str = "/etc/onceq";
/// How long a node that has failed may take to say why.
const LAST_WORDS: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Settings {
    /// A TOML file of settings [default: ONCEQ_CONFIG]
    #[arg(long, short, value_name = "FILE")]
    config: Option<std::ffi::OsString>,
    /// This node's name [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    /// Where it keeps its store and key [default: ~/.local/share/onceq]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// Where it listens for HTTP [default: 127.0.0.1:7420]
    #[arg(long, value_name = "ADDRESS")]
    http: Option<String>,
    /// Where it listens for peers, on UDP [default: 0.0.0.0:7421]
    #[arg(long, value_name = "ADDRESS")]
    link: Option<String>,
}

#[derive(clap::Subcommand)]
pub(crate) enum ConfigCommand {
    /// Say whether the settings are valid, and change nothing
    #[command(after_help = "Example:\n  onceq config check --config onceq.toml")]
    Check(Settings),
    /// Print the settings in force, after the file, variables and flags
    #[command(after_help = "Example:\n  onceq config show --config onceq.toml")]
    Show(Settings),
}

impl Settings {
    /// Each flag but `--config`, with the setting that it stands for.
    fn flags(&self) -> [(&'static str, &'static str, &Option<String>); 4] {
        [
            ("--name", "node.name", &self.name),
            ("--data-dir", "node.data_dir", &self.data_dir),
            ("--http", "http.listen", &self.http),
            ("--link", "link.listen", &self.link),
        ]
    }

    fn file(&self) -> Option<PathBuf> {
        self.config
            .clone()
            .or_else(|| variable("ONCEQ_CONFIG"))
            .filter(|path| !path.is_empty())
            .map(PathBuf::from)
    }

    /// Whether the command line says where the node's files are.
    pub(crate) fn names_files(&self) -> bool {
        self.config.is_some() || self.data_dir.is_some()
    }

    pub(crate) fn has_name(&self) -> bool {
        self.name.is_some()
    }

    /// Whether the command line says where the node listens.
    pub(crate) fn names_a_port(&self) -> bool {
        self.config.is_some() || self.http.is_some()
    }

    /// Scripts give every command the flags of `serve`, so one that does nothing is no error.
    pub(crate) fn warn_unless_among(&self, used: &[&str], instead: &str) {
        let given = self.flags().into_iter().filter_map(|(flag, _, value)| value.as_ref().and(Some(flag)));
        for flag in self
            .config
            .as_ref()
            .and(Some("--config"))
            .into_iter()
            .chain(given)
            .filter(|flag| !used.contains(flag))
        {
            note(format_args!("warning: {flag} has no effect here; {instead}"));
        }
    }

    /// For a command that works on the node's files. It may have a use for flags besides those that find them.
    pub(crate) fn load_for_files(&self, also_used: &[&str]) -> Result<Config> {
        let (config, used) = (self.load()?, [&["--config", "--data-dir"], also_used].concat());
        self.warn_unless_among(&used, &format!("this is about the node in {}", config.data_dir.display()));
        Ok(config)
    }

    fn sources(&self) -> Sources {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Sources {
            file: self.file(),
            environment: std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))).collect(),
            flags: self
                .flags()
                .into_iter()
                .filter_map(|(flag, setting, value)| Some((flag, setting, value.clone()?)))
                .collect(),
        }
    }

    pub(crate) fn load(&self) -> Result<Config> {
        Config::load(&self.sources())
    }
}

pub(crate) fn serve(settings: &Settings, out: Output) -> Result<()> {
    let mut sources = settings.sources();
    sources.flags.extend(out.json.then(|| ("--json", "log.format", "json".into())));
    onceq_daemon::serve(sources).inspect_err(|_| {
        // The error is about to be printed, which never ends if nobody reads standard error.
        std::thread::spawn(|| {
            std::thread::sleep(LAST_WORDS);
            std::process::exit(1)
        });
    })
}

pub(crate) async fn key(connection: &Connection, settings: &Settings, out: Output) -> Result<()> {
    let print = |key: String| out.print(&json!({ "key": key }), || key.clone());
    let files = ["ONCEQ_NODE__DATA_DIR", "ONCEQ_NODE__KEY_FILE"];
    let has_files = settings.names_files()
        || settings.file().is_some()
        || files.into_iter().any(|name| variable(name).is_some());
    if let Some(url) = connection.given_url().filter(|_| connection.has_url_flag() || !has_files) {
        match connection.client(Duration::ZERO)?.node().await {
            // ONCEQ_URL may be that of a node on this machine which has yet to start.
            Err(error @ Error::Unreachable { .. }) if !connection.has_url_flag() => {
                note(format_args!("warning: {error}; this is the key of the node on this machine"));
            }
            node => {
                settings.warn_unless_among(&[], &format!("this is the key of the node at {url}"));
                return print(node?.key);
            }
        }
    } else {
        connection.refuse_flags("reads a file on this machine, unless it has --url")?;
    }
    let key_file = settings.load_for_files(&[])?.key_file;
    let key = Identity::load_or_create(&key_file)?.public_key().to_string();
    if !has_files && Path::new(SERVICE_FOLDER).exists() {
        note(format_args!(
            "This is the key in {}. For that of the service, add --config {SERVICE_FOLDER}/onceq.toml.",
            key_file.display()
        ));
    }
    print(key)
}

pub(crate) fn config(command: &ConfigCommand, out: Output) -> Result<()> {
    match command {
        ConfigCommand::Check(settings) => {
            let config = settings.load()?;
            config
                .load_access()?
                .warnings
                .iter()
                .for_each(|warning| note(format_args!("warning: {warning}")));
            if let Some(identity) = Identity::load(&config.key_file)? {
                config.check_own_key(identity.public_key())?;
            }
            note(format_args!(
                "The settings are valid, with {}.",
                counted(config.peers.len() as u64, "peer")
            ));
            out.print(&json!({ "valid": true }), String::new)
        }
        ConfigCommand::Show(settings) => {
            let table = settings.load()?.to_table();
            out.print(&table, || table.to_string())
        }
    }
}
