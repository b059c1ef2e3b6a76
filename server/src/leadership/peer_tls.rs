//! TLS between control servers, with no certificate to set up. Each makes a key pair when it
//! starts, and believes the public keys that it finds in Postgres (RFC 7250).

use std::sync::Arc;

use anyhow::{Context, Result};
use memdeck_control::ServerIdentity;
use tokio::sync::watch;
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, verify_tls13_signature_with_raw_key},
    pki_types::{
        CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
    },
    server::{
        AlwaysResolvesServerRawPublicKeys,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};

use crate::http::PEER_PROTOCOL;

/// What stands before the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410).
const ED25519_HEADER: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// This run's key pair.
pub struct PeerIdentity {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
    pub(super) public_key: Vec<u8>,
    server: Arc<ServerConfig>,
}

impl PeerIdentity {
    /// As a server, it admits whoever is among `others` at the time.
    pub(super) fn generate(others: watch::Receiver<Vec<ServerIdentity>>) -> Result<Self> {
        let provider = Arc::new(memdeck_dial::crypto_provider());
        let private = [ED25519_HEADER, &rand::random::<[u8; 32]>()[..]].concat();
        let private =
            provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(private).into())?;
        let public_key = private.public_key().context("the key has no public part")?.to_vec();
        let key = Arc::new(CertifiedKey::new(vec![public_key.clone().into()], private));
        let known = KnownPeers { provider: provider.clone(), peers: others };
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(Arc::new(known))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key.clone())));
        server.alpn_protocols = vec![PEER_PROTOCOL.to_vec()];
        server.send_tls13_tickets = 0;
        Ok(Self { provider, key, public_key, server: Arc::new(server) })
    }

    pub fn server(&self) -> Arc<ServerConfig> {
        self.server.clone()
    }

    /// Talks to that run of `console`, and to nothing else that may have its address.
    pub(super) fn client_of(&self, peer: &ServerIdentity) -> Result<ClientConfig> {
        let peers = watch::channel(vec![peer.clone()]).1;
        let known = KnownPeers { provider: self.provider.clone(), peers };
        let own = AlwaysResolvesClientRawPublicKeys::new(self.key.clone());
        let mut client = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(known))
            .with_client_cert_resolver(Arc::new(own));
        client.alpn_protocols = vec![PEER_PROTOCOL.to_vec()];
        client.resumption = Resumption::disabled();
        Ok(client)
    }
}

#[derive(Debug)]
struct KnownPeers {
    provider: Arc<CryptoProvider>,
    peers: watch::Receiver<Vec<ServerIdentity>>,
}

impl KnownPeers {
    fn check(&self, key: &[u8]) -> Result<(), Error> {
        let known = self.peers.borrow().iter().any(|peer| peer.public_key == key);
        known.then_some(()).ok_or(Error::InvalidCertificate(CertificateError::UnknownIssuer))
    }
}

/// The methods that the two verifiers' traits have in common.
macro_rules! raw_key_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("control servers speak only TLS 1.3".to_owned()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = SubjectPublicKeyInfoDer::from(&key[..]);
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KnownPeers {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    raw_key_signatures!();
}

impl ClientCertVerifier for KnownPeers {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    raw_key_signatures!();
}

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    fn listed(identity: &PeerIdentity) -> ServerIdentity {
        let [host, data_folder, address, version] = Default::default();
        let public_key = identity.public_key.clone();
        ServerIdentity { public_key, host, data_folder, address, version }
    }

    async fn meet(client: &PeerIdentity, expected: &PeerIdentity, server: &PeerIdentity) -> bool {
        let (near, far) = tokio::io::duplex(1 << 16);
        let connector = TlsConnector::from(Arc::new(client.client_of(&listed(expected)).unwrap()));
        let (connected, accepted) = tokio::join!(
            connector.connect("console".try_into().unwrap(), near),
            TlsAcceptor::from(server.server()).accept(far)
        );
        connected.is_ok() && accepted.is_ok()
    }

    #[tokio::test]
    async fn both_ends_must_be_listed() {
        let others = watch::Sender::default();
        let [leader, standby, stranger] =
            [(); 3].map(|()| PeerIdentity::generate(others.subscribe()).unwrap());
        others.send_replace(vec![listed(&standby)]);
        assert!(meet(&standby, &leader, &leader).await);
        assert!(!meet(&stranger, &leader, &leader).await);
        assert!(!meet(&standby, &leader, &stranger).await);
    }
}
