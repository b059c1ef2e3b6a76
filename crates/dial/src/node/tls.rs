//! TLS towards a node.

use std::sync::{Arc, LazyLock};

use memdeck_model::routing::NodeTls;
use rustls::{
    CertificateError, ClientConfig, RootCertStore,
    client::WebPkiServerVerifier,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};

use super::{error::DialError, pinning::PinningVerifier};
use crate::transport::{Stream, crypto_provider, start_tls, system_roots, tls_fault};

/// Read once, as nodes are dialled often.
static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(system_roots);

pub(crate) const HANDSHAKE_FAILED: &str =
    "The TLS handshake failed. Check that memcached runs with --enable-ssl.";

/// Checks that `pem` holds certificates that can be trusted for a node.
pub fn check_certificates(pem: &str) -> Result<(), DialError> {
    verifier_of(pem).map(drop)
}

fn verifier_of(pem: &str) -> Result<PinningVerifier, DialError> {
    let named: Vec<CertificateDer<'static>> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok).collect();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(named.iter().cloned());
    let signed =
        WebPkiServerVerifier::builder_with_provider(roots.into(), crypto_provider().into());
    let signed = signed.build().map_err(|_| {
        DialError::Tls("That holds no certificate. Paste PEM, from BEGIN CERTIFICATE on.")
    })?;
    Ok(PinningVerifier { signed, named })
}

pub(crate) async fn handshake(
    stream: Box<dyn Stream>,
    host: &str,
    settings: &NodeTls,
) -> Result<Box<dyn Stream>, DialError> {
    let config = ClientConfig::builder_with_provider(Arc::new(crypto_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|_| DialError::Tls("TLS could not be set up."))?;
    let config = match settings.ca.as_deref() {
        Some(pem) => {
            config.dangerous().with_custom_certificate_verifier(Arc::new(verifier_of(pem)?))
        }
        None => config.with_root_certificates(Arc::clone(&SYSTEM_ROOTS)),
    };
    let config = config.with_no_client_auth();
    let name = ServerName::try_from(host.to_owned())
        .map_err(|_| DialError::Tls("No certificate can be issued for that host name."))?;
    start_tls(stream, name, Arc::new(config)).await.map_err(|error| match tls_fault(&error) {
        Some(rustls::Error::InvalidCertificate(fault)) => DialError::Certificate(explain(fault)),
        _ => DialError::Tls(HANDSHAKE_FAILED),
    })
}

fn explain(fault: &CertificateError) -> &'static str {
    use CertificateError::{Expired, ExpiredContext, NotValidForName, NotValidForNameContext};
    match fault {
        NotValidForName | NotValidForNameContext { .. } => {
            "The node's certificate is for another name. Use an address that it lists."
        }
        Expired | ExpiredContext { .. } => "The node's certificate has expired. Renew it.",
        _ => {
            "The node's certificate is not trusted. Give that of the authority that signed it, or its own if it is self-signed."
        }
    }
}
