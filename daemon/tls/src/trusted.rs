//! A set of trusted certificates, and what they vouch for.

use std::path::PathBuf;

use rustls::{
    CertificateError, Error, RootCertStore,
    client::{verify_server_cert_signed_by_trust_anchor, verify_server_name},
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

/// The DER of the object identifier for a common name.
const COMMON_NAME: [u8; 5] = [6, 3, 0x55, 4, 3];

#[derive(Debug)]
pub(crate) struct Trusted {
    certificates: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
}

impl Trusted {
    pub(crate) fn from_pem(pem: &[u8]) -> Result<Self, String> {
        match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
            Ok(none) if none.is_empty() => Err("it has no certificate in PEM form".into()),
            certificates => certificates.map(Self::new).map_err(|error| error.to_string()),
        }
    }

    pub(crate) fn from_system() -> Result<Self, String> {
        // The crate would go on without it, in silence.
        if let Some(path) =
            std::env::var_os("SSL_CERT_FILE").filter(|path| !path.is_empty()).map(PathBuf::from)
        {
            let read = std::fs::read(&path).map_err(|error| error.to_string());
            read.and_then(|pem| Self::from_pem(&pem)).map_err(|why| {
                format!("SSL_CERT_FILE names {}, which cannot be used: {why}", path.display())
            })?;
        }
        match rustls_native_certs::load_native_certs().certs {
            none if none.is_empty() => {
                Err("the system has no certificates; install ca-certificates, or set SSL_CERT_FILE".into())
            }
            certificates => Ok(Self::new(certificates)),
        }
    }

    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self { certificates, roots }
    }

    pub(crate) fn has(&self, certificate: &CertificateDer<'_>) -> bool {
        self.certificates.iter().any(|trusted| trusted == certificate)
    }

    /// A server may also show a trusted certificate as its own, as curl allows. Its names and dates still count.
    pub(crate) fn verify(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<(), Error> {
        self.verify_issuer(own, chain, now, algorithms)?;
        verify_name(own, name, self.has(own))
    }

    pub(crate) fn verify_issuer(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, algorithms.all) {
            // It has no trusted issuer, or is marked as an authority's, as all that `openssl req -x509` makes.
            // Both refusals come after the check of its dates.
            Err(Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::Other(_)))
                if self.has(own) =>
            {
                Ok(())
            }
            verdict => verdict,
        }
    }
}

/// With `by_common_name`, that stands in where the certificate has no other name.
pub(crate) fn verify_name(
    own: &CertificateDer<'_>,
    name: &ServerName<'_>,
    by_common_name: bool,
) -> Result<(), Error> {
    match verify_server_name(&ParsedCertificate::try_from(own)?, name) {
        Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
            if presented.is_empty() && by_common_name && has_common_name(own, &name.to_str()) =>
        {
            Ok(())
        }
        verdict => verdict,
    }
}

/// A certificate that is made with `-subj /CN=host` alone has no other name.
fn has_common_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    let mut alone = RootCertStore::empty();
    alone.add_parsable_certificates([certificate.clone()]);
    let is_name = |field: &[u8]| match field.strip_prefix(&COMMON_NAME) {
        Some([_tag, length, text @ ..]) => {
            usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name.as_bytes())
        }
        _ => false,
    };
    alone.roots.iter().any(|root| root.subject.windows(COMMON_NAME.len() + 2 + name.len()).any(is_name))
}
