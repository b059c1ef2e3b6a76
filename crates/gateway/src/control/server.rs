//! What a gateway needs of its control server, wherever that runs.

use memdeck_gateway_core::engine::BRIEF_CALL;
use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
    problem::{Problem, ProblemKind},
};
use tokio::time::timeout;

/// The calls of [`memdeck_model::link`] and [`memdeck_model::feed`]. The gateway bounds each with
/// a time-out, and repeats all but a flush, a dump and a publication if they fail.
pub trait ControlApi: Send + Sync + 'static {
    fn follow(&self, position: Position) -> impl Future<Output = CallResult<Update>> + Send;

    fn report(&self, report: Report) -> impl Future<Output = CallResult<()>> + Send;

    fn flush(&self, request: FlushRequest) -> impl Future<Output = CallResult<()>> + Send;

    fn sweep(&self, call: SweepCall) -> impl Future<Output = CallResult<()>> + Send;

    fn fence(&self, request: FenceRequest) -> impl Future<Output = CallResult<()>> + Send;

    fn dump(&self, request: DumpRequest) -> impl Future<Output = CallResult<Dump>> + Send;

    fn publish(
        &self,
        publication: Publication,
    ) -> impl Future<Output = CallResult<FeedTimestamp>> + Send;

    fn poll(&self, poll: FeedPoll) -> impl Future<Output = CallResult<FeedBatch>> + Send;
}

/// A problem's message goes to the gateway's log, and must hold no secret.
pub type CallResult<T> = Result<T, Problem>;

/// Tells the control server to wait for the caller no longer.
pub async fn sign_off(control: &impl ControlApi, position: Position) {
    timeout(BRIEF_CALL, control.follow(Position { leaving: true, ..position })).await.ok();
}

/// An update with a snapshot can have megabytes. Its JSON is compiled here, in an optimized crate.
pub fn write_update(update: &Update) -> CallResult<Vec<u8>> {
    serde_json::to_vec(update).map_err(unwritable)
}

/// Likewise, as a busy gateway sends thousands of samples each second.
pub fn write_report(report: &Report) -> CallResult<Vec<u8>> {
    serde_json::to_vec(report).map_err(unwritable)
}

fn unwritable(error: serde_json::Error) -> Problem {
    Problem::new(ProblemKind::Internal, error.to_string())
}

pub fn read_update(json: &[u8]) -> Option<Update> {
    serde_json::from_slice(json).ok()
}
