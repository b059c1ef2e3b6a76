//! Connects to a node, and makes the handshake.

use std::time::{Duration, SystemTime};

use memdeck_dial::{DialError, Stream};
use memdeck_gateway_core::{
    engine::{Handshake, HandshakeError, NodeHello},
    lock,
    routing::{Incarnation, RoutedNode},
};
use socket2::SockRef;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};

/// A connection on which the node has answered.
pub struct NodeStream {
    pub stream: Box<dyn Stream>,
    /// None if the node does not tell.
    pub incarnation: Option<Incarnation>,
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error(transparent)]
    Handshake(HandshakeError),
}

/// The connection and the handshake may each take `limit`.
pub async fn connect_to_node(
    node: &RoutedNode,
    limit: Duration,
) -> Result<NodeStream, ConnectError> {
    let (mut stream, socket) = memdeck_dial::connect_with_socket(&node.endpoint, limit).await?;
    // Otherwise the kernel would go on sending writes for minutes after this gateway has given up
    // on them, or has died.
    SockRef::from(&socket).set_linger(Some(Duration::ZERO)).ok();
    if let Some(peer) = SockRef::from(&socket).peer_addr().ok().and_then(|peer| peer.as_socket()) {
        *lock(&node.info.ip) = Some(peer.ip());
    }
    drop(socket);
    let hello = timeout(limit, shake_hands(&mut stream, node)).await;
    match hello.unwrap_or(Err(HandshakeError::Silent)) {
        Ok(NodeHello { dialect, incarnation }) => {
            Ok(NodeStream { stream: memdeck_dial::speaking(dialect, stream), incarnation })
        }
        Err(HandshakeError::ConnectionLimit) => Err(DialError::ConnectionLimit.into()),
        Err(error) => Err(ConnectError::Handshake(error)),
    }
}

async fn shake_hands(
    stream: &mut Box<dyn Stream>,
    node: &RoutedNode,
) -> Result<NodeHello, HandshakeError> {
    // A node that has hung up may have said why first. If not, the read fails too.
    let _ = stream.write_all(&Handshake::request(node)).await;
    let _ = stream.flush().await;
    let (mut handshake, mut buffer) = (Handshake::default(), vec![0; 8 << 10]);
    while let Ok(length @ 1..) = stream.read(&mut buffer).await {
        if let Some(hello) = handshake.receive(&buffer[..length], node, SystemTime::now())? {
            return Ok(hello);
        }
    }
    Err(HandshakeError::Rejected)
}
