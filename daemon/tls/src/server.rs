//! The certificate of a front.

use std::{path::Path, sync::Arc};

use anyhow::{Context, ensure};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

/// `section` is that of the settings which name the files.
pub fn server(
    section: &str,
    cert: &Path,
    key: &Path,
    protocols: &[&[u8]],
) -> anyhow::Result<Arc<rustls::ServerConfig>> {
    let read_chain = || {
        let chain = CertificateDer::pem_file_iter(cert)?.collect::<Result<Vec<_>, _>>()?;
        ensure!(!chain.is_empty(), "it has no certificate in PEM form");
        Ok(chain)
    };
    let chain = read_chain().with_context(|| format!("{section}.tls_cert: {}", cert.display()))?;
    let secret = PrivateKeyDer::from_pem_file(key).with_context(|| {
        format!("{section}.tls_key: cannot read a key in PEM form from {}", key.display())
    })?;
    let builder = rustls::ServerConfig::builder_with_provider(crate::provider())
        .with_safe_default_protocol_versions()?;
    let mut config = builder
        .with_no_client_auth()
        .with_single_cert(chain, secret)
        .with_context(|| format!("{section}.tls_key does not go with {section}.tls_cert"))?;
    config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
    Ok(config.into())
}
