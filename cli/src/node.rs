//! The commands that work on a node's own files: `serve`, `key` and `config`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use onceq_daemon::{
    access::Access,
    config::{Config, Sources},
    identity::Identity,
};
use serde_json::json;

use crate::output::{Output, counted, note};

/// Where the Debian package keeps its settings.
const SERVICE_FOLDER: &str = "/etc/onceq";

#[derive(clap::Args)]
pub(crate) struct Settings {
    /// A TOML file of settings
    #[arg(long, short, env = "ONCEQ_CONFIG", value_name = "FILE")]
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
    fn sources(&self) -> Sources {
        let flags = [
            ("--name", "node.name", &self.name),
            ("--data-dir", "node.data_dir", &self.data_dir),
            ("--http", "http.listen", &self.http),
            ("--link", "link.listen", &self.link),
        ];
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Sources {
            file: self.config.as_ref().filter(|path| !path.is_empty()).map(PathBuf::from),
            environment: std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))).collect(),
            flags: flags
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
    onceq_daemon::serve(sources)
}

pub(crate) fn key(settings: &Settings, out: Output) -> Result<()> {
    let key_file = settings.load()?.key_file;
    let key = Identity::load_or_create(&key_file)?.public_key().to_string();
    if settings.config.is_none() && settings.data_dir.is_none() && Path::new(SERVICE_FOLDER).exists() {
        note(format_args!(
            "This is the key in {}. For that of the service, add --config {SERVICE_FOLDER}/onceq.toml.",
            key_file.display()
        ));
    }
    out.print(&json!({ "key": key }), || key.clone())
}

pub(crate) fn config(command: &ConfigCommand, out: Output) -> Result<()> {
    match command {
        ConfigCommand::Check(settings) => {
            let config = settings.load()?;
            Access::load(&config)?;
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
