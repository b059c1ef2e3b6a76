//! Decides which node holds each slot. A pure function.

use std::{cmp::Reverse, collections::BTreeMap};

use memdeck_model::{names::NodeId, routing::SLOTS};

/// Gives each node its weight's share of the slots, to within one, moving as few as can be.
pub(super) fn plan(
    current: &[Option<NodeId>],
    weights: &BTreeMap<NodeId, u32>,
) -> Vec<Option<NodeId>> {
    let mut wanted = targets(current, weights);
    let mut take = |node: &NodeId| {
        wanted.get_mut(node).filter(|left| **left > 0).map(|left| *left -= 1).is_some()
    };
    let kept: Vec<Option<NodeId>> = current.iter().map(|owner| owner.filter(&mut take)).collect();
    let mut takers = wanted.into_iter().flat_map(|(node, left)| std::iter::repeat_n(node, left));
    kept.into_iter().map(|owner| owner.or_else(|| takers.next())).collect()
}

/// How many slots each node should hold. Those that hold a slot too many get the odd ones.
fn targets(current: &[Option<NodeId>], weights: &BTreeMap<NodeId, u32>) -> BTreeMap<NodeId, usize> {
    let total: usize = weights.values().map(|weight| *weight as usize).sum();
    let exact = |node: &NodeId| SLOTS * weights[node] as usize;
    let mut targets: BTreeMap<NodeId, usize> =
        weights.keys().map(|node| (*node, exact(node) / total)).collect();
    let mut held: BTreeMap<NodeId, usize> = BTreeMap::new();
    for node in current.iter().flatten() {
        *held.entry(*node).or_default() += 1;
    }
    let mut claimants: Vec<NodeId> =
        weights.keys().copied().filter(|node| exact(node) % total > 0).collect();
    claimants
        .sort_by_key(|node| Reverse((held.get(node) > targets.get(node), exact(node) % total)));
    let odd = SLOTS - targets.values().sum::<usize>();
    for node in claimants.into_iter().take(odd) {
        *targets.entry(node).or_default() += 1;
    }
    targets
}

#[cfg(test)]
mod tests {
    use proptest::{collection::btree_map, prelude::*, test_runner::RngSeed};

    use super::*;

    fn clusters() -> impl Strategy<Value = BTreeMap<NodeId, u32>> {
        btree_map((0..30_i64).prop_map(NodeId), 1..5_u32, 1..20)
    }

    fn count(map: &[Option<NodeId>], node: NodeId) -> usize {
        map.iter().filter(|owner| **owner == Some(node)).count()
    }

    #[test]
    fn no_nodes_hold_no_slots() {
        assert_eq!(plan(&vec![Some(NodeId(1)); SLOTS], &BTreeMap::new()), vec![None; SLOTS]);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn shares_follow_weights_and_only_the_surplus_moves(first in clusters(), second in clusters()) {
            let before = plan(&vec![None; SLOTS], &first);
            let after = plan(&before, &second);
            let total: u32 = second.values().sum();
            let mut gained = 0;
            for (node, weight) in &second {
                let exact = SLOTS as f64 * f64::from(*weight) / f64::from(total);
                prop_assert!((count(&after, *node) as f64 - exact).abs() < 1.0);
                gained += count(&after, *node).saturating_sub(count(&before, *node));
            }
            prop_assert_eq!(before.iter().zip(&after).filter(|(a, b)| a != b).count(), gained);
            prop_assert_eq!(plan(&after, &second), after);
        }
    }
}
