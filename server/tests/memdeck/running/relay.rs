//! Stands between a gateway and its console, as a reverse proxy and a bad network would.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use crate::harness::listen_async;

#[derive(Default)]
pub struct Faults {
    /// The console gets each report, but the gateway does not hear that it did.
    pub losing_receipts: AtomicBool,
    pub lost_receipts: AtomicUsize,
}

/// Relays to `console_port` until the test ends, and gives its own port.
pub async fn start(console_port: u16, tls: Option<TlsAcceptor>, faults: Arc<Faults>) -> u16 {
    listen_async(move |gateway| {
        let (tls, faults) = (tls.clone(), faults.clone());
        async move {
            match tls {
                Some(tls) => pass(tls.accept(gateway).await?, console_port, &faults).await,
                None => pass(gateway, console_port, &faults).await,
            }
        }
    })
    .await
}

pub fn tls(certificate: &Path, key: &Path) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_file(certificate).unwrap()];
    let config = ServerConfig::builder_with_provider(memdeck_dial::crypto_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(config.with_single_cert(chain, PrivateKeyDer::from_pem_file(key).unwrap()).unwrap())
        .into()
}

async fn pass(
    mut gateway: impl AsyncRead + AsyncWrite + Unpin,
    console_port: u16,
    faults: &Faults,
) -> io::Result<()> {
    let mut console = TcpStream::connect(("127.0.0.1", console_port)).await?;
    let (mut up, mut down, mut is_report) = (vec![0; 65_536], vec![0; 65_536], false);
    loop {
        tokio::select! {
            read = gateway.read(&mut up) => {
                let request @ [_, ..] = &up[..read?] else { return Ok(()) };
                if request.starts_with(b"POST ") {
                    is_report = request.starts_with(b"POST /api/v1/gateway/report ");
                }
                console.write_all(request).await?;
            }
            read = console.read(&mut down) => {
                let answer @ [_, ..] = &down[..read?] else { return Ok(()) };
                if is_report && answer.starts_with(b"HTTP/1.1 204") && faults.losing_receipts.load(SeqCst) {
                    faults.lost_receipts.fetch_add(1, SeqCst);
                    return Ok(());
                }
                gateway.write_all(answer).await?;
                gateway.flush().await?;
            }
        }
    }
}
