//! TLS for clients and towards nodes.

use std::{fs, io::Write, net::SocketAddr, sync::Arc};

use memdeck_gateway::{GatewayStartError, TlsFiles};
use memdeck_local::{Authority, Memcached};
use memdeck_model::routing::{NodeEndpoint, NodeTls};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::rig::{Client, NODE_FAILED, Rig, SHOP, endpoint, eventually, loopback, packet::*};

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

#[test]
fn every_port_serves_tls_beside_plain_clients() {
    let authority = Authority::create().unwrap();
    let rig = Rig::with(2, |config| config.tls = Some(tls_files(&authority, false)));
    let large = "x".repeat(900_000);
    let mut client = tls_client(&authority, loopback(rig.port(SHOP)));
    assert!(client.set("k", &large).get("k").unwrap() == large);
    client.send("get k\r\n".repeat(10));
    (0..10).for_each(|_| assert_eq!(client.values()[0].1, large));
    client.send("quit\r\n").expect_end();
    assert_eq!(rig.client(SHOP).get("k").unwrap(), large);

    let mut binary = tls_client(&authority, rig.config.listen);
    assert_eq!(binary.exchange(Packet::login("shop", "shop-secret")).status, 0);
    assert_eq!(binary.exchange(Packet::new(GET, "k")).value, large.as_bytes());
}

#[test]
fn tls_can_be_required() {
    let authority = Authority::create().unwrap();
    let rig = Rig::with(1, |config| config.tls = Some(tls_files(&authority, true)));
    rig.client(SHOP).ask("get k\r\n", "CLIENT_ERROR this gateway requires TLS\r\n").expect_end();
    tls_client(&authority, loopback(rig.port(SHOP))).set("k", "v");
}

#[test]
fn a_new_certificate_is_taken_up_without_closing_a_connection() {
    let (old, new) = (Authority::create().unwrap(), Authority::create().unwrap());
    let (files, renewed) = (tls_files(&old, true), tls_files(&new, true));
    let rig = Rig::with(1, |config| config.tls = Some(files.clone()));
    let address = loopback(rig.port(SHOP));
    let trusts = |authority: &Authority| {
        tls_client(authority, address).stream.get_mut().write(b"mn\r\n").is_ok()
    };
    let mut veteran = tls_client(&old, address);
    veteran.set("k", "v");

    fs::copy(renewed.certificate, files.certificate).unwrap();
    rig.console.await_problem("no usable pair");
    assert!(trusts(&old) && !trusts(&new));

    fs::copy(renewed.key, files.key).unwrap();
    eventually("the problem is gone", || rig.console.position().problems.is_empty());
    assert!(trusts(&new) && !trusts(&old));
    assert_eq!(veteran.get("k").unwrap(), "v");
}

#[test]
fn unusable_files_stop_the_start_and_are_named() {
    let (authority, mut rig) = (Authority::create().unwrap(), Rig::start(0));
    let files = tls_files(&authority, false);
    rig.config.tls = Some(TlsFiles { key: files.certificate.clone(), ..files });
    let started = rig.console.try_to_start(&rig.config);
    let Err(GatewayStartError::Tls(message)) = started else { panic!("it started") };
    assert!(message.ends_with("server.pem holds no private key in PEM."), "{message}");
}

#[test]
fn a_node_is_used_over_tls_only_if_its_certificate_is_trusted() {
    let (authority, stranger) = (Authority::create().unwrap(), Authority::create().unwrap());
    let TlsFiles { certificate, key, .. } = tls_files(&authority, true);
    let options = format!("ssl_chain_cert={},ssl_key={}", certificate.display(), key.display());
    let node = Memcached::builder().args(["-Z", "-o", &options]).start().unwrap();
    let trusting = |authority: &Authority| NodeEndpoint {
        tls: Some(NodeTls { ca: Some(authority.pem()) }),
        ..endpoint(&node.address())
    };
    let (rig, mut client) = Rig::over(&[trusting(&stranger)], |_| {}).with_client();
    assert_eq!(client.try_set("k", "v"), NODE_FAILED);
    rig.console.change(|snapshot| snapshot.clusters[0].nodes[0].endpoint = trusting(&authority));
    let large = "x".repeat(900_000);
    assert_eq!(client.set("k", &large).get("k").unwrap(), large);
}
