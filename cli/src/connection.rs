//! Which node a command talks to, and how.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use onceq_client::Client;
use onceq_http::HttpConfig;

use crate::{exit::Exit, output::note};

const DEFAULT_URL: &str = "http://127.0.0.1:7420";

// The variables are not left to clap, since a flag that cannot apply is refused, and a variable is not.
#[derive(clap::Args)]
pub(crate) struct Connection {
    /// The node to talk to; with failover, each of its processes, as in A,B [default: ONCEQ_URL, or else http://127.0.0.1:7420]
    #[arg(long, global = true, help_heading = "Global options")]
    url: Option<String>,
    /// For HTTPS, a PEM file of certificates to trust in place of the system's [default: ONCEQ_CA_FILE]
    #[arg(long, global = true, value_name = "FILE", help_heading = "Global options")]
    ca_file: Option<PathBuf>,
}

/// An empty variable counts as unset.
pub(crate) fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

impl Connection {
    pub(crate) fn has_url_flag(&self) -> bool {
        self.url.is_some()
    }

    /// From the flag or the variable.
    pub(crate) fn given_url(&self) -> Option<String> {
        self.url.clone().or_else(|| Some(variable("ONCEQ_URL")?.to_string_lossy().into()))
    }

    /// For a command that talks to no node. `why` completes "this command ...".
    pub(crate) fn refuse_flags(&self, why: &str) -> Result<(), Exit> {
        match self.url.as_ref().and(Some("--url")).or(self.ca_file.as_ref().and(Some("--ca-file"))) {
            Some(flag) => Err(Exit::Usage(format!("{flag} cannot be used here: this command {why}"))),
            None => Ok(()),
        }
    }

    pub(crate) fn client(&self, retry_for: Duration) -> Result<Client> {
        Ok(self
            .client_at(self.given_url().as_deref().unwrap_or(DEFAULT_URL), "ONCEQ_TOKEN")?
            .retry_for(retry_for))
    }

    pub(crate) fn client_at(&self, url: &str, token_variable: &str) -> Result<Client> {
        with_token(self.anonymous_client(url)?, token_variable)
    }

    pub(crate) fn anonymous_client(&self, url: &str) -> Result<Client> {
        let client = Client::new(url).map_err(|error| Exit::Usage(error.to_string()))?;
        if self.ca_file.is_some() && !url.starts_with("https://") {
            note(format_args!(
                "warning: --ca-file has no effect on {url}, which does not start with https://"
            ));
        }
        match self.ca_file.clone().or_else(|| variable("ONCEQ_CA_FILE").map(PathBuf::from)) {
            Some(path) => trusting(client, &path),
            None => Ok(client),
        }
    }

    /// For the node on this machine that has these settings. It has no token.
    pub(crate) fn local_client(&self, http: &HttpConfig) -> Result<Client> {
        let address = match http.listen {
            SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
            SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
            address => address,
        };
        let Some((own, _)) = &http.tls else { return self.anonymous_client(&format!("http://{address}")) };
        // The node's own certificate is trusted whatever names it has.
        trusting(Client::new(&format!("https://{address}"))?, self.ca_file.as_ref().unwrap_or(own))
    }
}

fn trusting(client: Client, path: &Path) -> Result<Client> {
    Ok(client.with_ca(&std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?)?)
}

/// A token is not a flag, since any user of the machine can read a command line.
pub(crate) fn with_token(client: Client, variable: &str) -> Result<Client> {
    Ok(match std::env::var(variable) {
        Ok(token) if !token.is_empty() => client.with_token(&token)?,
        _ => client,
    })
}
