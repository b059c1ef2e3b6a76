//! Starts and kills the control server, and carries calls to whichever run of it there is.

use std::{cell::RefCell, rc::Rc, time::Duration};

use futures::{
    channel::oneshot,
    future::{join, join_all, join5},
};

use super::{
    bucket_driver,
    database::SimulatedDatabase,
    driver, health,
    process::{ControlProcess, CopyWatcher},
    restarts,
};
use crate::{
    exemptions::RoutingTimeline,
    world::{Machine, Network, Scheduler},
};

const DATABASE_RETRY: Duration = Duration::from_millis(250);

pub struct ControlPort {
    pub clock: Rc<Scheduler>,
    pub network: Rc<Network>,
    pub database: Rc<SimulatedDatabase>,
    pub timeline: Rc<RoutingTimeline>,
    pub watcher: Rc<CopyWatcher>,
    running: RefCell<Option<Rc<ControlProcess>>>,
}

impl ControlPort {
    pub fn new(clock: &Rc<Scheduler>, network: &Rc<Network>, database: SimulatedDatabase) -> Self {
        let (clock, network, database) = (Rc::clone(clock), Rc::clone(network), database.into());
        let (timeline, watcher, running) = Default::default();
        Self { clock, network, database, timeline, watcher, running }
    }

    pub fn start(self: &Rc<Self>) {
        let (rollout, rollout_changes, observations, fences, agents, reports) = Default::default();
        let process: Rc<ControlProcess> = Rc::new(ControlProcess {
            clock: Rc::clone(&self.clock),
            network: Rc::clone(&self.network),
            database: Rc::clone(&self.database),
            timeline: Rc::clone(&self.timeline),
            watcher: Rc::clone(&self.watcher),
            rollout,
            rollout_changes,
            recheck: RefCell::default(),
            observations,
            fences,
            agents,
            reports,
        });
        let port: Rc<Self> = Rc::clone(self);
        self.clock.spawn(Machine::Control, async move {
            while port.database.round_trip().await.is_none() {
                port.clock.sleep(DATABASE_RETRY).await;
            }
            process.recall();
            port.running.replace(Some(Rc::clone(&process)));
            let (control, snapshot) = (&*process, process.snapshot());
            let clusters = snapshot.clusters.iter();
            let clusters = clusters
                .map(|it| join(health::judge(control, it.id), driver::drive(control, it.id)));
            // A bucket that is made later is a copy, and has no operations.
            let buckets = snapshot.buckets.iter().map(|it| bucket_driver::drive(control, it.id));
            let (collector, saver) = (health::collect(&process), process.keep_saving_gateways());
            join5(
                collector,
                join_all(clusters),
                join_all(buckets),
                restarts::drive(control),
                saver,
            )
            .await;
        });
    }

    pub fn kill(&self) {
        self.running.take();
        self.clock.kill(Machine::Control);
    }

    /// Has the control server run `handler`. The request goes on its way even if the caller gives
    /// up. None if it fails, or if the control server is dead before the answer has arrived.
    pub async fn call<T: 'static>(
        self: &Rc<Self>,
        from: Machine,
        handler: impl AsyncFnOnce(&ControlProcess) -> Option<T> + 'static,
    ) -> Option<T> {
        let (port, (reply, replied)) = (Rc::clone(self), oneshot::channel());
        self.clock.spawn(Machine::Outside, async move {
            port.network.cross((from, Machine::Control)).await;
            let (answer, answered) = oneshot::channel();
            let callee: Option<Rc<ControlProcess>> = port.running.borrow().clone();
            if let Some(process) = callee.clone() {
                let handle = async move { _ = answer.send(handler(&process).await) };
                port.clock.spawn(Machine::Control, handle);
            } else {
                drop(answer);
            }
            let answer: Option<T> = answered.await.ok().flatten();
            port.network.cross((Machine::Control, from)).await;
            let [then, now] =
                [&callee, &port.running.borrow()].map(|it| it.as_ref().map(Rc::as_ptr));
            _ = reply.send(answer.filter(|_| then == now));
        });
        replied.await.ok().flatten()
    }
}
