//! Whether the old servers' keys fit a bucket and its cluster.

use memdeck_model::{
    MB, adoption_preview::AdoptionPreview, clusters::Cluster, copies::Copies, format,
    nodes::NodeFacts,
};
use memdeck_planner::forecast::slabs::FILLABLE_PERCENT;

/// About how much longer a key is as a bucket stores it.
const STORED_KEY_EXTRA: u64 = 14;

/// Fills in what the keys need, and whether it is there. `nodes` are the cluster's.
pub(super) fn judge_fit(
    preview: &mut AdoptionPreview,
    cluster: &Cluster,
    nodes: &[NodeFacts],
    copies: Copies,
    quota_mb: Option<u64>,
) {
    let Some((keys, bytes)) = preview.keys.zip(preview.bytes) else { return };
    let one_copy: u64 = bytes.saturating_add(keys.saturating_mul(STORED_KEY_EXTRA));
    let needed: u64 = one_copy.saturating_mul(copies.on(nodes.len()).max(1) as u64);
    let needed_mb: u64 = needed.div_ceil(MB).max(1);
    let quota_mb: u64 = quota_mb.unwrap_or(needed_mb);
    let room_mb: u64 = cluster.usable_mb.saturating_sub(cluster.allocated_mb);
    let name: &str = &cluster.name;
    let mut shortfalls: Vec<String> = Vec::new();
    if quota_mb < needed_mb {
        shortfalls.push(format!(
            "The keys need a quota of {needed_mb} MB. With {quota_mb} MB, some are evicted after the take-over."
        ));
    }
    if needed_mb > room_mb || (quota_mb > room_mb && !cluster.overcommit) {
        let wanted_mb: u64 = quota_mb.max(needed_mb);
        shortfalls
            .push(format!("The cluster {name} has room for {room_mb} MB, not {wanted_mb} MB."));
    }
    if preview.servers.iter().any(|server| server.own_node) {
        let free_on = |sum: u64, node: &NodeFacts| {
            let fillable = node.capacity_bytes()? as f64 * FILLABLE_PERCENT as f64 / 100.0;
            Some(sum.saturating_add((fillable as u64).saturating_sub(node.stored_bytes()?)))
        };
        let free: Option<u64> = nodes.iter().try_fold(0, free_on);
        (preview.extra_bytes, preview.extra_is_free) = (Some(needed), free.map(|it| it >= needed));
        let note = format!(
            "Old servers are nodes of the cluster {name}, so keys are held twice until the old ones are deleted. That takes {} more, and the nodes have {} free.",
            format::bytes(needed),
            free.map_or("an unknown amount".to_owned(), format::bytes)
        );
        let is_short: bool = preview.extra_is_free == Some(false);
        if is_short { &mut shortfalls } else { &mut preview.notes }.push(note);
    }
    let is_known: bool = preview.extra_bytes.is_none() || preview.extra_is_free.is_some();
    preview.quota_needed_mb = Some(needed_mb);
    preview.fits = Some(shortfalls.is_empty()).filter(|fits| is_known || !fits);
    preview.notes.extend(shortfalls);
}
