//! Connects a gateway to a node, for requests or for pings.

use std::{rc::Rc, sync::Arc, time::Duration};

use memdeck_gateway_core::{
    engine::Handshake,
    routing::{Incarnation, PING_LIMIT, Pong, RoutedNode},
};
use memdeck_protocol::node::{NOOP, NOOP_REPLY};

use super::process::GatewayProcess;
use crate::world::{ByteStream, Machine, host_at};

const PING_PAUSE: Duration = Duration::from_millis(500);

/// Connects and makes the handshake, each within `limit`.
pub async fn dial(
    gateway: &GatewayProcess,
    node: &RoutedNode,
    limit: Duration,
) -> Option<(ByteStream, Option<Incarnation>)> {
    let host = Machine::Node(host_at(&node.endpoint.address));
    let connect = gateway.control.network.connect(gateway.machine(), host);
    let stream: ByteStream = gateway.clock.within(limit, connect).await??;
    stream.write(&Handshake::request(node));
    let greet = async {
        let mut handshake = Handshake::default();
        loop {
            let mut input: Vec<u8> = Vec::new();
            stream.read(&mut input).await?;
            if let Some(hello) = handshake.receive(&input, node, gateway.clock.wall()).ok()? {
                return Some(hello.incarnation);
            }
        }
    };
    let incarnation: Option<Incarnation> = gateway.clock.within(limit, greet).await??;
    Some((stream, incarnation))
}

/// Ends when no routes have the node any more.
pub async fn keep_pinging(gateway: Rc<GatewayProcess>, node: Arc<RoutedNode>) {
    let (clock, is_wanted) = (&gateway.clock, || Arc::strong_count(&node) > 1);
    while is_wanted() {
        if let Some((stream, incarnation)) = dial(&gateway, &node, PING_LIMIT).await {
            while is_wanted() && clock.within(PING_LIMIT, ping(&stream)).await == Some(Some(())) {
                node.info.note_ping(Some(Pong { at: clock.now(), incarnation }));
                clock.sleep(PING_PAUSE).await;
            }
        }
        node.info.note_ping(None);
        clock.sleep(PING_PAUSE).await;
    }
}

async fn ping(stream: &ByteStream) -> Option<()> {
    stream.write(NOOP);
    let mut reply: Vec<u8> = Vec::new();
    while reply != NOOP_REPLY {
        stream.read(&mut reply).await?;
    }
    Some(())
}
