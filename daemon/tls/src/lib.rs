//! Whom onceq believes over TLS: the client, webhooks and `wss://` links alike, and PostgreSQL by its own rules.
//!
//! This crate is internal to onceq, and its Rust interface may change in any release.

pub mod libpq;
mod server;
mod trusted;

use std::{
    error::Error as StdError,
    sync::{Arc, Mutex, PoisonError},
};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
};
pub use server::server;
use trusted::Trusted;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Trusts the system's certificates, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name. They are read at the
/// first handshake and again after a refusal, so one can be added while the program runs.
pub fn system() -> ClientConfig {
    configure(Source::System(Mutex::default()))
}

/// Trusts the certificates in this PEM text. A server that shows one of them is believed whatever its names and dates.
pub fn trusting(pem: &[u8]) -> Result<ClientConfig, String> {
    Ok(configure(Source::Given(Trusted::from_pem(pem)?)))
}

/// Why a handshake has failed, in a way that trying again will not mend.
pub enum Failure {
    /// Nothing that is trusted vouches for the certificate.
    UnknownIssuer,
    /// The server speaks something other than TLS.
    NotTls,
    /// A certificate is for another name or time, or those to be trusted cannot be read.
    Other(String),
}

impl Failure {
    /// Looks for one among the causes of `error`.
    pub fn find(error: &(dyn StdError + 'static)) -> Option<Self> {
        match error.downcast_ref() {
            Some(Error::InvalidCertificate(
                CertificateError::UnknownIssuer | CertificateError::BadSignature | CertificateError::Other(_),
            )) => Some(Self::UnknownIssuer),
            Some(Error::InvalidCertificate(CertificateError::Expired)) => {
                Some(Self::Other("it has expired".into()))
            }
            Some(Error::InvalidCertificate(why)) => Some(Self::Other(why.to_string())),
            Some(Error::General(why)) => Some(Self::Other(why.clone())),
            Some(Error::InvalidMessage(_)) => Some(Self::NotTls),
            Some(_) => None,
            // The source of an I/O error skips the error that it wraps.
            None => match error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref) {
                Some(wrapped) => Self::find(wrapped),
                None => Self::find(error.source()?),
            },
        }
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::UnknownIssuer => f.write_str(
                "its certificate is not trusted; add it to the system's, or name it in SSL_CERT_FILE",
            ),
            Self::NotTls => f.write_str("it does not speak TLS on that port"),
            Self::Other(why) => write!(f, "its certificate is not trusted: {why}"),
        }
    }
}

fn configure(source: Source) -> ClientConfig {
    let verifier = Verifier { source, algorithms: provider().signature_verification_algorithms };
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth()
}

#[derive(Debug)]
struct Verifier {
    source: Source,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
enum Source {
    System(Mutex<Option<Trusted>>),
    Given(Trusted),
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify = |trusted: &Trusted| trusted.verify(own, chain, name, now, self.algorithms);
        match &self.source {
            Source::Given(trusted) if trusted.has(own) => {}
            Source::Given(trusted) => verify(trusted)?,
            Source::System(cache) => {
                let mut cache = cache.lock().unwrap_or_else(PoisonError::into_inner);
                let trusted = cache.take().map_or_else(Trusted::from_system, Ok).map_err(Error::General)?;
                verify(&trusted)?;
                *cache = Some(trusted);
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, own, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, own, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
