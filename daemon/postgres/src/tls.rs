//! Whether a connection uses TLS, and with which files.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use onceq_tls::libpq::{self, Authorities, Check, Identity};
use tokio_postgres::config::SslNegotiation;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::parameters::Parameters;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Tls {
    pub(crate) mode: Mode,
    pub(crate) negotiation: SslNegotiation,
    trusts_system: bool,
    authorities: File,
    certificate: File,
    key: File,
    sends_name: bool,
    needs_tls13: bool,
}

#[derive(Clone, PartialEq, Eq)]
struct File {
    parameter: &'static str,
    path: Option<PathBuf>,
    /// Only a default file may be missing.
    is_named: bool,
}

impl Tls {
    pub(crate) fn new(given: &Parameters, home: Option<&Path>) -> Result<Self, String> {
        let modes = [
            ("disable", Mode::Disable),
            ("allow", Mode::Allow),
            ("prefer", Mode::Prefer),
            ("require", Mode::Require),
            ("verify-ca", Mode::VerifyCa),
            ("verify-full", Mode::VerifyFull),
        ];
        let trusts_system = given.text("sslrootcert").is_some_and(|name| name == "system");
        let mode = given.choice("sslmode", &modes)?.unwrap_or(if trusts_system {
            Mode::VerifyFull
        } else {
            Mode::Prefer
        });
        if trusts_system && mode != Mode::VerifyFull {
            return Err("sslrootcert=system needs sslmode=verify-full, since anyone can get a certificate that the system trusts".into());
        }
        let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
        let negotiation = given.choice("sslnegotiation", &negotiations)?.unwrap_or(SslNegotiation::Postgres);
        if negotiation == SslNegotiation::Direct && mode < Mode::Require {
            return Err("sslnegotiation=direct needs an sslmode of require or above".into());
        }
        given.allow("sslcompression", &["0"])?;
        let file = |parameter, default: &str| {
            let named = given.text(parameter).map(PathBuf::from);
            let is_named = named.is_some();
            File {
                parameter,
                path: named.or(home.map(|home| home.join(".postgresql").join(default))),
                is_named,
            }
        };
        let versions = [("TLSv1", false), ("TLSv1.1", false), ("TLSv1.2", false), ("TLSv1.3", true)];
        Ok(Self {
            mode,
            negotiation,
            trusts_system,
            authorities: file("sslrootcert", "root.crt"),
            certificate: file("sslcert", "postgresql.crt"),
            key: file("sslkey", "postgresql.key"),
            sends_name: given.choice("sslsni", &[("0", false), ("1", true)])?.unwrap_or(true),
            needs_tls13: given.choice("ssl_min_protocol_version", &versions)?.unwrap_or(false),
        })
    }

    pub(crate) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        let mut config = libpq::client(self.check()?, self.identity()?, self.needs_tls13);
        config.enable_sni = self.sends_name;
        Ok(MakeRustlsConnect::new(config))
    }

    /// As in libpq, a file of authorities is used whenever there is one, so that `require` then means `verify-ca`.
    fn check(&self) -> Result<Check, String> {
        if self.trusts_system {
            return Authorities::from_system().map(Check::IssuerAndName);
        }
        let parse = |pem: Vec<u8>| Authorities::from_pem(&pem).map_err(|why| self.authorities.unusable(why));
        match (self.authorities.read()?.map(parse).transpose()?, self.mode) {
            (Some(authorities), Mode::VerifyFull) => Ok(Check::IssuerAndName(authorities)),
            (Some(authorities), _) => Ok(Check::Issuer(authorities)),
            (None, Mode::VerifyCa | Mode::VerifyFull) => Err(
                "there is nothing to verify the server with; set sslrootcert to a file or to `system`, or make ~/.postgresql/root.crt".into(),
            ),
            (None, _) => Ok(Check::Nothing),
        }
    }

    fn identity(&self) -> Result<Option<Identity>, String> {
        let Some(certificate) = self.certificate.read()? else { return Ok(None) };
        let key = self.key.read()?.ok_or("there is a client certificate, but no key; set sslkey")?;
        Identity::from_pem(&certificate, &key)
            .map(Some)
            .map_err(|why| format!("sslcert and sslkey cannot be used: {why}"))
    }
}

impl File {
    fn read(&self) -> Result<Option<Vec<u8>>, String> {
        let Some(path) = &self.path else { return Ok(None) };
        match std::fs::read(path) {
            Ok(contents) => Ok(Some(contents)),
            // A service often has a home that it may not enter.
            Err(error) if !self.is_named && (error.kind() == ErrorKind::NotFound || !path.exists()) => {
                Ok(None)
            }
            Err(error) => Err(self.unusable(error)),
        }
    }

    fn unusable(&self, why: impl std::fmt::Display) -> String {
        format!(
            "{} {} cannot be used: {why}",
            self.parameter,
            self.path.as_deref().unwrap_or(Path::new("")).display()
        )
    }
}
