//! Takes the follower's steps: its calls, its commands to the engines and its snapshot file.

use std::{cell::RefCell, collections::BTreeSet, pin::pin, rc::Rc, sync::Arc, time::Duration};

use futures::future::select;
use memdeck_gateway_core::{
    engine::{FollowError, FollowStep, HEARTBEAT_LIMIT, SavedSnapshot, SnapshotFollower},
    messages::{EngineCommand, SavedUsage},
};
use memdeck_model::{
    link::{FOLLOW_WAIT, GatewayIdentity, Position, Update},
    names::NodeId,
    routing::Snapshot,
};

use super::{
    dial::keep_pinging,
    process::{GatewayProcess, ThreadMessage},
};

/// Stands in for the snapshot file: the snapshot, and whether it is released.
pub type SnapshotDisk = RefCell<Option<(Arc<Snapshot>, bool)>>;

pub async fn follow(gateway: Rc<GatewayProcess>, disk: Rc<SnapshotDisk>) {
    let (clock, id) = (&gateway.clock, format!("gateway-{}", gateway.number));
    let identity = GatewayIdentity { name: id.clone(), id, ..GatewayIdentity::default() };
    let saved = disk.borrow().clone();
    let saved = saved.map(|(snapshot, is_released)| SavedSnapshot { snapshot, is_released });
    let shared = Arc::clone(&gateway.shared);
    let mut follower = SnapshotFollower::new(shared, identity, saved, SavedUsage::default());
    let mut pinged: BTreeSet<NodeId> = BTreeSet::new();
    loop {
        match follower.next_step() {
            FollowStep::Call(limit) => {
                let answer = call(&gateway, follower.call(clock.now()), limit).await;
                follower.answered(answer, clock.now());
            }
            FollowStep::Sleep(pause) => clock.sleep(pause).await,
            FollowStep::Send(command) => {
                if let EngineCommand::Swap(_) = command {
                    gateway.draining.set(gateway.threads.len());
                }
                gateway
                    .threads
                    .iter()
                    .for_each(|it| it.send(ThreadMessage::Command(command.clone())));
            }
            FollowStep::Save(snapshot) => {
                clock.sleep(clock.micros(100..3000)).await;
                disk.replace(Some((snapshot, false)));
            }
            FollowStep::Settle(routes) => {
                for node in routes.nodes.iter().filter(|node| pinged.insert(node.id)) {
                    clock.spawn(
                        gateway.machine(),
                        keep_pinging(Rc::clone(&gateway), Arc::clone(node)),
                    );
                }
                let drained = gateway.changes.until(|| (gateway.draining.get() == 0).then_some(()));
                select(pin!(drained), pin!(heartbeats(&gateway, &follower))).await;
            }
            FollowStep::Acknowledged(routes) => {
                let (number, version) = (gateway.number, routes.version);
                clock.log(format_args!("Gateway {number} acknowledges snapshot {version}."));
                gateway.control.timeline.note_acknowledged(number, version, clock.elapsed());
                gateway.routes.replace(routes);
                gateway.changes.notify();
                accept_clients(&gateway);
            }
            FollowStep::MarkReleased => {
                clock.sleep(clock.micros(50..500)).await;
                disk.borrow_mut().iter_mut().for_each(|(_, is_released)| *is_released = true);
            }
            FollowStep::AcceptClients => accept_clients(&gateway),
        }
    }
}

async fn call(
    gateway: &GatewayProcess,
    position: Position,
    limit: Duration,
) -> Result<Update, FollowError> {
    let GatewayProcess { number, clock, control, .. } = gateway;
    let asked: Duration = clock.elapsed();
    let call = control.call(gateway.machine(), async |it| it.follow(position).await);
    let answer = clock.within(limit, call).await.ok_or(FollowError::TimedOut);
    let answer = answer.and_then(|it| it.ok_or(FollowError::Failed(String::new())));
    // A heartbeat that is kept waiting for news has reached the control server all the same.
    if answer.is_ok() || limit != HEARTBEAT_LIMIT {
        control.timeline.note_call(*number, (asked, clock.elapsed()), answer.is_ok());
    }
    answer
}

async fn heartbeats(gateway: &GatewayProcess, follower: &SnapshotFollower) {
    loop {
        gateway.clock.sleep(FOLLOW_WAIT).await;
        if call(gateway, follower.position(), HEARTBEAT_LIMIT).await.is_ok() {
            gateway.shared.note_contact(gateway.clock.now());
        }
    }
}

fn accept_clients(gateway: &Rc<GatewayProcess>) {
    let listener: Rc<GatewayProcess> = Rc::clone(gateway);
    gateway.control.network.listen(gateway.machine(), move |stream| {
        let thread: usize = listener.clock.below(listener.threads.len());
        listener.threads[thread].send(ThreadMessage::Accept(stream));
    });
}
