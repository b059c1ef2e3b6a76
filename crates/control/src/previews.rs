//! What a change of nodes would do. It is planned as the change itself would be, and not stored.

use std::{collections::BTreeMap, sync::Arc};

use memdeck_model::{
    MB,
    clusters::Resilience,
    copies::Copies,
    forecast::Forecast,
    format,
    names::NodeId,
    nodes::NodeFacts,
    people::Permission,
    rebalance::{NodePreview, Rebalance, RebalancePreview},
};
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::{
    forecast::{fates::PlannedChange, slabs::SlabLayout},
    layout::Layout,
    limitations::{NodeStandard, why_keys_cannot_leave},
    node::NodeRecord,
    placement::Members,
    requirements::{Requirements, why_no_slots},
    topology::Topology,
};
use memdeck_reconciler::{
    admission::NodeAdmission,
    catalogs::live_facts,
    forecast::{Forecaster, NewReplica, presence::Freshness},
    rebalance::CheckedRebalance,
};
use memdeck_store::{Result, Store, clusters, headroom, internal, slot_maps, topology};

use crate::access::actor::Actor;

#[derive(Clone)]
pub struct PreviewService {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) admission: Arc<NodeAdmission>,
    pub(crate) forecaster: Arc<Forecaster>,
}

/// How the slot maps get to `to`, as accepting the change and the operations ahead of it have them.
/// `from` are the members once those operations are done.
fn steps(
    topology: &Topology,
    removed: &[&NodeRecord],
    cold: bool,
    from: &Members,
    to: &Members,
) -> Vec<PlannedChange> {
    // A node that has nothing to hand over goes at once.
    let goes_at_once =
        |id: &NodeId| removed.iter().any(|node| node.id == *id && (cold || !node.serves()));
    let (mut now, mut ahead) = (topology.members(), from.clone());
    let jumps: bool = cold || now.keys().any(goes_at_once);
    now.retain(|id, _| !goes_at_once(id));
    ahead.retain(|id, _| !goes_at_once(id));
    if cold {
        let changed = to.iter().filter(|(id, placement)| from.get(id) != Some(placement));
        now.extend(changed.map(|(id, placement)| (*id, placement.clone())));
    }
    let mut steps: Vec<PlannedChange> = Vec::new();
    steps.extend(jumps.then(|| PlannedChange::Reassign(now.clone())));
    // Missing copies are refilled ahead of any planned move.
    steps.extend((jumps && now != *to).then_some(PlannedChange::Move(now)));
    steps.extend((!cold && !topology.running.is_empty()).then_some(PlannedChange::Move(ahead)));
    steps.push(PlannedChange::Move(to.clone()));
    steps
}

/// A warning for each number of copies that `nodes` nodes are too few for.
fn too_few_nodes(layout: &Layout, nodes: usize) -> impl Iterator<Item = String> {
    let fixed = layout.in_use().map(|map| map.copies).filter(|it| *it != Copies::ON_EVERY_NODE);
    fixed.filter(move |copies| (1..copies.code().into()).contains(&nodes)).map(move |copies| {
        format!(
            "Only {} will be left, so buckets that keep {copies} copies of each key will have {nodes}.",
            format::plural(nodes, "node")
        )
    })
}

impl PreviewService {
    /// What the cluster can survive now.
    pub async fn resilience(
        &self,
        actor: &Actor,
        cluster: &str,
        freshness: Freshness,
    ) -> Result<Resilience> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let cluster = headroom::measured(&mut db, cluster, |id| self.board.facts(id)).await?;
        drop(db);
        self.forecaster.resilience(cluster, freshness).await
    }

    /// What would be lost if the node stopped or were failed over now.
    pub async fn stop_node(&self, actor: &Actor, id: NodeId) -> Result<Forecast> {
        actor.require(Permission::View)?;
        self.forecaster.forecast_stop(id).await
    }

    pub async fn rebalance(
        &self,
        actor: &Actor,
        cluster: &str,
        wanted: Rebalance,
    ) -> Result<RebalancePreview> {
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let topology = topology::read(&mut db, cluster).await?;
        let mut layout = slot_maps::read(&mut db, cluster).await?;
        drop(db);
        let mut newcomers = self.admission.examine_all(&wanted.add).await?;
        newcomers.extend(self.admission.plan_all(&topology, &wanted.start).await?);
        let CheckedRebalance { removed, placements, empties, shortfalls } =
            CheckedRebalance::check(&topology, &wanted, &newcomers)?;

        let from = topology.members_after(&topology.running);
        let mut to = from.clone();
        to.retain(|id, _| removed.iter().all(|node| node.id != *id));
        to.extend(placements.into_iter().filter(|(id, _)| from.contains_key(id)));
        let mut listed: Vec<(NodeId, String, NodeFacts)> = (topology.nodes.iter())
            .filter(|node| from.contains_key(&node.id) || wanted.remove.contains(&node.id))
            .map(|node| (node.id, node.name.clone(), live_facts(&self.board, node)))
            .collect();
        let last_id = topology.nodes.last().map_or(0, |node| node.id.0);
        let mut warnings: Vec<String> = Vec::new();
        let mut new_replicas: Vec<NewReplica> = Vec::new();
        for ((id, newcomer), unmet) in (last_id + 1..).map(NodeId).zip(newcomers).zip(shortfalls) {
            let name = &newcomer.name;
            let lacks = Requirements::in_full(&[]).unmet_by(&newcomer.reading.facts);
            if unmet.is_empty() {
                to.insert(id, newcomer.placement);
                let endpoint = newcomer.endpoint;
                let has_file: bool =
                    newcomer.reading.facts.features.is_some_and(|it| it.memory_file);
                let planned =
                    newcomer.process.map(|it| SlabLayout::planned(&it.settings, has_file));
                new_replicas.push(NewReplica { id, name: name.clone(), endpoint, planned });
                warnings.extend(lacks.iter().map(|(_, words)| format!("{name}: {words}")));
            } else {
                warnings.push(why_no_slots(name, &unmet));
            }
            listed.push((id, newcomer.name, newcomer.reading.facts));
        }

        if to.len() < from.len() {
            warnings.extend(too_few_nodes(&layout, to.len()));
        }
        let cold = wanted.now || empties || !topology.holds_data();
        let steps = steps(&topology, &removed, cold, &from, &to);
        let projection = self.forecaster.project(cluster, &topology, steps, &new_replicas).await?;

        let allocated_mb = layout.in_use().map(|map| map.quota_mb).sum();
        let (members_before, members_after) = (from.clone(), to.clone());
        let planned = move || {
            layout.move_at_once(&members_before);
            (layout.shares(), layout.move_at_once(&members_after), layout.shares())
        };
        let (shares_before, moved, shares_after) =
            tokio::task::spawn_blocking(planned).await.map_err(internal)?;

        let of = |parts: &BTreeMap<NodeId, f64>, id: NodeId| parts.get(&id).copied().unwrap_or(0.0);
        let standard = NodeStandard::of(&topology);
        let gains = |node: &&NodeRecord| of(&shares_after, node.id) > of(&shares_before, node.id);
        for node in topology.nodes.iter().filter(gains) {
            let limitations = standard.limitations(node, None).into_iter();
            warnings
                .extend(limitations.map(|it| format!("{} gains slots. {}", node.name, it.message)));
        }
        let gives = |node: &&NodeRecord| of(&shares_after, node.id) < of(&shares_before, node.id);
        let sources = topology.nodes.iter().filter(|node| !cold && node.serves()).filter(gives);
        warnings.extend(sources.filter_map(why_keys_cannot_leave));
        let describe = |(id, name, facts): (NodeId, String, NodeFacts)| NodePreview {
            id: (id.0 <= last_id).then_some(id),
            name,
            zone: to.get(&id).or(from.get(&id)).and_then(|placement| placement.zone.clone()),
            share_before: of(&shares_before, id),
            share_after: of(&shares_after, id),
            bytes_before: facts.stored_bytes(),
            bytes_after: (facts.stored_bytes().zip(projection.growth.as_ref()))
                .map(|(bytes, growth)| (bytes as f64 + of(growth, id)) as u64),
            limit_bytes: facts.capacity_bytes(),
        };
        let staying_mb = |limit: fn(&NodeFacts) -> Option<u64>| {
            let staying = listed.iter().filter(|(id, ..)| to.contains_key(id));
            staying.filter_map(|(.., facts)| limit(facts)).fold(0, u64::saturating_add) / MB
        };
        let memory_mb = staying_mb(|facts| facts.limit_bytes);
        let flash_mb = staying_mb(|facts| facts.flash_limit_bytes);
        let nodes: Vec<NodePreview> = listed.into_iter().map(describe).collect();
        let needs_confirmation = empties && topology.has_buckets;
        Ok(RebalancePreview {
            moved_share: moved.min(1.0),
            moved_keys: projection.moved_keys,
            moved_bytes: projection.moved_bytes,
            fits: if needs_confirmation { Some(false) } else { projection.fits },
            forecast: Some(projection.forecast),
            nodes,
            memory_mb,
            flash_mb,
            allocated_mb,
            needs_confirmation,
            warnings,
            operations_ahead: topology.running.len() as u32,
        })
    }
}
