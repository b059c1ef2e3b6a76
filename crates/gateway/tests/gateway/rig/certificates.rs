//! A certificate authority for one test, made with the `openssl` program.

use std::{fs, net::SocketAddr, path::PathBuf, process::Command, sync::Arc};

use memdeck_gateway::TlsConfig;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, pem::PemObject},
};
use tempfile::TempDir;

use super::Client;

pub struct Authority(TempDir);

impl Authority {
    /// It has signed one certificate, for 127.0.0.1.
    pub fn create() -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.request("-subj /CN=authority -keyout ca.key -out ca.pem");
        authority.request(
            "-subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        );
        authority
    }

    fn request(&self, arguments: &str) {
        let output = Command::new("openssl")
            .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(' '))
            .args(arguments.split_whitespace())
            .current_dir(&self.0)
            .output()
            .expect("openssl is not installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn pem(&self) -> String {
        fs::read_to_string(self.path("ca.pem")).unwrap()
    }

    pub fn files(&self, required: bool) -> TlsConfig {
        TlsConfig { certificate: self.path("server.pem"), key: self.path("server.key"), required }
    }

    /// A client that trusts this authority alone. It shakes hands when it first sends.
    pub fn client(&self, address: SocketAddr) -> Client {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path("ca.pem")).unwrap()).unwrap();
        let config = ClientConfig::builder_with_provider(memdeck_dial::crypto_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let connection = ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
        Client::through(address, |socket| Box::new(StreamOwned::new(connection, socket)))
    }
}
