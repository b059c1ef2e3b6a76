//! What a gateway needs of its console, wherever that runs, and the loops that call it.

pub(crate) mod census;
pub(crate) mod dump;
pub(crate) mod fence;
pub(crate) mod flush;
pub(crate) mod follow;
mod reach;
pub(crate) mod report;
mod snapshot_file;
pub(crate) mod usage_file;

use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
};

/// The calls of [`memdeck_model::link`] and [`memdeck_model::feed`]. The gateway bounds each with
/// a time-out, and repeats all but a flush, a dump and a publication if they fail.
pub trait Console: Send + Sync + 'static {
    fn follow(
        &self,
        position: Position,
    ) -> impl Future<Output = Result<Update, ConsoleError>> + Send;

    fn report(&self, report: Report) -> impl Future<Output = Result<(), ConsoleError>> + Send;

    fn flush(&self, request: FlushRequest)
    -> impl Future<Output = Result<(), ConsoleError>> + Send;

    fn sweep(&self, call: SweepCall) -> impl Future<Output = Result<(), ConsoleError>> + Send;

    fn fence(&self, request: FenceRequest)
    -> impl Future<Output = Result<(), ConsoleError>> + Send;

    fn dump(&self, request: DumpRequest)
    -> impl Future<Output = Result<Dump, ConsoleError>> + Send;

    fn publish(
        &self,
        publication: Publication,
    ) -> impl Future<Output = Result<FeedTimestamp, ConsoleError>> + Send;

    fn poll(&self, poll: FeedPoll) -> impl Future<Output = Result<FeedBatch, ConsoleError>> + Send;
}

/// Why a call failed, in a sentence for the gateway's log. It must hold no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConsoleError(pub String);
