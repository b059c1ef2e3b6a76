//! What one run of the control server has in memory, and how its tasks commit, publish and wait.

use std::{
    cell::{OnceCell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_distribution::{
    GatewayContact, RecheckTimer,
    rollout::{ACKNOWLEDGE_WAIT, RECHECK, Rollout},
};
use memdeck_model::{
    agent_link::ProcessStatus,
    link::{CONTACT_LIMIT, FOLLOW_WAIT, Position, Update},
    names::NodeId,
    operations::OperationPhase,
    routing::Snapshot,
};
use memdeck_node_io::stats::StatsReading;
use memdeck_planner::{
    cluster::Commit,
    fences::RecentFences,
    health::{NodeObservation, ProbeAnswer},
};
use memdeck_protocol::admin::StatsLine;

use super::{database::SimulatedDatabase, stored::StoredCluster};
use crate::{
    exemptions::{InForce, RoutingTimeline},
    world::{ByteStream, ChangeSignal, Machine, Network, Scheduler},
};

/// Is told of each listed key just before the mover works on it.
pub type CopyWatcher = OnceCell<Box<dyn Fn(&[u8])>>;

/// What an agent has last said, and when.
pub struct LastReport {
    pub status: ProcessStatus,
    pub heard: Instant,
    pub open_calls: usize,
    /// When a call last ended.
    pub answered: Instant,
}

pub struct ControlProcess {
    pub clock: Rc<Scheduler>,
    pub network: Rc<Network>,
    pub database: Rc<SimulatedDatabase>,
    pub timeline: Rc<RoutingTimeline>,
    pub watcher: Rc<CopyWatcher>,
    pub rollout: RefCell<Rollout>,
    /// Of a snapshot or a release, as in `Hub`.
    pub rollout_changes: ChangeSignal,
    pub recheck: RefCell<RecheckTimer>,
    pub observations: RefCell<BTreeMap<NodeId, NodeObservation>>,
    pub fences: RefCell<RecentFences>,
    /// By the node that each runs.
    pub agents: RefCell<BTreeMap<NodeId, LastReport>>,
    pub reports: ChangeSignal,
}

impl ControlProcess {
    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(self.rollout.borrow().snapshot())
    }

    /// Takes up what is stored. Gateways that were in contact are waited for, as they are about to call.
    pub fn recall(&self) {
        let (stored, mut rollout) = (self.database.stored.borrow(), self.rollout.borrow_mut());
        rollout.publish(stored.snapshot());
        for (contact, was_in_contact) in &stored.gateways {
            let recalled = GatewayContact {
                identity: contact.identity.clone(),
                acknowledged: contact.acknowledged,
                awaited_until: was_in_contact.then(|| self.clock.now() + CONTACT_LIMIT),
                ..GatewayContact::default()
            };
            rollout.contacts.insert(contact.identity.id.clone(), recalled);
        }
    }

    pub async fn keep_saving_gateways(&self) {
        loop {
            self.clock.sleep(Duration::from_secs(1)).await;
            let save = |it: &GatewayContact| (it.clone(), it.is_awaited(self.clock.now()));
            let gateways = self.rollout.borrow().contacts.values().map(save).collect();
            if self.database.round_trip().await.is_some() {
                self.database.stored.borrow_mut().gateways = gateways;
            }
        }
    }

    /// Commits `change`, and does what its [`Commit`] asks for. Gives that, and the version since.
    /// None if nothing was changed.
    pub async fn change(
        &self,
        change: impl FnOnce(&mut StoredCluster) -> Option<Commit>,
    ) -> Option<(Commit, u64)> {
        self.commit(change, false).await
    }

    /// Likewise for a change that only starts, steers or advances an operation on a bucket.
    pub async fn change_bucket(
        &self,
        change: impl FnOnce(&mut StoredCluster) -> Option<Commit>,
    ) -> Option<(Commit, u64)> {
        self.commit(change, true).await
    }

    async fn commit(
        &self,
        change: impl FnOnce(&mut StoredCluster) -> Option<Commit>,
        is_on_bucket: bool,
    ) -> Option<(Commit, u64)> {
        self.database.round_trip().await?;
        let switching = || self.database.stored.borrow().in_phase(OperationPhase::Switching);
        let switching_before: usize = switching();
        let commit: Commit = self.database.commit(change)?;
        let version: u64 = self.database.stored.borrow().version;
        if commit == Commit::Quiet {
            return Some((commit, version));
        }
        let snapshot: Snapshot = self.database.stored.borrow().snapshot();
        let is_switch: bool = switching() > switching_before;
        self.database.count("moves that switched", (is_switch && !is_on_bucket).into());
        let in_force: InForce = match () {
            () if is_switch => InForce::OnRelease,
            () if is_on_bucket => InForce::Never,
            () if commit == Commit::Backfill => InForce::OnRelease,
            // Such as a hold, or a warm restart. It excuses no gateway that lacks it.
            () if places_keys_alike(&self.snapshot(), &snapshot) => InForce::Never,
            () => InForce::AtOnce,
        };
        self.timeline.note_committed(version, in_force, self.clock.elapsed());
        // A control server that dies here has committed what no gateway has heard of.
        self.clock.sleep(self.clock.micros(100..1000)).await;
        self.clock.log(format_args!("Snapshot {version} is published."));
        self.publish(snapshot);
        if commit == Commit::Apply {
            self.await_acknowledgements(version).await;
        }
        Some((commit, version))
    }

    fn publish(&self, snapshot: Snapshot) {
        self.rollout.borrow_mut().publish(snapshot);
        self.rollout_changes.notify();
        self.release();
    }

    fn release(&self) {
        let has_lease: bool = self.database.outages.get() == 0;
        if self.rollout.borrow_mut().release(self.clock.now(), has_lease) {
            self.timeline.note_released(self.rollout.borrow().released(), self.clock.elapsed());
            self.rollout_changes.notify();
        }
    }

    /// Releases what can be, until `is_done` or for `limit`.
    pub async fn wait(&self, limit: Duration, is_done: impl Fn(&Rollout, Instant) -> bool) {
        let deadline: Instant = self.clock.now() + limit;
        loop {
            let now: Instant = self.clock.now();
            if self.recheck.borrow_mut().is_due(now) {
                self.release();
            }
            if is_done(&self.rollout.borrow(), now) || now >= deadline {
                return;
            }
            self.clock.within(RECHECK.min(deadline - now), self.rollout_changes.changed()).await;
        }
    }

    pub async fn await_acknowledgements(&self, version: u64) {
        self.wait(ACKNOWLEDGE_WAIT, |rollout, now| rollout.acknowledged(now) >= version).await;
    }

    pub async fn follow(&self, position: Position) -> Option<Update> {
        let (now, time) = (self.clock.now(), self.clock.wall().into());
        let call = self.rollout.borrow_mut().follow(position, now, time).ok()?;
        if call.has_advanced {
            self.release();
        }
        self.wait(FOLLOW_WAIT, |rollout, _| rollout.has_news(&call)).await;
        let update: Update = self.rollout.borrow().answer(call);
        if update.delta.is_some() {
            self.database.count("deltas sent", 1);
        } else if update.snapshot.is_some() {
            self.database.count("whole snapshots sent", 1);
        }
        Some(update)
    }

    /// Publishes what another task has committed, and has yet to publish.
    pub async fn refresh(&self) -> Option<()> {
        self.database.round_trip().await?;
        let stored = self.database.stored.borrow();
        if stored.version > self.snapshot().version {
            self.publish(stored.snapshot());
        }
        Some(())
    }

    /// How many probes of `node` have failed since its last answer.
    pub fn failures(&self, node: NodeId) -> u32 {
        self.observations.borrow().get(&node).map_or(0, |seen| seen.failures)
    }

    /// What a node can do never changes here, so that is not asked again.
    pub fn answer_of(&self, node: NodeId, incarnation: String) -> ProbeAnswer {
        let facts = self.database.stored.borrow().node(node).map(|it| it.facts.clone());
        ProbeAnswer { incarnation: Some(incarnation), facts: facts.unwrap_or_default() }
    }

    /// None if its host refuses the connection.
    pub async fn connect(&self, node: NodeId) -> Option<ByteStream> {
        self.network.connect(Machine::Control, Machine::Node(node)).await
    }

    /// A new connection, and the incarnation that answers on it.
    pub async fn probe(&self, node: NodeId) -> Option<(ByteStream, String)> {
        let stream: ByteStream = self.connect(node).await?;
        let incarnation: String = read_incarnation(&stream).await?;
        Some((stream, incarnation))
    }
}

fn places_keys_alike(one: &Snapshot, other: &Snapshot) -> bool {
    let [maps, other_maps] = [one, other].map(|it| it.clusters.iter().flat_map(|it| &it.maps));
    one.buckets == other.buckets && maps.eq(other_maps)
}

/// None if the connection ends.
pub async fn read_incarnation(stream: &ByteStream) -> Option<String> {
    stream.write(b"stats\r\n");
    let (mut input, mut reading) = (Vec::new(), StatsReading::default());
    while !input.ends_with(b"END\r\n") {
        stream.read(&mut input).await?;
    }
    for line in input.split(|byte| *byte == b'\n') {
        if let StatsLine::Stat { name, value } = StatsLine::parse(line) {
            reading.take(name, value);
        }
    }
    reading.incarnation()
}
