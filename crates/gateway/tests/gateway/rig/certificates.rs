//! Both ends of TLS to a gateway, from one test authority.

use std::{net::SocketAddr, sync::Arc};

use memdeck_gateway::TlsFiles;
use memdeck_local::Authority;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::Client;

pub fn tls_files(authority: &Authority, required: bool) -> TlsFiles {
    let (certificate, key) = authority.server();
    TlsFiles { certificate, key, required }
}

/// A client that trusts `authority` alone. It shakes hands when it first sends.
pub fn tls_client(authority: &Authority, address: SocketAddr) -> Client {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority.file()).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(memdeck_dial::crypto_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let connection = ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
    Client::through(address, |socket| Box::new(StreamOwned::new(connection, socket)))
}
