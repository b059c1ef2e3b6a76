//! Pings every node, so that a control server that loses sight of them can ask whether the gateway
//! has too. The pings have connections of their own, and never wait behind clients' requests.

use std::{
    collections::HashMap,
    io, mem,
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_dial::{DialError, Stream};
use memdeck_gateway_core::{
    lock,
    routing::{PING_LIMIT, Pong, RoutedNode, Routes},
};
use memdeck_model::{address::NodeAddress, names::NodeId};
use memdeck_protocol::node::{NOOP, NOOP_REPLY};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use crate::dial::{ConnectError, NodeStream, connect_to_node};

const PAUSE: Duration = Duration::from_millis(500);

/// A task for each node.
#[derive(Default)]
pub struct NodePings(HashMap<NodeId, (Arc<RoutedNode>, AbortOnDropHandle<()>)>);

impl NodePings {
    /// Pings the nodes of `routes` from now on, and no others.
    pub fn update(&mut self, routes: &Routes) {
        let mut before = mem::take(&mut self.0);
        for node in &routes.nodes {
            let known = before.remove(&node.id).filter(|(known, _)| Arc::ptr_eq(known, node));
            let start = || AbortOnDropHandle::new(tokio::spawn(keep_pinging(Arc::clone(node))));
            self.0.insert(node.id, known.unwrap_or_else(|| (Arc::clone(node), start())));
        }
    }
}

async fn keep_pinging(node: Arc<RoutedNode>) {
    loop {
        let opened = connect_to_node(&node, PING_LIMIT).await;
        // A node at its connection limit is alive.
        let is_full = matches!(opened, Err(ConnectError::Dial(DialError::ConnectionLimit)));
        if let Ok(NodeStream { mut stream, incarnation }) = opened {
            while let Ok(Ok(true)) = timeout(PING_LIMIT, ping(&mut stream)).await {
                node.info.note_ping(Some(Pong { at: Instant::now(), incarnation }));
                sleep(PAUSE).await;
            }
        }
        node.info.note_ping(is_full.then(|| Pong { at: Instant::now(), incarnation: None }));
        if lock(&node.info.ip).is_none() {
            timeout(PING_LIMIT, resolve(&node)).await.ok();
        }
        sleep(PAUSE).await;
    }
}

/// Finds the address that discovery lists for a node which has never taken a connection.
async fn resolve(node: &RoutedNode) {
    let NodeAddress::Tcp { host, port } = &node.endpoint.address else { return };
    let found = memdeck_dial::resolve(host, *port).await.unwrap_or_default();
    if let Some(address) = found.iter().min_by_key(|address| address.is_ipv6()) {
        *lock(&node.info.ip) = Some(address.ip());
    }
}

async fn ping(stream: &mut Box<dyn Stream>) -> io::Result<bool> {
    stream.write_all(NOOP).await?;
    stream.flush().await?;
    let mut reply = [0; NOOP_REPLY.len()];
    stream.read_exact(&mut reply).await?;
    Ok(reply == NOOP_REPLY)
}
