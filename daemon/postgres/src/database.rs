//! Where a database is, and how to log in to it.

use std::{
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use tokio_postgres::config::ChannelBinding;

use crate::{Error, last_server::LastServer, parameters::Parameters, syntax, tls::Tls};

const PORT: u16 = 5432;
/// For each address, from the first packet until the server has said that it takes writes.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// With these, a server whose machine has gone is noticed in 15 s, where the kernel alone would take hours.
const KEEPALIVE: Keepalive =
    Keepalive { idle: Duration::from_secs(5), interval: Duration::from_secs(2), count: 5 };
const USER_TIMEOUT: Duration = Duration::from_secs(15);

/// A connection string, with what the `PG*` variables add to it. Files are read anew for each connection.
///
/// Neither `Display` nor `Debug` shows the password.
#[derive(Clone, PartialEq, Eq)]
pub struct Database {
    pub(crate) hosts: Vec<Host>,
    pub(crate) user: String,
    pub(crate) name: String,
    pub(crate) password: Option<String>,
    pub(crate) passfile: Option<PathBuf>,
    pub(crate) options: Option<String>,
    pub(crate) application_name: Option<String>,
    pub(crate) channel_binding: ChannelBinding,
    pub(crate) tls: Tls,
    pub(crate) connect_timeout: Duration,
    pub(crate) keepalive: Option<Keepalive>,
    /// Zero leaves it to the kernel.
    pub(crate) user_timeout: Duration,
    pub(crate) last_server: LastServer,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Host {
    /// A name, an address, or the folder of a Unix socket.
    pub(crate) name: String,
    /// Saves looking up the name.
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: u16,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Keepalive {
    pub(crate) idle: Duration,
    pub(crate) interval: Duration,
    pub(crate) count: u32,
}

impl Database {
    pub(crate) fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let home = variable("HOME").map(PathBuf::from).or_else(std::env::home_dir);
        let given = Parameters::new(syntax::parse(text)?, variable)?;
        given.allow("target_session_attrs", &["any", "read-write", "primary"])?;
        given.allow("client_encoding", &["UTF8", "UTF-8", "auto"])?;
        given.allow("gssencmode", &["disable", "prefer"])?;
        given.allow("load_balance_hosts", &["disable"])?;
        let user = match given.text("user") {
            Some(user) => user,
            None => whoami::username().map_err(|_| "it names no user, and this process's own has no name")?,
        };
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        let seconds = |name| -> Result<_, String> {
            Ok(given.number::<u32>(name)?.map(|seconds| Duration::from_secs(seconds.into())))
        };
        let keepalive = Keepalive {
            idle: seconds("keepalives_idle")?.filter(|idle| !idle.is_zero()).unwrap_or(KEEPALIVE.idle),
            interval: seconds("keepalives_interval")?
                .filter(|gap| !gap.is_zero())
                .unwrap_or(KEEPALIVE.interval),
            count: given.number("keepalives_count")?.filter(|count| *count > 0).unwrap_or(KEEPALIVE.count),
        };
        Ok(Self {
            last_server: LastServer::default(),
            hosts: hosts(&given)?,
            name: given.text("dbname").unwrap_or_else(|| user.clone()),
            user,
            password: given.text("password"),
            passfile: given
                .text("passfile")
                .map(PathBuf::from)
                .or(home.as_ref().map(|home| home.join(".pgpass"))),
            options: given.text("options"),
            application_name: given.text("application_name").or(given.text("fallback_application_name")),
            channel_binding: given.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer),
            tls: Tls::new(&given, home.as_deref())?,
            connect_timeout: match seconds("connect_timeout")? {
                Some(Duration::ZERO) => Duration::MAX,
                limit => limit.unwrap_or(CONNECT_TIMEOUT),
            },
            keepalive: (given.number::<u32>("keepalives")? != Some(0)).then_some(keepalive),
            user_timeout: given
                .number::<u32>("tcp_user_timeout")?
                .map_or(USER_TIMEOUT, |millis| Duration::from_millis(millis.into())),
        })
    }
}

fn hosts(given: &Parameters) -> Result<Vec<Host>, String> {
    let (names, addresses, ports) = (given.list("host"), given.list("hostaddr"), given.list("port"));
    let count = names.len().max(addresses.len()).max(1);
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err(format!("host lists {}, and hostaddr {}", names.len(), addresses.len()));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(format!("there are {} ports for {count} hosts", ports.len()));
    }
    let host = |index: usize| {
        let item = |list: &[&str], index: usize| {
            list.get(index).filter(|item| !item.is_empty()).map(ToString::to_string)
        };
        let address: Option<IpAddr> = item(&addresses, index)
            .map(|text| text.parse())
            .transpose()
            .map_err(|_| "hostaddr must be an IP address")?;
        let port = match item(&ports, if ports.len() == 1 { 0 } else { index }) {
            Some(text) => {
                text.parse().ok().filter(|port| *port > 0).ok_or("a port must be a number from 1 to 65535")?
            }
            None => PORT,
        };
        let name = item(&names, index).or(address.map(|address| address.to_string()));
        Ok(Host { name: name.unwrap_or_else(|| default_socket_folder().into()), address, port })
    };
    (0..count).map(host).collect()
}

/// libpq has one built in: the first in Linux distributions, and the second elsewhere.
pub(crate) fn default_socket_folder() -> &'static str {
    if Path::new("/var/run/postgresql").is_dir() { "/var/run/postgresql" } else { "/tmp" }
}

impl Host {
    pub(crate) fn socket(&self) -> Option<PathBuf> {
        (self.address.is_none() && self.name.starts_with('/'))
            .then(|| Path::new(&self.name).join(format!(".s.PGSQL.{}", self.port)))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.contains(':') {
            true => write!(f, "[{}]:{}", self.name, self.port),
            false => write!(f, "{}:{}", self.name, self.port),
        }
    }
}

impl FromStr for Database {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text, |name| std::env::var(name).ok()).map_err(Error::permanent)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(|host| host.to_string().replace('/', "%2F")).collect();
        write!(f, "postgres://{}@{}/{}", self.user, hosts.join(","), self.name)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
