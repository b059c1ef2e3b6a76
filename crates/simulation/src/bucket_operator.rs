//! What an operator does to the buckets, all through a run and whatever else is going on: takes an
//! adoption through its steps, moves buckets, copies one, and has second thoughts.

use std::time::Duration;

use futures::future::join_all;
use memdeck_checker::{
    record::{Op, OpKey, Protocol},
    wire::OpRequest,
};
use memdeck_model::{
    adoption::{AdoptionState, KeyListing, OldServer},
    names::{BucketId, ClusterId, NodeId},
    operations::BucketAction,
    routing::{ALL_COPIES, BucketRoute, NodeRoute, OldServerRoute, OldServersRoute},
};
use memdeck_planner::{bucket::adoption_state, cluster::Commit, operation::BucketOrder};

use crate::{
    cluster::SimulatedCluster,
    control::{ControlProcess, StoredCluster},
    direct::DirectClients,
    plan::{BucketFate, bucket_id},
    world::{Machine, address_of},
};

/// The value of a leftover. No client ever stores it, or counts so high.
const LEFTOVER: u64 = 999_999_999;
const RESUME_PAUSE: Duration = Duration::from_millis(500);

impl SimulatedCluster {
    async fn ask(&self, change: impl FnOnce(&mut StoredCluster) -> Option<Commit> + 'static) {
        let commit = async |control: &ControlProcess| control.change_bucket(change).await;
        self.control.call(Machine::Outside, commit).await;
    }

    fn route(&self, bucket: usize) -> BucketRoute {
        let stored = self.control.database.stored.borrow();
        stored.bucket(bucket_id(bucket)).expect("only copies are deleted").clone()
    }

    fn throttle(&self) -> Option<i32> {
        self.clock.pick(&[None, None, Some(10), Some(50), Some(200)])
    }

    /// Gives the bucket its old servers. Every key has a leftover on each server but its own.
    pub async fn adopt(&self, bucket: usize, worst: KeyListing) {
        let (clock, are_nodes) = (&self.clock, self.clock.chance(0.4));
        let server = |number: i64| {
            let host: NodeId = if are_nodes { NodeId(number) } else { self.start_host() };
            let listing =
                if number == 1 { worst } else { clock.pick(&[worst, KeyListing::Complete]) };
            let (address, weight) = (address_of(host), 1);
            let (label, endpoint) = (address.to_string(), address.clone().into());
            let id =
                OldServer { address, label: label.clone(), weight, version: None, listing }.id();
            let node = NodeRoute::new(id, endpoint);
            OldServerRoute { node, label, weight, listing }
        };
        let route = OldServersRoute {
            servers: (1..=clock.pick(&[2, 3])).map(server).collect(),
            hashing: clock.pick(&["gomemcache", "pymemcache", "twemproxy-modula"]).to_owned(),
            prefix: clock.pick(&["", "", "", "register:", "register:1", "register:1"]).to_owned(),
            decides: true,
            unknown_ttl_seconds: 3600,
        };
        clock.log(format_args!("{route:?}"));
        let direct = DirectClients::new(&self.network, &route);
        for key in self.workload.keys(bucket) {
            let set = Protocol::Text.pipeline(&[OpRequest::new(key, Op::Set(LEFTOVER))]);
            let set: Vec<u8> = set.expect("memory takes every write");
            let others = direct.hosts().into_iter().filter(|it| Some(*it) != direct.host_of(key));
            others.for_each(|host| self.nodes.borrow()[&host].plant(&set));
        }
        self.workload.direct_clients(bucket).get_or_init(|| direct);
        let link = move |stored: &mut StoredCluster| {
            stored.edit_bucket(bucket_id(bucket))?.old_servers = Some(Box::new(route.clone()));
            stored.adoption = Some(route);
            Some(Commit::Apply)
        };
        self.ask(link).await;
    }

    /// Ends once the run is ending, and every bucket has met its fate.
    pub async fn operate_buckets(&self, is_calm: bool) {
        let operate = async |bucket: usize| match self.buckets[bucket].fate {
            BucketFate::Adopts(listing) => self.run_adoption(bucket, listing, is_calm).await,
            BucketFate::Moves => self.keep_moving(bucket).await,
            BucketFate::Stays | BucketFate::CopyOf(_) => {}
        };
        join_all((0..self.buckets.len()).map(operate)).await;
    }

    async fn run_adoption(&self, bucket: usize, listing: KeyListing, is_calm: bool) {
        let (clock, workload, database) = (&self.clock, &self.workload, &self.control.database);
        let deletes_old_keys: bool = listing != KeyListing::Unavailable && clock.chance(0.5);
        while let Some(state) = adoption_state(&self.route(bucket)) {
            workload.allow_direct_clients(bucket, state == AdoptionState::Sharing).await;
            for _ in 0..=clock.below(4) {
                workload.burst_in(bucket);
                clock.sleep(clock.millis(0..1000)).await;
            }
            workload.allow_direct_clients(bucket, false).await;
            let action: BucketAction = match state {
                AdoptionState::Sharing => BucketAction::TakeOver,
                _ if self.is_ending.get() || clock.chance(0.05) => BucketAction::Finish,
                _ => BucketAction::GoBack,
            };
            let BucketRoute { id, cluster, copies, .. } = self.route(bucket);
            let order = |action: BucketAction| BucketOrder {
                warm_seconds: clock.pick(&[0, 1]),
                deletes_old_keys: deletes_old_keys && action == BucketAction::Finish,
                ..BucketOrder::new(action, id, cluster, copies)
            };
            let start = async |order: BucketOrder| {
                let throttle: Option<i32> = self.throttle();
                self.ask(move |stored| {
                    stored.cancel_operations_on(id, |_| true);
                    stored.enqueue(order, throttle);
                    Some(Commit::Apply)
                })
                .await;
            };
            start(order(action)).await;
            if self.has_second_thoughts(id).await && action == BucketAction::TakeOver {
                database.count("take-overs that were called back", 1);
                start(order(BucketAction::GoBack)).await;
            }
            self.see_through(bucket).await;
            if adoption_state(&self.route(bucket)) == Some(AdoptionState::Sharing) {
                workload.read_all(bucket, workload.directly()).await;
            }
        }
        if is_calm {
            let is_done: bool = database.counts.borrow().contains_key("finish done");
            let is_thorough: bool = is_done && listing == KeyListing::Complete;
            self.check_old_servers(bucket, deletes_old_keys && is_thorough);
        }
    }

    /// What is not the bucket's must still be there, and with `are_deleted` nothing that is.
    fn check_old_servers(&self, bucket: usize, are_deleted: bool) {
        let Some(direct) = self.workload.direct_clients(bucket).get() else { return };
        for (key, host) in self
            .workload
            .keys(bucket)
            .flat_map(|key| direct.hosts().into_iter().map(move |it| (key, it)))
        {
            let is_there: bool = self.nodes.borrow()[&host].has(key.to_string().as_bytes());
            if direct.host_of(key) == Some(host) {
                assert!(!(are_deleted && is_there), "{key} is left on {host}");
            } else {
                assert!(is_there || matches!(key, OpKey::Lock(_)), "{key} is gone from {host}");
            }
        }
    }

    async fn keep_moving(&self, bucket: usize) {
        let (clock, database) = (&self.clock, &self.control.database);
        let mut twin = self.buckets.iter().position(|it| it.fate == BucketFate::CopyOf(bucket));
        while !self.is_ending.get() || twin.is_some() {
            clock.sleep(clock.millis(0..5000)).await;
            let before: BucketRoute = self.route(bucket);
            match twin.filter(|_| self.is_ending.get() || clock.chance(0.3)) {
                Some(twin) => self.copy(bucket, twin).await,
                None => self.relocate(bucket).await,
            }
            if self.has_second_thoughts(before.id).await {
                self.relocate(bucket).await;
            }
            self.see_through(bucket).await;
            let after: BucketRoute = self.route(bucket);
            database.count("changes of copies", (after.copies != before.copies).into());
            let change: String = format!("moves to cluster {}", after.cluster);
            database.count(&change, (after.cluster != before.cluster).into());
            if let Some(filled) = twin.take_if(|_| database.stored.borrow().handed_over.is_some()) {
                self.workload.open(filled);
                self.workload.read_all(filled, clock.below(self.gateways.len())).await;
            }
        }
    }

    /// A cluster, and no fewer copies than the bucket began with.
    fn pick_place(&self, bucket: usize) -> (ClusterId, u8) {
        let copies = [1, 1, 2, 2, 3, ALL_COPIES].map(|it: u8| it.max(self.buckets[bucket].copies));
        let last: i64 = self.control.database.stored.borrow().clusters.len() as i64 - 1;
        (ClusterId(self.clock.pick(&[0, last])), self.clock.pick(&copies))
    }

    /// In place of any earlier move that can be cancelled.
    async fn relocate(&self, bucket: usize) {
        let (id, (cluster, copies)) = (bucket_id(bucket), self.pick_place(bucket));
        let throttle: Option<i32> = self.throttle();
        let relocate = move |stored: &mut StoredCluster| {
            stored.cancel_operations_on(id, |action| action == BucketAction::Move);
            if stored.bucket(id)?.maps().next() != Some((cluster, copies)) {
                stored.enqueue(BucketOrder::new(BucketAction::Move, id, cluster, copies), throttle);
                stored.provide_copies(cluster, copies);
            }
            Some(Commit::Apply)
        };
        self.ask(relocate).await;
    }

    /// It first deletes the empty bucket that a cancelled copy has left.
    async fn copy(&self, bucket: usize, twin: usize) {
        let (plan, (cluster, copies)) = (self.buckets[twin], self.pick_place(twin));
        let (namespace, throttle) = (self.clock.namespace(), self.throttle());
        let create = move |stored: &mut StoredCluster| {
            let (original, id) = (bucket_id(bucket), BucketId(stored.buckets.last()?.id.0 + 1));
            let slot_seed: Option<i64> = Some(stored.bucket(original)?.slot_seed());
            stored.buckets.retain(|route| route.name != plan.name);
            stored.buckets.push(BucketRoute {
                cluster,
                copies,
                namespace,
                slot_seed,
                ..plan.route(id)
            });
            stored.provide_copies(cluster, copies);
            let order = BucketOrder::new(BucketAction::Copy, original, cluster, copies);
            stored.enqueue(BucketOrder { new_bucket: Some((id, namespace)), ..order }, throttle);
            Some(Commit::Apply)
        };
        self.ask(create).await;
    }

    /// May cancel or pause what has just been started. True if something else is to be asked for.
    async fn has_second_thoughts(&self, bucket: BucketId) -> bool {
        let thought: usize = self.clock.below(10);
        if thought > 2 || self.is_ending.get() {
            return false;
        }
        let longest: u64 = self.clock.pick(&[20, 100, 600]);
        self.clock.sleep(self.clock.millis(0..longest)).await;
        match thought {
            0 => {
                let cancel = move |stored: &mut StoredCluster| {
                    stored.cancel_operations_on(bucket, |_| true);
                    Some(Commit::Apply)
                };
                self.ask(cancel).await;
            }
            1 => self.set_paused(bucket, true).await,
            _ => return true,
        }
        false
    }

    async fn set_paused(&self, bucket: BucketId, paused: bool) {
        let change = async move |control: &ControlProcess| {
            let change = control.change_bucket(|stored| {
                let mut running = stored.operations_on(bucket);
                let id = running
                    .find(|it| it.progress.paused != paused && it.refusal_to_cancel().is_none())?
                    .id;
                drop(running);
                let progress = &mut stored.edit_operations().find(|it| it.id == id)?.progress;
                (progress.paused, progress.attempt) = (paused, progress.attempt + 1);
                control.database.count("pauses", paused.into());
                Some(Commit::Quiet)
            });
            change.await
        };
        self.control.call(Machine::Outside, change).await;
    }

    /// Waits until the bucket has no operation, resuming one that is paused. Then reads all of it.
    async fn see_through(&self, bucket: usize) {
        let (id, database) = (bucket_id(bucket), &self.control.database);
        let is_idle = || database.stored.borrow().operations_on(id).next().is_none().then_some(());
        while self.clock.within(RESUME_PAUSE, database.commits.until(is_idle)).await.is_none() {
            self.set_paused(id, false).await;
        }
        self.workload.read_all(bucket, self.clock.below(self.gateways.len())).await;
    }
}
