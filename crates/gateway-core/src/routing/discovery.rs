//! A cluster's nodes, as ElastiCache's auto discovery lists them.

use std::{net::IpAddr, sync::Arc};

use memdeck_model::address::NodeAddress;

use super::node::RoutedNode;
use crate::lock;

#[derive(Clone)]
pub struct DiscoveryList {
    pub version: u64,
    pub nodes: Vec<Arc<RoutedNode>>,
}

impl DiscoveryList {
    /// The version of the list, then `host|ip|port` for each node. Some clients dial the second
    /// field whatever it holds, so a name stands there too for as long as it has not resolved.
    pub fn listing(&self) -> String {
        let nodes = self.nodes.iter().filter_map(|node| {
            let NodeAddress::Tcp { host, port } = &node.endpoint.address else { return None };
            Some(match lock(&node.info.ip).filter(|_| host.parse::<IpAddr>().is_err()) {
                Some(ip) => format!("{host}|{ip}|{port}"),
                None => format!("{host}|{host}|{port}"),
            })
        });
        format!("{}\n{}\n", self.version, nodes.collect::<Vec<String>>().join(" "))
    }
}
