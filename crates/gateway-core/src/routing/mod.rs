//! A snapshot, compiled for look-ups.

mod compile;
mod discovery;
mod node;
mod routes;

pub use self::{
    discovery::DiscoveryList,
    node::{Incarnation, PING_LIMIT, Pong, RoutedNode, unix_time},
    routes::{
        BucketSecret, PortRoute, ReplicaSet, ReplicaSetId, RoutedBucket, RoutedReplica, Routes,
    },
};
