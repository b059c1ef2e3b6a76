//! What a gateway needs of its console, wherever that runs, and the loops that call it.

pub(crate) mod census;
pub(crate) mod flush;
pub(crate) mod follow;
mod reach;
pub(crate) mod report;
mod snapshot_file;

use memdeck_model::link::{FlushRequest, Position, Report, SweepCall, Update};

/// The four calls of [`memdeck_model::link`]. The gateway bounds each with a time-out, and
/// repeats all but a flush if they fail.
pub trait Console: Send + Sync + 'static {
    fn follow(
        &self,
        position: Position,
    ) -> impl Future<Output = Result<Update, ConsoleError>> + Send;

    fn report(&self, report: Report) -> impl Future<Output = Result<(), ConsoleError>> + Send;

    fn flush(&self, request: FlushRequest)
    -> impl Future<Output = Result<(), ConsoleError>> + Send;

    fn sweep(&self, call: SweepCall) -> impl Future<Output = Result<(), ConsoleError>> + Send;
}

/// Why a call failed, in a sentence for the gateway's log. It must hold no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConsoleError(pub String);
