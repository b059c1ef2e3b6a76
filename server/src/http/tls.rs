//! Tells plain HTTP, HTTPS and another control server apart, on the one port that they share.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;
use memdeck_gateway::{ServerCertificate, TlsFiles};
use tokio::{net::TcpStream, task::spawn_blocking, time::sleep};
use tokio_rustls::{
    LazyConfigAcceptor,
    rustls::{ServerConfig, server::Acceptor},
    server::TlsStream,
};
use tokio_util::either::Either;

/// The ALPN name by which a control server is told from a browser, on the same port.
pub const PEER_PROTOCOL: &[u8] = b"memdeck-console";
/// The first byte of a TLS handshake, which begins no HTTP method.
const HANDSHAKE: u8 = 0x16;
const RELOAD_EVERY: Duration = Duration::from_secs(1);

type HttpStream = Either<TcpStream, TlsStream<TcpStream>>;

/// How a request came.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HttpTransport {
    Plain,
    Tls,
    /// From another control server, which has proved that it is one.
    Peer,
}

/// What this control server shows in a handshake.
pub struct Tls {
    for_peers: Arc<ServerConfig>,
    certificate: Option<Arc<ServerCertificate>>,
}

impl Tls {
    /// `files` are a certificate chain and its key.
    pub fn new(for_peers: Arc<ServerConfig>, files: Option<(PathBuf, PathBuf)>) -> Result<Self> {
        let files = files.map(|(certificate, key)| TlsFiles { certificate, key, required: true });
        let certificate = files.map(ServerCertificate::load).transpose()?.map(Arc::new);
        Ok(Self { for_peers, certificate })
    }

    pub(super) async fn open(&self, stream: TcpStream) -> io::Result<(HttpStream, HttpTransport)> {
        let mut first = [0];
        stream.peek(&mut first).await?;
        if first != [HANDSHAKE] {
            return Ok((Either::Left(stream), HttpTransport::Plain));
        }
        let begun = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
        let hello = begun.client_hello();
        let is_peer = hello.alpn().into_iter().flatten().any(|it| it == PEER_PROTOCOL);
        let (config, transport) = match &self.certificate {
            _ if is_peer => (self.for_peers.clone(), HttpTransport::Peer),
            Some(certificate) => (certificate.acceptor().config().clone(), HttpTransport::Tls),
            None => return Err(io::Error::other("this control server has no certificate")),
        };
        Ok((Either::Right(begun.into_stream(config).await?), transport))
    }

    /// Takes up a renewed certificate. Never returns.
    pub(super) async fn keep_current(&self) {
        let Some(certificate) = &self.certificate else { return std::future::pending().await };
        let mut failure: Option<String> = None;
        loop {
            sleep(RELOAD_EVERY).await;
            let certificate = certificate.clone();
            let before = failure;
            failure = spawn_blocking(move || certificate.reload().err()).await.ok().flatten();
            if let Some(cause) = failure.as_ref().filter(|_| failure != before) {
                tracing::warn!(cause, "HTTPS keeps its last certificate");
            }
        }
    }
}
