//! A snapshot, compiled for look-ups.

mod compile;
mod discovery;
mod key_route;
mod node;
mod patch;
mod routes;
#[cfg(test)]
mod tests;

pub use self::{
    discovery::DiscoveryList,
    key_route::{KeyPlace, KeyRoute},
    node::{Incarnation, PING_LIMIT, Pong, RoutedNode, unix_time},
    routes::{
        BucketSecret, PortRoute, ReplicaSet, ReplicaSetId, RoutedBucket, RoutedReplica, Routes,
    },
};
