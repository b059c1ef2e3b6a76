//! Stands in for the agent of a host with one managed node: follows its order, and reports.

use std::{
    cell::{Cell, RefCell},
    pin::pin,
    rc::Rc,
    time::Duration,
};

use futures::future::{Either, select};
use memdeck_model::{
    agent_link::{ProcessOrder, ProcessState, ProcessStatus, REPORT_WAIT},
    memcached_settings::MemcachedSettings,
    names::NodeId,
};

use crate::{
    control::{ControlPort, ControlProcess},
    memcached::SimulatedNode,
    world::{Machine, Scheduler},
};

/// After a call or a start that has failed, and after a crash.
const RETRY: Duration = Duration::from_millis(500);
const CALL_LIMIT: Duration = REPORT_WAIT.saturating_add(Duration::from_secs(2));

pub struct SimulatedAgent {
    id: NodeId,
    node: Rc<SimulatedNode>,
    control: Rc<ControlPort>,
    /// Its last order, and the run that it last started. Both are on its disk.
    order: Cell<ProcessOrder>,
    run: Cell<u32>,
    status: RefCell<Option<ProcessStatus>>,
    /// For each time that it has stopped the process, the run that this was for.
    pub stops: RefCell<Vec<u32>>,
}

impl SimulatedAgent {
    /// For a `node` that runs as `order` says.
    pub fn new(
        id: NodeId,
        node: Rc<SimulatedNode>,
        control: &Rc<ControlPort>,
        order: ProcessOrder,
    ) -> Self {
        let (control, (status, stops)) = (Rc::clone(control), Default::default());
        Self { id, node, control, order: order.into(), run: order.run.into(), status, stops }
    }

    /// It runs until its machine is killed, which leaves the node running.
    pub fn start(self: &Rc<Self>) {
        self.status.take();
        let (clock, machine) = (&self.control.clock, Machine::Agent(self.id));
        clock.spawn(machine, Rc::clone(self).supervise());
        clock.spawn(machine, Rc::clone(self).keep_reporting());
    }

    /// A new status ends the call that waits, and begins another.
    async fn keep_reporting(self: Rc<Self>) {
        let (clock, changes, id) = (&self.control.clock, &self.node.changes, self.id);
        loop {
            let status: ProcessStatus = changes.until(|| self.status.borrow().clone()).await;
            let (sent, known) = (status.clone(), self.order.get());
            let report =
                async move |control: &ControlProcess| control.report(id, sent, known).await;
            let call = clock.within(CALL_LIMIT, self.control.call(Machine::Agent(id), report));
            let news =
                changes.until(|| (self.status.borrow().as_ref() != Some(&status)).then_some(()));
            match select(pin!(call), pin!(news)).await {
                Either::Left((Some(Some(order)), _)) => {
                    self.order.set(order);
                    changes.notify();
                }
                Either::Left(_) => clock.sleep(RETRY).await,
                Either::Right(_) => {}
            }
        }
    }

    fn set_status(&self, state: ProcessState, run: u32, settings: MemcachedSettings) {
        self.status.replace(Some(ProcessStatus::new(self.order.get().id, run, state, settings)));
        self.node.changes.notify();
    }

    async fn supervise(self: Rc<Self>) {
        let (clock, node): (&Scheduler, &Rc<SimulatedNode>) = (&self.control.clock, &self.node);
        loop {
            clock.sleep(clock.micros(100..3000)).await;
            let order: ProcessOrder = self.order.get();
            let is_ordered_anew = || self.order.get() != order;
            if !node.is_running() {
                if !self.start_process().await {
                    clock
                        .within(RETRY, node.changes.until(|| is_ordered_anew().then_some(())))
                        .await;
                }
            } else if order.run != self.run.get() && order.may_restart {
                self.set_status(ProcessState::Starting, order.run, order.settings);
                if node.stop_gracefully() {
                    clock.log(format_args!("The agent stops {} for run {}.", self.id, order.run));
                    self.stops.borrow_mut().push(order.run);
                }
                node.await_exit().await;
            } else {
                self.set_status(ProcessState::Running, self.run.get(), node.settings.get());
                node.changes
                    .until(|| (is_ordered_anew() || !node.is_running()).then_some(()))
                    .await;
                if !node.is_running() {
                    self.set_status(ProcessState::Crashed, self.run.get(), node.settings.get());
                    clock.sleep(RETRY).await;
                }
            }
        }
    }

    /// In the next second, in which memcached takes its file. False if it does not start.
    async fn start_process(&self) -> bool {
        let (clock, node) = (&self.control.clock, &self.node);
        clock.sleep(clock.time_until(Duration::ZERO) + clock.millis(2..60)).await;
        node.changes.until(|| (!node.is_kept_down.get()).then_some(())).await;
        let ProcessOrder { run, settings, .. } = self.order.get();
        if node.refuses_settings.get() && settings != node.settings.get() {
            self.set_status(ProcessState::Failed, run, settings);
            return false;
        }
        self.run.set(run);
        let how: &str = if node.start(settings) { "warm" } else { "empty" };
        clock.log(format_args!("The agent starts run {run} of {}, {how}.", self.id));
        self.control.database.count(&format!("{how} starts by an agent"), 1);
        true
    }
}
