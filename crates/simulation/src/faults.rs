//! What goes wrong, and for how long. Every fault ends by itself.

use std::{cell::Cell, time::Duration};

use futures::future::join;
use memdeck_checker::record::{Exception, Exemption};
use memdeck_model::{names::NodeId, operations::OperationPhase};

use crate::{cluster::SimulatedCluster, plan::bucket_id, world::Machine};

/// How long a fault or a change waits for the step of a bucket that it is aimed at.
pub const AIM_LIMIT: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
pub enum InjectedFault {
    /// It starts again afterwards: a node empty, a gateway from its snapshot file.
    Kill(Machine),
    /// Someone stops the node gracefully and starts it again, with no word to the control server.
    RestartUnannounced(NodeId),
    /// The node starts empty, though it has saved its memory file.
    RefuseFile(NodeId),
    /// The node does not start with new settings.
    RefuseSettings(NodeId),
    Pause(Machine),
    /// Nothing arrives between the two, and afterwards everything does.
    Cut(Machine, Machine),
    /// The same, only from the first to the second.
    Hold(Machine, Machine),
    /// The same, and half-way the first loses its connections. What it had sent arrives after that.
    HoldAndReset(Machine, Machine),
    Reset(Machine, Machine),
    Slow(Machine, Machine),
    StopPostgres,
    FailOverByHand(NodeId),
    Evict(NodeId),
    /// This gateway hears nothing from the control server, from the moment that a mirror is added.
    HoldInPreparing(usize),
    /// The control server dies when all gateways but this one have a move's new primaries.
    KillControlInSwitch {
        left_behind: usize,
        restarted: Option<usize>,
    },
}

impl InjectedFault {
    /// Whether `gateway` may have a write in doubt that it cannot have fenced.
    fn leaves_unfenced(self, gateway: usize) -> bool {
        let gateway = Machine::Gateway(gateway);
        match self {
            Self::Kill(it) | Self::Pause(it) => it == gateway || it == Machine::Control,
            Self::Cut(one, other) | Self::Hold(one, other) => {
                [one, other].contains(&gateway) && [one, other].contains(&Machine::Control)
            }
            Self::StopPostgres => true,
            _ => false,
        }
    }

    fn strikes_an_agent(self) -> bool {
        let is_agent = |machine: Machine| matches!(machine, Machine::Agent(_));
        match self {
            Self::Kill(it) | Self::Pause(it) => is_agent(it),
            Self::Cut(one, other) | Self::Hold(one, other) => is_agent(one) || is_agent(other),
            _ => false,
        }
    }

    /// Its variant, and whether it strikes an agent.
    fn kind(self) -> String {
        let name: String = format!("{self:?}");
        let variant: &str = name.split(['(', ' ']).next().unwrap_or_default();
        if self.strikes_an_agent() { format!("{variant} of an agent") } else { variant.to_owned() }
    }
}

impl SimulatedCluster {
    /// Mostly around the limits that decide what happens: a node's time-out of 1 s, contact and
    /// holds of 3 and 4 s, and a failover after 5 s.
    pub fn fault_length(&self) -> Duration {
        let (shortest, longest) =
            self.clock.pick(&[(1, 900), (900, 3500), (3500, 9000), (3500, 9000)]);
        self.clock.millis(shortest..longest)
    }

    /// Some that hold up a restart have to outlast the 10 s for which that is waited for.
    pub fn length_of(&self, fault: InjectedFault) -> Duration {
        use InjectedFault::{RefuseFile, RefuseSettings};
        let is_of_restarts =
            fault.strikes_an_agent() || matches!(fault, RefuseFile(_) | RefuseSettings(_));
        match is_of_restarts && self.clock.chance(0.5) {
            true => self.clock.millis(9000..14_000),
            false => self.fault_length(),
        }
    }

    pub async fn inject(&self, fault: InjectedFault, length: Duration) {
        let Self { clock, network, control, .. } = self;
        clock.log(format_args!("FAULT for {length:.3?}: {fault:?}"));
        control.database.count(&format!("fault {}", fault.kind()), 1);
        self.exempt_unfenced_writes(fault);
        match fault {
            InjectedFault::Kill(machine) => self.kill_for(machine, length).await,
            InjectedFault::RestartUnannounced(node) => self.restart_by_hand(node, length).await,
            InjectedFault::RefuseFile(node) => {
                self.set_for(&self.node(node).refuses_file, length).await
            }
            InjectedFault::RefuseSettings(node) => {
                self.set_for(&self.node(node).refuses_settings, length).await
            }
            InjectedFault::Pause(machine) if self.stopped.borrow_mut().insert(machine) => {
                clock.pause(machine);
                clock.sleep(length).await;
                clock.resume(machine);
                self.stopped.borrow_mut().remove(&machine);
            }
            InjectedFault::Pause(_) => {}
            InjectedFault::Cut(one, other) => {
                join(self.hold(one, other, length), self.hold(other, one, length)).await;
            }
            InjectedFault::Hold(from, to) => self.hold(from, to, length).await,
            InjectedFault::HoldAndReset(from, to) => {
                let reset = async {
                    clock.sleep(length / 2).await;
                    network.reset(from, to);
                };
                join(self.hold(from, to, length), reset).await;
            }
            InjectedFault::Reset(from, to) => network.reset(from, to),
            InjectedFault::Slow(from, to) => {
                network.set_slow((from, to), true);
                clock.sleep(length).await;
                network.set_slow((from, to), false);
            }
            InjectedFault::StopPostgres => {
                control.database.outages.update(|outages| outages + 1);
                clock.sleep(length).await;
                control.database.outages.update(|outages| outages - 1);
            }
            InjectedFault::FailOverByHand(node) => self.fail_over(node).await,
            InjectedFault::Evict(node) => (0..10).for_each(|_| self.nodes.borrow()[&node].evict()),
            InjectedFault::HoldInPreparing(gateway) => {
                self.hold_in_preparing(gateway, length).await
            }
            InjectedFault::KillControlInSwitch { left_behind, restarted } => {
                self.kill_control_in_switch(left_behind, restarted, length).await;
            }
        }
        clock.log(format_args!("END of {fault:?}"));
    }

    /// Until [`Self::end_exemptions`], as another fault may go on holding the writes back.
    fn exempt_unfenced_writes(&self, fault: InjectedFault) {
        let (exception, start, end) = (Exception::Unfenced, self.clock.elapsed(), Duration::MAX);
        let gateways = (0..self.gateways.len()).filter(|gateway| fault.leaves_unfenced(*gateway));
        let exemptions = gateways.map(|gateway| Exemption { exception, gateway, start, end });
        self.unfenced.borrow_mut().extend(exemptions);
    }

    /// Call when every fault is over, and what they held back has arrived.
    pub fn end_exemptions(&self) {
        for exemption in &mut *self.unfenced.borrow_mut() {
            exemption.end = exemption.end.min(self.clock.elapsed());
        }
    }

    async fn set_for(&self, flag: &Cell<bool>, length: Duration) {
        flag.set(true);
        self.clock.sleep(length).await;
        flag.set(false);
    }

    /// Stops the node gracefully, and leaves it down for `length`.
    pub async fn restart_by_hand(&self, id: NodeId, length: Duration) {
        let (machine, node) = (Machine::Node(id), self.node(id));
        if self.stopped.borrow_mut().insert(machine) {
            node.is_kept_down.set(true);
            node.stop_gracefully();
            node.await_exit().await;
            self.clock.sleep(length).await;
            self.start(machine);
            self.stopped.borrow_mut().remove(&machine);
        }
    }

    pub async fn kill_for(&self, machine: Machine, length: Duration) {
        if self.stopped.borrow_mut().insert(machine) {
            self.kill(machine);
            self.clock.sleep(length).await;
            self.start(machine);
            self.stopped.borrow_mut().remove(&machine);
        }
    }

    async fn hold(&self, from: Machine, to: Machine, length: Duration) {
        self.network.hold((from, to));
        self.clock.sleep(length).await;
        self.network.release((from, to));
    }

    /// Meanwhile the bucket's keys are read through a gateway that has the mirror, and then written.
    async fn hold_in_preparing(&self, left_behind: usize, length: Duration) {
        let (clock, database) = (&self.clock, &self.control.database);
        let candidates: usize = clock.pick(&[1, 1, self.buckets.len()]);
        let is_preparing = |bucket: &usize| {
            let stored = database.stored.borrow();
            stored
                .operations_on(bucket_id(*bucket))
                .any(|it| it.phase == Some(OperationPhase::Preparing))
        };
        let found = database.commits.until(|| (0..candidates).find(is_preparing));
        let Some(bucket) = clock.within(AIM_LIMIT, found).await else { return };
        let gateway = Machine::Gateway(left_behind);
        self.exempt_unfenced_writes(InjectedFault::Hold(Machine::Control, gateway));
        let traffic = async {
            clock.sleep(clock.millis(5..50)).await;
            self.workload.read_all(bucket, (left_behind + 1) % self.gateways.len()).await;
            for key in self.workload.keys(bucket).filter(|_| clock.chance(0.5)) {
                self.workload.overwrite(bucket, key.to_string().as_bytes());
            }
        };
        join(self.hold(Machine::Control, gateway, length), traffic).await;
    }

    async fn kill_control_in_switch(
        &self,
        left_behind: usize,
        restarted: Option<usize>,
        length: Duration,
    ) {
        let (clock, database) = (&self.clock, &self.control.database);
        let is_switching = || database.stored.borrow().in_phase(OperationPhase::Switching) > 0;
        let switch = database.commits.until(|| is_switching().then_some(()));
        if clock.within(length, switch).await.is_none() {
            return;
        }
        database.count("deaths of the control server in a switch", 1);
        self.exempt_unfenced_writes(InjectedFault::Kill(Machine::Control));
        let spread: Duration = clock.millis(5..50);
        let die = async {
            clock.sleep(spread).await;
            let restart = async {
                if let Some(gateway) = restarted {
                    clock.sleep(clock.millis(0..1000)).await;
                    self.kill_for(Machine::Gateway(gateway), clock.millis(1..300)).await;
                }
            };
            join(self.kill_for(Machine::Control, clock.millis(2000..9000)), restart).await;
        };
        join(self.hold(Machine::Control, Machine::Gateway(left_behind), 2 * spread), die).await;
    }
}
