//! Opens a connection to a gateway: TCP, TLS and the login.

use std::{fmt::Display, path::Path, sync::Arc};

use bytes::BytesMut;
use memdeck_dial::transport::{Stream, crypto_provider, start_tls, system_roots, tls_fault};
use memdeck_protocol::node::NOOP;
use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use crate::{
    Error, Result,
    settings::{GatewayAddress, UrlSettings},
    wire,
};

pub struct Dialer {
    pub settings: UrlSettings,
    tls: Option<Arc<ClientConfig>>,
}

impl Dialer {
    pub fn new(settings: UrlSettings) -> Result<Self> {
        let tls = settings.tls.then(|| tls_config(&settings)).transpose()?;
        Ok(Self { settings, tls })
    }

    /// Returns once the gateway has shown that it serves a bucket on the connection.
    pub async fn dial(&self, address: &GatewayAddress) -> Result<Box<dyn Stream>> {
        let opened = timeout(self.settings.timeout, self.open(address)).await;
        opened.unwrap_or_else(|_| Err(address.unavailable("it did not answer in time")))
    }

    async fn open(&self, address: &GatewayAddress) -> Result<Box<dyn Stream>> {
        let broken = |cause: std::io::Error| address.unavailable(cause);
        let socket = TcpStream::connect((&*address.host, address.port)).await.map_err(broken)?;
        socket.set_nodelay(true).map_err(broken)?;
        let mut stream: Box<dyn Stream> = Box::new(socket);
        if let Some(tls) = &self.tls {
            let name = ServerName::try_from(address.host.clone());
            let name = name.map_err(|cause| address.misconfigured(cause))?;
            let secured = start_tls(stream, name, Arc::clone(tls)).await;
            stream = secured.map_err(|cause| match tls_fault(&cause) {
                Some(refusal) => address.misconfigured(format!("TLS failed: {refusal}")),
                None => broken(cause),
            })?;
        }
        stream.write_all(self.settings.login.as_deref().unwrap_or(NOOP)).await.map_err(broken)?;
        stream.flush().await.map_err(broken)?;
        let line = wire::read_line(&mut stream, &mut BytesMut::new()).await.map_err(broken)?;
        match wire::error_text(&line) {
            None if matches!(&line[..], b"STORED" | b"MN") => Ok(stream),
            None => Err(address.misconfigured("it is no Memdeck gateway")),
            Some(text) if line.starts_with(b"CLIENT_ERROR") => Err(address.misconfigured(text)),
            Some(text) => Err(address.unavailable(text)),
        }
    }
}

impl GatewayAddress {
    pub fn unavailable(&self, cause: impl Display) -> Error {
        Error::Unavailable(format!("{}:{}: {cause}", self.host, self.port))
    }

    fn misconfigured(&self, cause: impl Display) -> Error {
        Error::Setup(format!("cannot use the gateway {}:{}: {cause}", self.host, self.port))
    }
}

fn tls_config(settings: &UrlSettings) -> Result<Arc<ClientConfig>> {
    let roots = settings.authorities.as_deref().map_or_else(|| Ok(system_roots()), read_roots)?;
    // The application's own choice comes first.
    let provider =
        CryptoProvider::get_default().map_or_else(|| crypto_provider().into(), Arc::clone);
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::Setup(format!("cannot set up TLS: {cause}")))?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()))
}

fn read_roots(file: &Path) -> Result<Arc<RootCertStore>> {
    let unreadable = |cause: &dyn Display| {
        Error::Setup(format!("cannot read certificates from {}: {cause}", file.display()))
    };
    let certificates = CertificateDer::pem_file_iter(file).map_err(|e| unreadable(&e))?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.map_while(Result::ok));
    if roots.is_empty() { Err(unreadable(&"it holds none")) } else { Ok(roots.into()) }
}
