//! The certificate that clients are shown, kept in step with its files.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use memdeck_gateway_core::lock;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::config::{GatewayStartError, TlsFiles};

pub struct ServerCertificate {
    pub files: TlsFiles,
    loaded: Mutex<LoadedCertificate>,
}

struct LoadedCertificate {
    pem: PemPair,
    acceptor: TlsAcceptor,
}

#[derive(PartialEq)]
struct PemPair {
    chain: Vec<u8>,
    key: Vec<u8>,
}

impl ServerCertificate {
    pub fn load(files: TlsFiles) -> Result<Self, GatewayStartError> {
        let pem = PemPair::read(&files).map_err(GatewayStartError::Tls)?;
        let acceptor = pem.acceptor(&files).map_err(GatewayStartError::Tls)?;
        Ok(Self { files, loaded: Mutex::new(LoadedCertificate { pem, acceptor }) })
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        lock(&self.loaded).acceptor.clone()
    }

    /// Reads the files again. A pair that is unusable, as one is halfway through a renewal, leaves
    /// the last good one in use.
    pub fn reload(&self) -> Result<(), String> {
        let pem = PemPair::read(&self.files)?;
        if pem != lock(&self.loaded).pem {
            let acceptor = pem.acceptor(&self.files)?;
            *lock(&self.loaded) = LoadedCertificate { pem, acceptor };
            tracing::info!(file = %self.files.certificate.display(), "A new TLS certificate is in use");
        }
        Ok(())
    }
}

impl PemPair {
    fn read(files: &TlsFiles) -> Result<Self, String> {
        let read = |path: &Path| {
            fs::read(path).map_err(|error| format!("{} cannot be read: {error}.", path.display()))
        };
        Ok(Self { chain: read(&files.certificate)?, key: read(&files.key)? })
    }

    /// The parser's own errors can quote the file, which may be the key, so none is passed on.
    fn acceptor(&self, files: &TlsFiles) -> Result<TlsAcceptor, String> {
        let (chain_path, key_path) = (files.certificate.display(), files.key.display());
        let chain = CertificateDer::pem_slice_iter(&self.chain)
            .collect::<Result<Vec<CertificateDer<'static>>, _>>()
            .ok()
            .filter(|chain| !chain.is_empty())
            .ok_or_else(|| format!("{chain_path} holds no certificate in PEM."))?;
        let key = PrivateKeyDer::from_pem_slice(&self.key)
            .map_err(|_| format!("{key_path} holds no private key in PEM."))?;
        let config = ServerConfig::builder_with_provider(memdeck_dial::crypto_provider().into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| format!("{key_path} and {chain_path} are no usable pair: {error}."))?;
        Ok(Arc::new(config).into())
    }
}
