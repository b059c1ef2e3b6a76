//! Carries a gateway's calls for fences and flushes to the control server. None of the loops ends.

use std::{rc::Rc, sync::Arc, time::Duration};

use memdeck_gateway_core::{
    engine::FlushStep,
    messages::{EngineCommand, FENCE_CALL_LIMIT},
};
use memdeck_model::link::FenceRequest;
use memdeck_protocol::refusal::FLUSH_FAILED;

use super::process::{GatewayProcess, ThreadMessage};

/// Stands for a wait with no limit.
const IDLE: Duration = Duration::from_secs(3600);

async fn call_for_fence(gateway: &GatewayProcess, request: FenceRequest) -> bool {
    let call = gateway.control.call(gateway.machine(), async |it| it.fence(request).await);
    gateway.clock.within(FENCE_CALL_LIMIT, call).await == Some(Some(()))
}

pub async fn fence_writes(gateway: Rc<GatewayProcess>) {
    let fences = &gateway.shared.fences;
    loop {
        let request: FenceRequest = gateway.changes.until(|| fences.next_writes()).await;
        let is_taken: bool = call_for_fence(&gateway, request.clone()).await;
        gateway.clock.sleep(fences.writes_answered(&request, is_taken)).await;
    }
}

pub async fn fence_nodes(gateway: Rc<GatewayProcess>) {
    let (fences, clock) = (&gateway.shared.fences, &gateway.clock);
    loop {
        if let Some(request) = fences.next_nodes(clock.now()) {
            let is_taken: bool = call_for_fence(&gateway, request.clone()).await;
            fences.nodes_answered(&request, is_taken, clock.now());
        }
        clock.within(fences.recheck_nodes_after().unwrap_or(IDLE), gateway.changes.changed()).await;
    }
}

pub async fn flush(gateway: Rc<GatewayProcess>) {
    let clock = &gateway.clock;
    loop {
        let routes = Arc::clone(&gateway.routes.borrow());
        let step = gateway.flushes.borrow_mut().poll(&routes, clock.now());
        match step {
            Some(FlushStep::Call { id, request, .. }) => {
                let gateway: Rc<GatewayProcess> = Rc::clone(&gateway);
                clock.spawn(gateway.machine(), async move {
                    let call =
                        gateway.control.call(gateway.machine(), async |it| it.flush(request).await);
                    let outcome = call.await.ok_or(&FLUSH_FAILED);
                    gateway.flushes.borrow_mut().answered(id, outcome);
                    gateway.changes.notify();
                });
            }
            Some(FlushStep::Done(waiters, outcome)) => {
                for (thread, to) in waiters {
                    let command = EngineCommand::Flushed(to, outcome);
                    gateway.threads[thread].send(ThreadMessage::Command(command));
                }
            }
            None => {
                let deadline = gateway.flushes.borrow().deadline();
                let limit: Duration = deadline.map_or(IDLE, |deadline| deadline - clock.now());
                clock.within(limit, gateway.changes.changed()).await;
            }
        }
    }
}
