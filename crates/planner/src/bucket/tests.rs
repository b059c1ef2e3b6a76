//! Operations on a bucket, taken through their steps with no I/O.

use chrono::TimeDelta;
use memdeck_model::{
    address::NodeAddress,
    adoption::{AdoptionState, KeyListing},
    names::{BucketId, ClusterId, NodeId, OperationId},
    operations::{BucketAction, Copied, OperationKind, OperationPhase, OperationState},
    routing::{
        BucketRoute, ClusterRoute, NodeRoute, OldServerRoute, OldServersRoute, Replica, SlotMap,
        SlotRun, Snapshot,
    },
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::*;
use crate::{
    cluster::{Commit, CopyOutcome, NextStep, OperationTransition},
    operation::{BucketOrder, CopyCheckpoint, OperationOrder, OperationRecord},
};

struct World {
    snapshot: Snapshot,
    operation: OperationRecord,
    inputs: BucketStepInputs,
    retired: Vec<(ClusterId, u64)>,
    rng: SmallRng,
}

impl World {
    /// The bucket 1 in the cluster 1, which adopts if it has a `listing`, and the bucket 2 in the cluster 2.
    fn new(seed: u64, action: BucketAction, listing: Option<KeyListing>) -> Self {
        let cluster = |id: i64| {
            let replicas = vec![Replica { node: NodeId(id), epoch: id as u32 }];
            let runs = vec![SlotRun { last: 16_383, replicas, ..SlotRun::default() }];
            let maps = vec![SlotMap { copies: 1, runs }];
            ClusterRoute { id: ClusterId(id), maps, ..ClusterRoute::default() }
        };
        let bucket = |id: i64| BucketRoute {
            id: BucketId(id),
            cluster: ClusterId(id),
            copies: 1,
            namespace: id as u64,
            ..BucketRoute::default()
        };
        let mut buckets = vec![bucket(1), bucket(2)];
        buckets[0].old_servers = listing.map(|listing| {
            let node = NodeRoute::new(NodeId(-1), "old".parse::<NodeAddress>().unwrap().into());
            let servers = vec![OldServerRoute { node, label: String::new(), weight: 1, listing }];
            let (hashing, prefix, decides) = (String::new(), String::new(), true);
            Box::new(OldServersRoute { servers, hashing, prefix, decides, unknown_ttl_seconds: 1 })
        });
        let snapshot = Snapshot {
            clusters: vec![cluster(1), cluster(2)].into(),
            buckets: buckets.into(),
            ..Snapshot::default()
        };
        let inputs = BucketStepInputs {
            gateways: Some(Vec::new()),
            copy: Some(CopyOutcome::Copied),
            ..BucketStepInputs::default()
        };
        let operation = operation(action, if listing.is_some() { 1 } else { 2 });
        let rng = SmallRng::seed_from_u64(seed);
        Self { snapshot, operation, inputs, retired: Vec::new(), rng }
    }

    fn route(&self) -> &BucketRoute {
        &self.snapshot.buckets[0]
    }

    fn change(
        &mut self,
        change: impl FnOnce(&mut BucketState<'_>) -> Option<Commit>,
    ) -> Option<Commit> {
        let mut state = BucketState::new(&self.snapshot, self.operation.clone(), self.inputs.now);
        let commit = change(&mut state);
        let BucketState { operation, route, filled, retired, .. } = state;
        for route in route.into_iter().chain(filled) {
            let index = route.id.0 as usize - 1;
            self.snapshot.buckets[index] = route;
        }
        self.retired.extend(retired);
        self.operation = operation;
        commit
    }

    fn advance(&mut self, transition: OperationTransition) -> Option<Commit> {
        let (seen, salt) = (self.operation.clone(), self.rng.random());
        self.change(|state| state.advance(&seen, transition, salt))
    }

    /// False if it has ended, or waits.
    fn step(&mut self) -> bool {
        let step = next_bucket_step(&self.operation, &self.snapshot, &self.inputs);
        let Some(NextStep::Advance(transition)) = step else { return false };
        if self.advance(transition) == Some(Commit::Backfill) {
            self.advance(OperationTransition::BeginCopying);
        }
        true
    }

    fn run(&mut self) -> OperationState {
        while self.step() {}
        self.operation.state
    }

    /// The place that decides, and then the mirror.
    fn places(&self) -> Vec<(ClusterId, u64)> {
        let route = self.route();
        let mirror = route.mirror.map(|mirror| (mirror.cluster, route.namespace ^ mirror.salt));
        [(route.cluster, route.namespace)].into_iter().chain(mirror).collect()
    }
}

fn operation(action: BucketAction, cluster: i64) -> OperationRecord {
    let order = BucketOrder {
        new_bucket: (action == BucketAction::Copy).then_some((BucketId(2), 2)),
        warm_seconds: 60,
        ..BucketOrder::new(action, BucketId(1), ClusterId(cluster), 1)
    };
    let order = OperationOrder { bucket: Some(order), ..OperationOrder::default() };
    OperationRecord::queued(OperationId(1), ClusterId(cluster), OperationKind::Rebalance, order)
}

#[test]
fn each_step_reads_a_place_that_the_last_wrote_and_that_no_failover_has_touched_since_its_copy() {
    for seed in 0..200 {
        let mut world = World::new(seed, BucketAction::Move, None);
        let mut spoilt: Vec<(ClusterId, u64)> = Vec::new();
        while world.operation.phase.is_some() {
            let before = world.places();
            if world.rng.random_ratio(1, 4) {
                let cluster = world.rng.random_range(0..2);
                world.snapshot.clusters[cluster].maps[0].runs[0].replicas[0].epoch += 2;
                spoilt.extend(before.get(1).filter(|_| before[0].0 == ClusterId(1)));
            }
            assert!(world.step(), "seed {seed}");
            let after = world.places();
            assert!(before.contains(&after[0]) && after.contains(&before[0]), "seed {seed}");
            assert!(!spoilt.contains(&after[0]), "seed {seed}");
            assert!(after.iter().all(|place| !world.retired.contains(place)), "seed {seed}");
        }
        assert_eq!(world.operation.state, OperationState::Done);
        assert_eq!(world.route().cluster, ClusterId(2));
        assert!(world.route().mirror.is_none() && world.retired.contains(&(ClusterId(1), 1)));
    }
}

#[test]
fn a_switch_that_was_decided_before_a_failover_starts_over() {
    let mut world = World::new(1, BucketAction::Move, None);
    world.step();
    world.snapshot.clusters[0].maps[0].runs[0].replicas[0].epoch = 9;
    world.advance(OperationTransition::Switch);
    assert_eq!(world.operation.phase, Some(OperationPhase::Queued));
    assert_eq!(world.places(), [(ClusterId(1), 1)]);
}

#[test]
fn a_cancelled_move_leaves_the_bucket_as_it_was() {
    let mut world = World::new(1, BucketAction::Move, None);
    let before = world.route().clone();
    world.step();
    let (seen, mirror) = (world.operation.clone(), world.places()[1]);
    world.change(|state| {
        state.abandon(None);
        None
    });
    assert_eq!((world.route(), &world.retired[..]), (&before, &[mirror][..]));
    assert_eq!(world.change(|state| state.advance(&seen, OperationTransition::Switch, 0)), None);
}

#[test]
fn a_copy_hands_its_mirror_to_the_new_bucket_unless_that_was_flushed() {
    for is_flushed in [false, true] {
        let mut world = World::new(1, BucketAction::Copy, None);
        world.step();
        let mirror = world.places()[1];
        world.snapshot.buckets[1].namespace += u64::from(is_flushed);
        let state = if is_flushed { OperationState::Cancelled } else { OperationState::Done };
        assert_eq!(world.run(), state);
        assert_eq!(world.snapshot.buckets[1].namespace, if is_flushed { 3 } else { mirror.1 });
        assert_eq!(world.places(), [(ClusterId(1), 1)]);
        assert_eq!(world.retired.contains(&mirror), is_flushed);
    }
}

#[test]
fn an_adoption_goes_back_to_where_it_began_and_finishes_only_when_taken_over() {
    let mut world = World::new(1, BucketAction::TakeOver, Some(KeyListing::Complete));
    let sharing = world.route().clone();
    for (action, outcome, state) in [
        (BucketAction::Finish, OperationState::Failed, Some(AdoptionState::Sharing)),
        (BucketAction::TakeOver, OperationState::Done, Some(AdoptionState::TakenOver)),
        (BucketAction::GoBack, OperationState::Done, Some(AdoptionState::Sharing)),
        (BucketAction::TakeOver, OperationState::Done, Some(AdoptionState::TakenOver)),
        (BucketAction::Finish, OperationState::Done, None),
    ] {
        world.operation = operation(action, 1);
        assert_eq!((world.run(), adoption_state(world.route())), (outcome, state), "{action}");
        assert_eq!(*world.route() == sharing, state == Some(AdoptionState::Sharing));
    }
    assert_eq!((world.places().len(), world.retired.len()), (1, 2));
}

#[test]
fn a_take_over_waits_for_reads_where_a_server_cannot_list_its_keys() {
    let mut world = World::new(1, BucketAction::TakeOver, Some(KeyListing::Partial));
    world.run();
    assert_eq!(adoption_state(world.route()), Some(AdoptionState::Copying));
    world.inputs.now += TimeDelta::seconds(60);
    assert_eq!(world.run(), OperationState::Done);
}

#[test]
fn no_mirror_is_added_past_a_busy_cluster_or_an_absent_or_old_gateway() {
    let named = || vec!["g".to_owned()];
    let obstacles: [&dyn Fn(&mut BucketStepInputs); 3] = [
        &|inputs| inputs.busy = Some(String::new()),
        &|inputs| inputs.gateways = Some(named()),
        &|inputs| inputs.outdated = named(),
    ];
    for obstacle in obstacles {
        let mut world = World::new(1, BucketAction::Move, None);
        obstacle(&mut world.inputs);
        let step = next_bucket_step(&world.operation, &world.snapshot, &world.inputs);
        assert!(matches!(step, Some(NextStep::HoldUp(_))), "{step:?}");
    }
}

#[test]
fn no_loss_is_reported_only_where_every_key_was_listed_and_taken_and_has_room() {
    for (keys_skipped, evictions, uncopied, quota_mb, lost) in [
        (0, Some(5), 0, 1, Some(0)),
        (3, Some(5), 0, 1, Some(3)),
        (0, Some(6), 0, 1, None),
        (0, None, 0, 1, None),
        (0, Some(5), 1, 1, None),
        (0, Some(5), 0, 0, None),
    ] {
        let mut operation = operation(BucketAction::Move, 1);
        let copied = Copied { keys_done: 10, keys_skipped, ..Copied::default() };
        let uncopied = vec![NodeId(1); uncopied];
        let checkpoint =
            CopyCheckpoint { evictions: Some(5), uncopied, ..CopyCheckpoint::default() };
        (operation.progress.copied, operation.progress.checkpoint) =
            (Some(copied), Some(checkpoint));
        let bucket = BucketRoute { quota_mb, ..BucketRoute::default() };
        assert_eq!(copy_losses(&operation, &bucket, evictions).keys(), lost);
    }
}
