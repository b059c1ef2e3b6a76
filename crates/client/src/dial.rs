//! Opens a connection to a gateway: TCP, TLS and the login.

use std::{fmt::Display, sync::Arc};

use bytes::BytesMut;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsConnector;

use crate::{
    Error, Result,
    settings::{Address, Settings},
    wire,
};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub type Stream = Box<dyn Duplex>;

pub struct Dialer {
    pub settings: Settings,
    tls: Option<TlsConnector>,
}

impl Dialer {
    pub fn new(settings: Settings) -> Result<Self> {
        let tls = settings.tls.then(|| connector(&settings)).transpose()?;
        Ok(Self { settings, tls })
    }

    /// Returns once the gateway has shown that it serves a bucket on the connection.
    pub async fn dial(&self, address: &Address) -> Result<Stream> {
        let opened = timeout(self.settings.timeout, self.open(address)).await;
        opened.unwrap_or_else(|_| Err(address.unavailable("it did not answer in time")))
    }

    async fn open(&self, address: &Address) -> Result<Stream> {
        let broken = |cause: std::io::Error| address.unavailable(cause);
        let socket = TcpStream::connect((&*address.host, address.port)).await.map_err(broken)?;
        socket.set_nodelay(true).map_err(broken)?;
        let mut stream: Stream = Box::new(socket);
        if let Some(tls) = &self.tls {
            let name = ServerName::try_from(address.host.clone());
            let name = name.map_err(|cause| address.misconfigured(cause))?;
            stream = Box::new(tls.connect(name, stream).await.map_err(|cause| {
                match cause.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
                    Some(refusal) => address.misconfigured(format!("TLS failed: {refusal}")),
                    None => broken(cause),
                }
            })?);
        }
        let greeting = match &self.settings.login {
            Some(login) => format!("set auth 0 0 {}\r\n{login}\r\n", login.len()),
            None => "mn\r\n".to_owned(),
        };
        stream.write_all(greeting.as_bytes()).await.map_err(broken)?;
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

impl Address {
    pub fn unavailable(&self, cause: impl Display) -> Error {
        Error::Unavailable(format!("{}:{}: {cause}", self.host, self.port))
    }

    fn misconfigured(&self, cause: impl Display) -> Error {
        Error::Setup(format!("cannot use the gateway {}:{}: {cause}", self.host, self.port))
    }
}

fn connector(settings: &Settings) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = &settings.authorities {
        let unreadable = |cause: &dyn Display| {
            Error::Setup(format!("cannot read certificates from {}: {cause}", file.display()))
        };
        let certificates = CertificateDer::pem_file_iter(file).map_err(|e| unreadable(&e))?;
        roots.add_parsable_certificates(certificates.map_while(Result::ok));
        if roots.is_empty() {
            return Err(unreadable(&"it holds none"));
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[allow(deprecated, reason = "ring builds with only a C compiler")]
    let provider = rustls::crypto::CryptoProvider::get_default()
        .map_or_else(|| Arc::new(rustls::crypto::ring::default_provider()), Arc::clone);
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::Setup(format!("cannot set up TLS: {cause}")))?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}
