//! The settings and version that most nodes of a cluster have, and how one differs from them.

use memdeck_model::{format, memcached_settings::MemcachedSettings};

use crate::node::NodeRecord;

const SETTINGS: usize = 6;

/// Each setting's name, and its value if that is known. Nodes may well differ in memory.
fn settings_of(node: &NodeRecord) -> [(&'static str, Option<String>); SETTINGS] {
    let (facts, managed) = (&node.facts, node.process.map(|process| process.settings));
    let item_size: Option<u64> = facts.features.and_then(|features| features.item_size_max);
    [
        ("memcached version", facts.version.clone()),
        ("number of threads", facts.threads.map(|it| it.to_string())),
        ("connection limit", facts.max_connections.map(|it| it.to_string())),
        ("item size limit", item_size.map(format::bytes)),
        ("growth factor", managed.map(|it| it.growth_factor.to_string())),
        ("idle timeout", managed.map(|it| format!("{} s", it.idle_timeout_seconds))),
    ]
}

/// Of values that are equally common, the first.
fn most_common<T: PartialEq>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts: Vec<(T, usize)> = Vec::new();
    for value in values {
        match counts.iter_mut().find(|(known, _)| *known == value) {
            Some((_, count)) => *count += 1,
            None => counts.push((value, 1)),
        }
    }
    counts.into_iter().rev().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

/// What a new managed node of a cluster with these `nodes` starts with, but for its memory.
pub fn usual_settings(nodes: &[NodeRecord]) -> MemcachedSettings {
    let memory_mb: u64 = MemcachedSettings::default().memory_mb;
    let managed = nodes.iter().filter_map(|node| node.process);
    most_common(managed.map(|it| MemcachedSettings { memory_mb, ..it.settings }))
        .unwrap_or_default()
}

/// The value of each setting that most of a cluster's nodes have, or else its oldest.
pub struct UsualSettings([Option<String>; SETTINGS]);

impl UsualSettings {
    pub fn of(nodes: &[NodeRecord]) -> Self {
        let all: Vec<_> = nodes.iter().map(settings_of).collect();
        let usual = |index: usize| most_common(all.iter().filter_map(|it| it[index].1.as_ref()));
        Self(std::array::from_fn(|index| usual(index).cloned()))
    }

    /// A sentence for each setting in which `node` differs.
    pub fn differences(&self, node: &NodeRecord) -> Vec<String> {
        let differs = |((name, own), usual): ((&str, Option<String>), &Option<String>)| {
            let (own, usual) = own.zip(usual.as_ref()).filter(|(own, usual)| own != *usual)?;
            Some(format!("Its {name} is {own}, and its cluster's is {usual}."))
        };
        settings_of(node).into_iter().zip(&self.0).filter_map(differs).collect()
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::names::{ClusterId, NodeId};

    use super::*;

    #[test]
    fn a_node_differs_from_the_most_or_else_the_oldest_and_never_in_what_is_unknown() {
        let node = |threads| {
            let mut node = NodeRecord::new(NodeId(1), ClusterId(1), "a:1".parse().unwrap());
            node.facts.threads = threads;
            node
        };
        for (threads, odd) in
            [(vec![Some(2), Some(4), Some(4), None], 0), (vec![Some(4), Some(2)], 1)]
        {
            let nodes: Vec<_> = threads.into_iter().map(node).collect();
            let usual = UsualSettings::of(&nodes);
            let found: Vec<_> = nodes.iter().map(|node| usual.differences(node)).collect();
            assert_eq!(found.concat(), ["Its number of threads is 2, and its cluster's is 4."]);
            assert_eq!(found[odd].len(), 1);
        }
    }
}
