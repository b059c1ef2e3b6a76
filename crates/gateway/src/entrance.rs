//! A way into a bucket for the process that the gateway runs in, with no port and no secret.

use std::{
    net::Ipv4Addr,
    sync::{Arc, Weak},
    time::Instant,
};

use memdeck_dial::Stream;
use memdeck_model::names::BucketId;

use crate::{
    crew::Crew,
    worker::{Arrival, Order, Way},
};

const BUFFER_BYTES: usize = 64 << 10;

/// Opens connections that are served like any client's. It does not keep the gateway running.
#[derive(Clone)]
pub struct Entrance(pub(crate) Weak<Crew>);

impl Entrance {
    /// None if the gateway has stopped or is full. If it has no such bucket, the connection ends
    /// after one line of error.
    pub fn open(&self, bucket: BucketId) -> Option<Box<dyn Stream>> {
        let crew = self.0.upgrade().filter(|crew| !crew.stopping.is_cancelled())?;
        let (ours, theirs) = tokio::io::duplex(BUFFER_BYTES);
        let arrival = Arrival {
            stream: Box::new(theirs),
            peer: Ipv4Addr::LOCALHOST.into(),
            way: Way::Entrance(bucket),
            deadline: Instant::now(),
            seat: Arc::clone(&crew.seats).try_acquire_owned().ok()?,
        };
        crew.next_member()?.orders.send(Order::Adopt(arrival)).ok()?;
        Some(Box::new(ours))
    }
}
