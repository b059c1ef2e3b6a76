//! The clients that go to a bucket's old servers themselves, past every gateway.

use std::{cell::Cell, rc::Rc};

use memdeck_checker::{
    record::{OpKey, OpResult, Protocol},
    wire::{OpReply, OpRequest},
};
use memdeck_model::{names::NodeId, routing::OldServersRoute};
use memdeck_node_io::old_keys::OldKeys;

use crate::world::{Machine, Network, host_at};

pub struct DirectClients {
    network: Rc<Network>,
    keys: OldKeys,
    pub are_allowed: Cell<bool>,
}

impl DirectClients {
    pub fn new(network: &Rc<Network>, route: &OldServersRoute) -> Self {
        let keys: OldKeys = OldKeys::new(route).expect("a known hashing");
        Self { network: Rc::clone(network), keys, are_allowed: true.into() }
    }

    pub fn hosts(&self) -> Vec<NodeId> {
        self.keys.route.servers.iter().map(|it| host_at(&it.node.endpoint.address)).collect()
    }

    /// None if the key is not adopted, and so is none of theirs.
    pub fn host_of(&self, key: OpKey) -> Option<NodeId> {
        let id: NodeId = self.keys.server_of(key.to_string().as_bytes())?;
        let server = self.keys.route.servers.iter().find(|server| server.node.id == id)?;
        Some(host_at(&server.node.endpoint.address))
    }

    /// None if it was not sent.
    pub async fn call(&self, protocol: Protocol, request: &OpRequest) -> Option<OpReply> {
        let host = Machine::Node(self.host_of(request.key)?);
        let stream = self.network.connect(Machine::Outside, host).await?;
        stream.write(&protocol.pipeline(&[*request]).expect("memory takes every write"));
        let reply = stream.parse(&mut Vec::new(), |input| protocol.read(request, input)).await;
        Some(reply.unwrap_or_else(|error| OpResult::Failed(error.to_string()).into()))
    }
}
