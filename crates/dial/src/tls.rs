//! TLS towards a node.

use std::sync::{Arc, OnceLock};

use memdeck_model::routing::NodeTls;
use rustls::{
    CertificateError, ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio_rustls::TlsConnector;

use crate::{DialError, Stream};

pub(crate) const HANDSHAKE_FAILED: &str =
    "The TLS handshake failed. Check that memcached runs with --enable-ssl.";

/// The one TLS provider of the whole program.
#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub fn crypto_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Checks that `pem` holds certificates that can be trusted for a node.
pub fn check_certificates(pem: &str) -> Result<(), DialError> {
    roots_from(pem).map(drop)
}

fn roots_from(pem: &str) -> Result<Arc<RootCertStore>, DialError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok),
    );
    if roots.is_empty() {
        return Err(DialError::Tls(
            "That holds no certificate. Paste PEM, from BEGIN CERTIFICATE on.",
        ));
    }
    Ok(Arc::new(roots))
}

fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    Arc::clone(ROOTS.get_or_init(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    }))
}

pub(crate) async fn shake_hands(
    stream: Box<dyn Stream>,
    host: &str,
    settings: &NodeTls,
) -> Result<Box<dyn Stream>, DialError> {
    let roots = settings.ca.as_deref().map_or_else(|| Ok(system_roots()), roots_from)?;
    let config = ClientConfig::builder_with_provider(Arc::new(crypto_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|_| DialError::Tls("TLS could not be set up."))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let name = ServerName::try_from(host.to_owned())
        .map_err(|_| DialError::Tls("No certificate can be issued for that host name."))?;
    match TlsConnector::from(Arc::new(config)).connect(name, stream).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(DialError::Tls(explain(error.get_ref().and_then(|e| e.downcast_ref())))),
    }
}

fn explain(error: Option<&rustls::Error>) -> &'static str {
    use CertificateError::{Expired, ExpiredContext, NotValidForName, NotValidForNameContext};
    match error {
        Some(rustls::Error::InvalidCertificate(
            NotValidForName | NotValidForNameContext { .. },
        )) => "The node's certificate is for another name. Use an address that it lists.",
        Some(rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. })) => {
            "The node's certificate has expired. Renew it."
        }
        Some(rustls::Error::InvalidCertificate(_)) => {
            "The node's certificate is not trusted. Give the certificate of the authority that signed it."
        }
        _ => HANDSHAKE_FAILED,
    }
}
