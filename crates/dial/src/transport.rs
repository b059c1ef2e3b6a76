//! A byte stream, and TLS over it.

use std::{io, sync::Arc};

use rustls::{ClientConfig, RootCertStore, crypto::CryptoProvider, pki_types::ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

/// A byte stream. Flush after writing: TLS buffers.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// The one TLS provider of Memdeck.
#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub fn crypto_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// The authorities that the system trusts now.
pub fn system_roots() -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
}

/// Makes the TLS handshake with a server whose certificate must be for `name`.
pub async fn start_tls(
    stream: Box<dyn Stream>,
    name: ServerName<'static>,
    config: Arc<ClientConfig>,
) -> io::Result<Box<dyn Stream>> {
    Ok(Box::new(TlsConnector::from(config).connect(name, stream).await?))
}

/// What TLS objected to, if the handshake did not just break off.
pub fn tls_fault(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}
