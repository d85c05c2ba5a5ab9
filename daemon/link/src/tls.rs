//! TLS 1.3 with raw public keys (RFC 7250), pinned in both directions.
//!
//! There are no certificates, so nothing expires and no clock is consulted. Resumption is off,
//! because a resumed session would skip the check of the key.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use onceq_peer::{Identity, PublicKey};
use quinn::{
    ConnectionError, TransportErrorCode,
    crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig},
};
use rustls::{
    AlertDescription, CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};

use super::wire::Format;

/// Why a node dials.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Link,
    Join,
}

/// The versions of the protocol are agreed in Hello. These say only how frames are put on streams.
const COMPACT_ALPN: &[u8] = b"onceq/2";
const FIXED_ALPN: &[u8] = b"onceq/1";
const JOIN_ALPN: &[u8] = b"onceq-join/1";

impl Purpose {
    /// The preferred one first.
    fn alpns(self) -> Vec<Vec<u8>> {
        match self {
            Self::Link => vec![COMPACT_ALPN.into(), FIXED_ALPN.into()],
            Self::Join => vec![JOIN_ALPN.into()],
        }
    }
}

/// The application's code for a key that is refused after the handshake.
pub(super) const DISTRUST_CODE: u8 = 1;
/// TLS wants a name, though only the key counts.
pub(super) const SERVER_NAME: &str = "onceq";

pub(super) struct Tls {
    provider: Arc<CryptoProvider>,
    own: Arc<CertifiedKey>,
}

impl Tls {
    pub(super) fn new(identity: &Identity) -> anyhow::Result<Self> {
        let provider = onceq_tls::provider();
        let secret =
            provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(identity.pkcs8()).into())?;
        let own = Arc::new(CertifiedKey::new(vec![identity.public_key().spki().into()], secret));
        Ok(Self { provider, own })
    }

    pub(super) fn server(
        &self,
        trusts: impl Fn(Option<PublicKey>) -> bool + Send + Sync + 'static,
    ) -> anyhow::Result<QuicServerConfig> {
        let mut config = rustls::ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(self.pin(trusts))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(self.own.clone())));
        config.alpn_protocols = [Purpose::Link.alpns(), Purpose::Join.alpns()].concat();
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(config.try_into()?)
    }

    /// For one dial. If another key than `expected` answers, it is left in `impostor`.
    pub(super) fn client(
        &self,
        expected: PublicKey,
        purpose: Purpose,
        impostor: Arc<OnceLock<PublicKey>>,
    ) -> anyhow::Result<QuicClientConfig> {
        let trusts = move |key: Option<PublicKey>| {
            if let Some(other) = key.filter(|key| *key != expected) {
                impostor.get_or_init(|| other);
            }
            key == Some(expected)
        };
        let mut config = rustls::ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(self.pin(trusts))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(self.own.clone())));
        config.alpn_protocols = purpose.alpns();
        config.resumption = Resumption::disabled();
        config.enable_sni = false;
        Ok(config.try_into()?)
    }

    fn pin(&self, trusts: impl Fn(Option<PublicKey>) -> bool + Send + Sync + 'static) -> Arc<Pin> {
        Arc::new(Pin {
            trusts: Box::new(trusts),
            algorithms: self.provider.signature_verification_algorithms,
        })
    }
}

/// The key that the far end has proved to hold.
pub(super) fn proven_key(connection: &quinn::Connection) -> Option<PublicKey> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    PublicKey::from_spki(chain.first()?)
}

fn has_alpn(connection: &quinn::Connection, alpn: &[u8]) -> bool {
    let data = connection.handshake_data().and_then(|data| data.downcast::<HandshakeData>().ok());
    data.is_some_and(|data| data.protocol.as_deref() == Some(alpn))
}

pub(super) fn is_for_joining(connection: &quinn::Connection) -> bool {
    has_alpn(connection, JOIN_ALPN)
}

pub(super) fn format(connection: &quinn::Connection) -> Format {
    if has_alpn(connection, COMPACT_ALPN) { Format::Compact } else { Format::Fixed }
}

fn distrust() -> TransportErrorCode {
    TransportErrorCode::crypto(AlertDescription::AccessDenied.into())
}

/// Whether this node refused the far end's key.
pub(super) fn is_distrust(error: &ConnectionError) -> bool {
    matches!(error, ConnectionError::TransportError(error) if error.code == distrust())
}

/// Whether the far end refused this node's key.
pub(super) fn is_distrusted(error: &ConnectionError) -> bool {
    matches!(error, ConnectionError::ConnectionClosed(close) if close.error_code == distrust())
        || matches!(error, ConnectionError::ApplicationClosed(close) if close.error_code == DISTRUST_CODE.into())
}

struct Pin {
    trusts: Box<dyn Fn(Option<PublicKey>) -> bool + Send + Sync>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl fmt::Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pin")
    }
}

impl Pin {
    fn check(&self, spki: &[u8]) -> Result<(), Error> {
        if (self.trusts)(PublicKey::from_spki(spki)) {
            return Ok(());
        }
        Err(CertificateError::ApplicationVerificationFailure.into())
    }
}

/// The part that the two verifier traits share. A public key is no secret: it is the signature that
/// shows the far end to be its owner.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            spki: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &spki.as_ref().into(), signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pin {
    verify_signatures!();

    fn verify_server_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(spki).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Pin {
    verify_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(spki).map(|()| ClientCertVerified::assertion())
    }
}
