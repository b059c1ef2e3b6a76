//! Routing clients: applications that run a gateway's engine for one bucket, under a lease.

use std::time::Duration;

use crate::{link::CONTACT_LIMIT, names::BucketId};

/// How long a routing client serves, from before it sent its last follow call that was answered.
/// The control server waits [`CONTACT_LIMIT`] from the call's arrival. The difference allows for
/// clocks that run at different rates.
pub const CLIENT_LEASE: Duration = CONTACT_LIMIT.saturating_sub(Duration::from_millis(500));
/// How long its follow call is kept waiting when there is no news. A lease must outlast two calls.
pub const CLIENT_FOLLOW_WAIT: Duration = Duration::from_millis(400);
/// The most routing clients of one bucket.
pub const MAX_BUCKET_CLIENTS: usize = 200;
/// The most routing clients of all buckets together.
pub const MAX_ROUTING_CLIENTS: usize = 1000;

/// Begins the id in a routing client's calls. No gateway's id has a colon, so a control server that
/// gives no leases refuses such a call.
pub const CLIENT_ID_PREFIX: &str = "client:";

/// The id under which the control server knows a client that calls itself `own`. It has the bucket
/// of the client's token, so no client can pass for a gateway or for another bucket's client.
pub fn client_id(bucket: BucketId, own: &str) -> String {
    format!("{CLIENT_ID_PREFIX}{bucket}:{own}")
}

/// The bucket in a [`client_id`]. None for a gateway's id.
pub fn bucket_of_client(id: &str) -> Option<BucketId> {
    id.strip_prefix(CLIENT_ID_PREFIX)?.split_once(':')?.0.parse().ok().map(BucketId)
}
