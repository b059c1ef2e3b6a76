//! The loops that a gateway and a routing client both run while they serve.

use std::sync::Arc;

use memdeck_gateway_core::routing::Routes;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{calls::ControlCalls, publisher::ChangePublisher, server::ControlApi};

/// Carries the engines' calls and changes to the control server. Drop it before `served` is
/// cancelled: it does not return.
pub async fn send_calls(
    control: &impl ControlApi,
    calls: &ControlCalls,
    changes: &mut ChangePublisher<'_>,
    routes: &watch::Receiver<Arc<Routes>>,
    served: &CancellationToken,
) {
    let restarts = &calls.restarts;
    tokio::join!(
        restarts.supervise("flush loop", served, || calls.send_flushes(control, routes.clone())),
        restarts.supervise("sweep call loop", served, || calls.send_sweeps(control)),
        async { while restarts.panicked("change publishing loop", changes.run(control)).await {} },
        restarts.supervise("change polling loop", served, || calls.subscriptions.run(control)),
        restarts.supervise("fence call loop", served, || calls.send_fences(control)),
        restarts.supervise("key dump loop", served, || calls.send_dumps(control)),
    );
}
