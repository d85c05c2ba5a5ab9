//! Finding the server that takes writes, and logging in to it.

use std::net::SocketAddr;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio_postgres::{
    Config, NoTls, SimpleQueryMessage, config::SslMode, error::SqlState, tls::MakeTlsConnect,
};

use crate::{
    Connection, Database, Error,
    database::{Host, default_socket_folder},
    passfile,
    tls::Mode,
};

impl Database {
    /// Tries each host in turn, until one takes writes. A name in the connection string wins over `application_name`.
    pub async fn connect(&self, application_name: &str) -> Result<Connection, Error> {
        let mut errors = Vec::new();
        let (mut hosts, last) = (Vec::from_iter(self.hosts.iter().enumerate()), self.last_server.get().host);
        hosts.sort_by_key(|(nth, _)| *nth != last);
        for (nth, host) in hosts {
            match self.connect_to_host(host, application_name).await {
                Ok(connection) => {
                    self.last_server.get().host = nth;
                    return Ok(connection);
                }
                Err(error) => errors.push(error.reworded(|why| format!("{host}: {why}"))),
            }
        }
        Err(Error::join(errors))
    }

    async fn connect_to_host(&self, host: &Host, application_name: &str) -> Result<Connection, Error> {
        let mut config = Config::new();
        config
            .user(&self.user)
            .dbname(&self.name)
            .channel_binding(self.channel_binding)
            .ssl_mode(SslMode::Disable);
        config.application_name(self.application_name.as_deref().unwrap_or(application_name));
        if let Some(options) = &self.options {
            config.options(options);
        }
        let password = self.password_for(host);
        if let Ok(Some(password)) = &password {
            config.password(password);
        }
        let connected = match host.socket() {
            Some(path) => {
                self.in_time(async {
                    writable(Connection::new(
                        config.connect_raw(UnixStream::connect(path).await?, NoTls).await?,
                    ))
                    .await
                })
                .await
            }
            None => self.connect_by_tcp(host, &config).await,
        };
        let no_password = match password {
            Err(ignored) => format!("it asks for a password, and {ignored}"),
            Ok(_) => "it asks for a password; give one in the URL, in PGPASSWORD or in ~/.pgpass".into(),
        };
        connected.map_err(|error| {
            error.reworded(|why| why.replace("invalid configuration: password missing", &no_password))
        })
    }

    fn password_for(&self, host: &Host) -> Result<Option<String>, String> {
        let (None, Some(path)) = (&self.password, &self.passfile) else { return Ok(self.password.clone()) };
        let name = if host.name == default_socket_folder() { "localhost" } else { &host.name };
        passfile::read(path, [name, &host.port.to_string(), &self.name, &self.user])
    }

    async fn connect_by_tcp(&self, host: &Host, config: &Config) -> Result<Connection, Error> {
        let mut addresses: Vec<SocketAddr> = match host.address {
            Some(address) => vec![(address, host.port).into()],
            None => {
                self.in_time(async { Ok(lookup_host((host.name.as_str(), host.port)).await?.collect()) })
                    .await?
            }
        };
        let last = self.last_server.get().address;
        addresses.sort_by_key(|address| Some(*address) != last);
        let mut errors: Vec<Error> = Vec::new();
        for address in addresses {
            match self.in_time(async { writable(self.negotiate(host, address, config).await?).await }).await {
                Ok(connection) => {
                    self.last_server.get().address = Some(address);
                    return Ok(connection);
                }
                Err(error) if errors.iter().any(|earlier| earlier.to_string() == error.to_string()) => {}
                Err(error) => errors.push(error),
            }
        }
        Err(Error::join(errors))
    }

    /// `allow` and `prefer` try the other way if the first is refused.
    async fn negotiate(
        &self,
        host: &Host,
        address: SocketAddr,
        config: &Config,
    ) -> Result<Connection, Error> {
        let (first, second) = match self.tls.mode {
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Prefer)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (SslMode::Require, None),
        };
        let refusal = match self.log_in(host, address, config, first).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        let may_be_the_way = match refusal.code() {
            Some(code) => *code == SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
            None => !refusal.is_transient(),
        };
        let Some(second) = second.filter(|_| may_be_the_way) else { return Err(refusal) };
        self.log_in(host, address, config, second).await.map_err(|error| {
            match error.to_string() == refusal.to_string() {
                true => error,
                false => Error::join(vec![refusal, error]),
            }
        })
    }

    async fn log_in(
        &self,
        host: &Host,
        address: SocketAddr,
        config: &Config,
        mode: SslMode,
    ) -> Result<Connection, Error> {
        if mode == SslMode::Disable {
            return Ok(Connection::new(config.connect_raw(self.dial(address).await?, NoTls).await?));
        }
        let mut connector = self.tls.connector().map_err(Error::permanent)?;
        let Ok(tls) = MakeTlsConnect::<TcpStream>::make_tls_connect(&mut connector, &host.name);
        let mut config = config.clone();
        config.ssl_mode(mode).ssl_negotiation(self.tls.negotiation);
        Ok(Connection::new(config.connect_raw(self.dial(address).await?, tls).await?))
    }

    async fn dial(&self, address: SocketAddr) -> std::io::Result<TcpStream> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream);
        if let Some(keepalive) = self.keepalive {
            socket.set_tcp_keepalive(
                &TcpKeepalive::new()
                    .with_time(keepalive.idle)
                    .with_interval(keepalive.interval)
                    .with_retries(keepalive.count),
            )?;
        }
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(self.user_timeout))?;
        Ok(stream)
    }

    async fn in_time<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let late = |_| Error::transient(format!("no answer within {} s", self.connect_timeout.as_secs()));
        tokio::time::timeout(self.connect_timeout, step).await.map_err(late)?
    }
}

async fn writable(connection: Connection) -> Result<Connection, Error> {
    let answer = connection.client.simple_query("SHOW transaction_read_only").await?;
    let is_off = |message: &SimpleQueryMessage| matches!(message, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("off"))));
    match answer.iter().any(is_off) {
        true => Ok(connection),
        false => Err(Error::transient("it takes no writes: it is a standby, or read-only")),
    }
}
