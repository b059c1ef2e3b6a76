//! What a change of nodes would do. It is planned as the change itself would be, and not stored.

use std::collections::BTreeMap;

use memdeck_model::{
    MB,
    names::NodeId,
    nodes::NodeFacts,
    rebalance::{NodePreview, Preview, Rebalance},
};

use super::{request::Edits, topology::Topology};
use crate::{
    Actor, Control, Result,
    access::Permission,
    clusters,
    nodes::{
        NodeRow,
        limitations::{Standard, why_keys_cannot_leave},
        requirements::{Requirements, why_no_slots},
    },
    routing::{self, Layout, Members},
    store::internal,
};

/// The layouts before and after a move, and the part of the data that it copies.
fn simulate(mut layout: Layout, from: &Members, to: &Members) -> (Layout, Layout, f64) {
    let mut move_to = |members: &Members| {
        layout.prepare(members);
        let moved = layout.flows().iter().fold(0.0, |sum, flow| sum + flow.share);
        layout.switch();
        layout.trim();
        (layout.clone(), moved)
    };
    let (before, _) = move_to(from);
    let (after, moved) = move_to(to);
    (before, after, moved)
}

/// A node may report any figure, so the sum saturates. None if one is unknown.
fn total(mut figures: impl Iterator<Item = Option<u64>>) -> Option<u64> {
    figures.try_fold(0_u64, |sum, figure| Some(sum.saturating_add(figure?)))
}

impl Control {
    pub async fn preview_rebalance(
        &self,
        actor: &Actor,
        cluster: &str,
        wanted: Rebalance,
    ) -> Result<Preview> {
        let mut db = self.read_with(actor, Permission::Manage).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let topology = Topology::read(&mut db, cluster).await?;
        let layout = routing::read(&mut db, cluster).await?;
        drop(db);
        let newcomers = self.examine_all(&wanted.add).await?;
        let Edits { removed, placements, empties, shortfalls } =
            Edits::check(&topology, &wanted, &newcomers)?;

        let from = topology.members_after(&topology.running);
        let mut to = from.clone();
        to.retain(|id, _| removed.iter().all(|node| node.id != *id));
        to.extend(placements.into_iter().filter(|(id, _)| from.contains_key(id)));
        let mut listed: Vec<(NodeId, String, NodeFacts)> = (topology.nodes.iter())
            .filter(|node| from.contains_key(&node.id) || wanted.remove.contains(&node.id))
            .map(|node| (node.id, node.name.clone(), self.live_facts(node)))
            .collect();
        let last_id = topology.nodes.last().map_or(0, |node| node.id.0);
        let mut warnings: Vec<String> = Vec::new();
        for ((id, newcomer), unmet) in (last_id + 1..).map(NodeId).zip(newcomers).zip(shortfalls) {
            let name = &newcomer.name;
            let lacks = Requirements::in_full(&[]).unmet_by(&newcomer.candidate.reading.facts);
            if unmet.is_empty() {
                to.insert(id, newcomer.placement);
                warnings.extend(lacks.iter().map(|(_, words)| format!("{name}: {words}")));
            } else {
                warnings.push(why_no_slots(name, &unmet));
            }
            listed.push((id, newcomer.name, newcomer.candidate.reading.facts));
        }

        let allocated_mb = layout.in_use().map(|map| map.quota_mb).sum();
        let (members_before, members_after) = (from.clone(), to.clone());
        let planned = move || simulate(layout, &members_before, &members_after);
        let (before, after, moved) =
            tokio::task::spawn_blocking(planned).await.map_err(internal)?;

        let holders = || topology.nodes.iter().filter(|node| node.serves());
        let bytes = total(holders().map(|node| self.live_facts(node).bytes));
        let items = total(holders().map(|node| self.live_facts(node).items));
        let part =
            |whole: Option<u64>, share: f64| whole.map(|whole| (whole as f64 * share) as u64);
        let (shares_before, shares_after) = (before.shares(), after.shares());
        let loads = after.loads_against(&before);
        let of = |parts: &BTreeMap<NodeId, f64>, id: NodeId| parts.get(&id).copied().unwrap_or(0.0);
        let standard = Standard::of(&topology);
        let gains = |node: &&NodeRow| of(&shares_after, node.id) > of(&shares_before, node.id);
        for node in topology.nodes.iter().filter(gains) {
            let limitations = standard.limitations(node, false).into_iter();
            warnings
                .extend(limitations.map(|it| format!("{} gains slots. {}", node.name, it.message)));
        }
        let gives = |node: &&NodeRow| of(&shares_after, node.id) < of(&shares_before, node.id);
        let sources = holders().filter(|_| !wanted.now && topology.holds_data()).filter(gives);
        warnings.extend(sources.filter_map(why_keys_cannot_leave));
        let describe = |(id, name, facts): (NodeId, String, NodeFacts)| NodePreview {
            id: (id.0 <= last_id).then_some(id),
            name,
            zone: to.get(&id).or(from.get(&id)).and_then(|placement| placement.zone.clone()),
            share_before: of(&shares_before, id),
            share_after: of(&shares_after, id),
            bytes_before: facts.bytes,
            bytes_after: if topology.holds_data() {
                part(bytes, of(&loads, id))
            } else {
                facts.bytes
            },
            limit_bytes: facts.limit_bytes,
        };
        let staying = listed.iter().filter(|(id, ..)| to.contains_key(id));
        let limits = staying.filter_map(|(.., facts)| facts.limit_bytes);
        let memory_mb = limits.fold(0, u64::saturating_add) / MB;
        let nodes: Vec<NodePreview> = listed.into_iter().map(describe).collect();
        let each_fits: Option<Vec<bool>> =
            nodes.iter().map(|node| Some(node.bytes_after? <= node.limit_bytes?)).collect();
        let needs_confirmation = empties && topology.has_buckets;
        Ok(Preview {
            moved_share: moved.min(1.0),
            moved_keys: part(items, moved),
            moved_bytes: part(bytes, moved),
            fits: each_fits.map(|each| !needs_confirmation && each.into_iter().all(|fits| fits)),
            nodes,
            memory_mb,
            allocated_mb,
            needs_confirmation,
            warnings,
            operations_ahead: topology.running.len() as u32,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::total;

    #[test]
    fn a_total_saturates_and_needs_every_figure() {
        assert_eq!(total([Some(1), Some(2)].into_iter()), Some(3));
        assert_eq!(total([Some(u64::MAX), Some(2)].into_iter()), Some(u64::MAX));
        assert_eq!(total([Some(1), None].into_iter()), None);
    }
}
