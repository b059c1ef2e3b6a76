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

#[cfg(feature = "routing")]
use crate::routing::InProcessRouter;
use crate::{
    Error, Result,
    settings::{GatewayAddress, UrlSettings},
    wire,
};

pub struct Dialer {
    pub settings: UrlSettings,
    tls: Option<Arc<ClientConfig>>,
    #[cfg(feature = "routing")]
    pub router: Option<Arc<InProcessRouter>>,
}

impl Dialer {
    pub async fn new(settings: UrlSettings) -> Result<Self> {
        Ok(Self {
            tls: settings.tls.then(|| tls_config(roots(&settings)?).map(Arc::new)).transpose()?,
            #[cfg(feature = "routing")]
            router: start_router(&settings).await?,
            settings,
        })
    }

    /// A connection for the change feed. `turn` counts the attempts, so that each gateway gets one.
    pub async fn dial_feed(&self, turn: usize) -> Result<Box<dyn Stream>> {
        #[cfg(feature = "routing")]
        match self.router.as_ref().map(|router| router.open()) {
            Some(Err(_)) if !self.settings.gateways.is_empty() => {}
            Some(opened) => return opened,
            None => {}
        }
        let gateways: &[GatewayAddress] = &self.settings.gateways;
        self.dial(&gateways[turn % gateways.len()]).await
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
        let mut buffer = BytesMut::new();
        let line = wire::read(&mut stream, &mut buffer, wire::take_line).await.map_err(broken)?;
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

#[cfg(feature = "routing")]
async fn start_router(settings: &UrlSettings) -> Result<Option<Arc<InProcessRouter>>> {
    let Some(routing) = &settings.routing else { return Ok(None) };
    let is_plain: bool = routing.console.starts_with("http:");
    let tls = tls_config(if is_plain { RootCertStore::empty().into() } else { roots(settings)? })?;
    Ok(Some(Arc::new(InProcessRouter::start(routing, tls, settings.timeout).await?)))
}

fn roots(settings: &UrlSettings) -> Result<Arc<RootCertStore>> {
    settings.authorities.as_deref().map_or_else(|| Ok(system_roots()), read_roots)
}

fn tls_config(roots: Arc<RootCertStore>) -> Result<ClientConfig> {
    // The application's own choice comes first.
    let provider =
        CryptoProvider::get_default().map_or_else(|| crypto_provider().into(), Arc::clone);
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::Setup(format!("cannot set up TLS: {cause}")))?;
    Ok(config.with_root_certificates(roots).with_no_client_auth())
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
