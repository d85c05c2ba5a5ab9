//! TLS by the rules of PostgreSQL's own client, which checks as little or as much as it is told to.

use std::sync::Arc;

use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key},
    pki_types::{
        CertificateDer, PrivateKeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime, pem::PemObject,
    },
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};

use crate::{
    provider,
    trusted::{Trusted, verify_name},
};

/// Those who may vouch for a server.
#[derive(Debug)]
pub struct Authorities(Trusted);

impl Authorities {
    pub fn from_pem(pem: &[u8]) -> Result<Self, String> {
        Trusted::from_pem(pem).map(Self)
    }

    pub fn from_system() -> Result<Self, String> {
        Trusted::from_system().map(Self)
    }
}

/// What is asked of the server's certificate.
#[derive(Debug)]
pub enum Check {
    Nothing,
    Issuer(Authorities),
    IssuerAndName(Authorities),
}

/// The certificate that a client shows, with its key.
pub struct Identity(CertifiedKey);

impl Identity {
    pub fn from_pem(certificates: &[u8], key: &[u8]) -> Result<Self, String> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(certificates).map_while(Result::ok).collect();
        if chain.is_empty() {
            return Err("there is no certificate in PEM form".into());
        }
        let key =
            PrivateKeyDer::from_pem_slice(key).map_err(|_| "there is no unencrypted key in PEM form")?;
        let key = provider().key_provider.load_private_key(key).map_err(|error| error.to_string())?;
        let pair = CertifiedKey::new(chain, key);
        // Any other error is of a certificate that rustls cannot parse, and the server may.
        match pair.keys_match() {
            Err(Error::InconsistentKeys(_)) => Err("the key is not that of the certificate".into()),
            _ => Ok(Self(pair)),
        }
    }
}

pub fn client(check: Check, identity: Option<Identity>, needs_tls13: bool) -> ClientConfig {
    let verifier = Verifier { check, algorithms: provider().signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(if needs_tls13 { const { &[&TLS13] } } else { rustls::DEFAULT_VERSIONS })
        .expect("ring has these versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match identity {
        Some(Identity(pair)) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"postgresql".into()];
    config
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    algorithms: WebPkiSupportedAlgorithms,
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
        if let Check::Issuer(authorities) | Check::IssuerAndName(authorities) = &self.check {
            if ParsedCertificate::try_from(own).is_err() {
                return Err(Error::General(
                    "it is not of X.509 version 3; issue it with a subjectAltName".into(),
                ));
            }
            authorities.0.verify_issuer(own, chain, now, self.algorithms)?;
        }
        if let Check::IssuerAndName(_) = self.check {
            verify_name(own, name, true)?;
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

    /// Even a certificate that is not checked must be the server's own, or channel binding would prove nothing.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(own)?, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// `openssl x509 -req` makes certificates of version 1, which rustls parses only as an authority's.
fn public_key(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    const SEQUENCE: u8 = 0x30;
    let mut alone = RootCertStore::empty();
    alone.add(certificate.clone())?;
    let contents = alone.roots.first().map_or(&[][..], |root| &root.subject_public_key_info);
    let header = match u16::try_from(contents.len()).map(u16::to_be_bytes) {
        Ok([0, length @ ..0x80]) => vec![SEQUENCE, length],
        Ok([0, length]) => vec![SEQUENCE, 0x81, length],
        Ok([high, low]) => vec![SEQUENCE, 0x82, high, low],
        Err(_) => return Err(Error::General("its key is too long".into())),
    };
    Ok([&header, contents].concat().into())
}
