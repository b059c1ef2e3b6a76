use std::collections::BTreeSet;

use proptest::{collection::btree_map, option, prelude::*, test_runner::RngSeed};

use super::*;

fn members(nodes: impl IntoIterator<Item = (i64, u32, Option<u8>)>) -> Members {
    let member = |(id, weight, zone): (i64, u32, Option<u8>)| {
        (NodeId(id), Placement { weight, zone: zone.map(|zone| zone.to_string()) })
    };
    nodes.into_iter().map(member).collect()
}

fn equals(count: i64) -> Members {
    members((0..count).map(|id| (id, 1, None)))
}

fn empty() -> Vec<SlotSpan> {
    vec![SlotSpan { slots: SLOTS, nodes: Vec::new() }]
}

/// The new map, and how many replicas in it are new.
fn replan(current: &[SlotSpan], members: &Members, copies: u8) -> (Vec<SlotSpan>, usize) {
    let planned = plan(current, members, copies);
    let mut moved = 0;
    for (before, pieces) in current.iter().zip(&planned) {
        assert_eq!(pieces.iter().map(|piece| piece.slots).sum::<usize>(), before.slots);
        for piece in pieces {
            moved += piece.slots * piece.nodes.iter().filter(|n| !before.nodes.contains(n)).count();
        }
    }
    (planned.concat(), moved)
}

fn held(map: &[SlotSpan], node: NodeId) -> usize {
    map.iter().filter(|span| span.nodes.contains(&node)).map(|span| span.slots).sum()
}

fn led(map: &[SlotSpan], node: NodeId) -> usize {
    map.iter().filter(|span| span.nodes.first() == Some(&node)).map(|span| span.slots).sum()
}

/// No plan can move fewer replicas than its nodes gain.
fn gained(before: &[SlotSpan], after: &[SlotSpan], members: &Members) -> usize {
    members.keys().map(|node| held(after, *node).saturating_sub(held(before, *node))).sum()
}

fn assert_spread(map: &[SlotSpan], members: &Members, copies: usize) {
    let zone = |node: &NodeId| members[node].zone.clone().unwrap_or(format!("only {node}"));
    let zones = members.keys().map(zone).collect::<BTreeSet<_>>().len();
    for span in map {
        assert_eq!(span.nodes.len(), copies.min(members.len()));
        assert_eq!(span.nodes.iter().collect::<BTreeSet<_>>().len(), span.nodes.len());
        assert_eq!(span.nodes.iter().map(zone).collect::<BTreeSet<_>>().len(), copies.min(zones));
    }
}

#[test]
fn no_nodes_hold_no_slots() {
    let (map, _) = replan(&empty(), &equals(2), 2);
    assert!(replan(&map, &Members::new(), 2).0.iter().all(|span| span.nodes.is_empty()));
}

#[test]
fn a_hundred_nodes_each_hold_their_share() {
    let all = members((0..100).map(|id| (id, 1 + id as u32 % 2, Some(id as u8 % 5))));
    for copies in 1..=3 {
        let mut fewer = all.clone();
        fewer.pop_first();
        let (before, _) = replan(&empty(), &fewer, copies);
        let (after, moved) = replan(&before, &all, copies);
        assert_spread(&after, &all, copies.into());
        assert_eq!(moved, gained(&before, &after, &all));
        for (node, member) in &all {
            let fair = (SLOTS as u32 * member.weight) as f64 / 150.0;
            assert!((held(&after, *node) as f64 / f64::from(copies) / fair - 1.0).abs() < 0.02);
            assert!((led(&after, *node) as f64 / fair - 1.0).abs() < 0.02);
        }
    }
}

#[test]
fn growing_and_shrinking_move_only_the_one_nodes_share() {
    for copies in 1..=3 {
        let mut map = replan(&empty(), &equals(3), copies).0;
        for count in (4..=9).chain((3..9).rev()) {
            let (after, moved) = replan(&map, &equals(count), copies);
            assert_eq!(moved, gained(&map, &after, &equals(count)), "{copies} on {count}");
            map = after;
        }
    }
}

#[test]
fn zones_outrank_weights() {
    let lopsided = members([(0, 1, Some(0)), (1, 1, Some(1)), (2, 1, Some(1)), (3, 2, Some(1))]);
    let (map, _) = replan(&empty(), &lopsided, 2);
    assert_eq!([0, 1, 2, 3].map(|id| held(&map, NodeId(id))), [16_384, 4096, 4096, 8192]);
}

#[test]
fn all_copies_put_every_slot_on_every_node_in_few_spans() {
    let (map, _) = replan(&replan(&empty(), &equals(7), ALL_COPIES).0, &equals(8), ALL_COPIES);
    assert!((0..8).all(|id| (held(&map, NodeId(id)), led(&map, NodeId(id))) == (SLOTS, SLOTS / 8)));
    assert_eq!(map.chunk_by(|a, b| a.nodes == b.nodes).count(), 8);
}

fn clusters(zones: f64) -> impl Strategy<Value = Members> {
    let member = (1..5_u32, option::weighted(zones, 0..4_u8));
    btree_map(0..16_i64, member, 1..12)
        .prop_map(|nodes| members(nodes.into_iter().map(|(id, (weight, zone))| (id, weight, zone))))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn one_copy_follows_the_weights_and_only_the_surplus_moves(first in clusters(0.5), second in clusters(0.5)) {
        let (before, _) = replan(&empty(), &first, 1);
        let (after, moved) = replan(&before, &second, 1);
        let total: u32 = second.values().map(|member| member.weight).sum();
        for (node, member) in &second {
            let fair = SLOTS as f64 * f64::from(member.weight) / f64::from(total);
            prop_assert!((held(&after, *node) as f64 - fair).abs() < 1.0);
        }
        prop_assert_eq!(moved, gained(&before, &after, &second));
    }

    #[test]
    fn copies_span_the_zones_meet_their_quotas_and_then_rest(
        first in clusters(0.8), second in clusters(0.8), copies in 2..=3_u8,
    ) {
        let (after, _) = replan(&replan(&empty(), &first, copies).0, &second, copies);
        assert_spread(&after, &second, copies.into());
        // Where it came from must not matter to where it ends.
        let (fresh, _) = replan(&empty(), &second, copies);
        prop_assert!(second.keys().all(|node| held(&after, *node).abs_diff(held(&fresh, *node)) <= 1));
        prop_assert_eq!(replan(&after, &second, copies).1, 0);
    }
}
