//! Connects the process that the gateway runs in to a bucket, with no port and no secret.

use std::sync::Weak;

use memdeck_dial::Stream;
use memdeck_model::names::BucketId;

use crate::{pool::WorkerPool, worker::WorkerMessage};

const BUFFER_BYTES: usize = 64 << 10;

/// Opens connections that are served like any client's. It does not keep the gateway running.
#[derive(Clone)]
pub struct InProcessConnector(pub(crate) Weak<WorkerPool>);

impl InProcessConnector {
    /// None if the gateway has stopped or is full. If it has no such bucket, the connection ends
    /// after one line of error.
    pub fn open(&self, bucket: BucketId) -> Option<Box<dyn Stream>> {
        let pool = self.0.upgrade().filter(|pool| !pool.stopping.is_cancelled())?;
        let (ours, theirs) = tokio::io::duplex(BUFFER_BYTES);
        let message =
            WorkerMessage::accept_in_process(&pool.calls.shared, bucket, Box::new(theirs))?;
        pool.next_worker()?.messages.send(message).ok()?;
        Some(Box::new(ours))
    }
}
