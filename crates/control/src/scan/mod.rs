//! Reads a cluster's catalog.

mod load;

pub(crate) use memdeck_node_io::{dump::watchdog, error::ScanError as Setback};

pub(crate) mod catalog {
    pub(crate) use memdeck_node_io::catalog::{Catalog, CatalogBucket as Quota, KeyOwner as Owner};
}
pub(crate) mod link {
    pub(crate) use memdeck_node_io::{
        admin::NODE_WAIT,
        pipeline::{Pipelines as Links, exchange as converse},
    };
}
pub(crate) mod meter {
    pub(crate) use memdeck_node_io::meter::{CommandMeter as Meter, CommandMeters as Meters};
}
pub(crate) mod pacer {
    pub(crate) use memdeck_node_io::rate_limit::KeyRateLimiter as Pacer;
}
pub(crate) mod spool {
    pub(crate) use memdeck_node_io::spool::{KeySpool as Spool, STRIPES, Stripe};
}
