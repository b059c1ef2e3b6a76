//! What a node must be able to do to get slots, and the words for what it cannot.

use memdeck_model::{
    format,
    nodes::{LimitationKind, NodeFacts, NodeFeatures},
};
use memdeck_protocol::dialect::release;

/// The first release with `lru_crawler metadump hash`.
const HASH_DUMPS_FROM: [u32; 3] = [1, 6, 9];

pub fn lacks_hash_dumps(version: Option<&str>) -> bool {
    version.and_then(release).is_some_and(|release| release < HASH_DUMPS_FROM)
}

/// The cause and the remedy, for a node that does not list its keys.
pub fn why_no_key_dumps(facts: &NodeFacts) -> &'static str {
    if lacks_hash_dumps(facts.version.as_deref()) {
        "memcached before 1.6.9 cannot list them all. Upgrade it."
    } else if facts.features.is_some_and(|features| features.lru_crawler == Some(false)) {
        "Its LRU crawler is off, as with -o no_modern. Restart it with -o lru_crawler after that."
    } else {
        "Its key dumps are off. Restart it without -X."
    }
}

/// One requirement that a node does not meet, with the cause and the remedy.
pub type Shortfall = (LimitationKind, String);

#[derive(Clone, Copy, Debug)]
pub struct Requirements {
    meta_set: bool,
    meta_delete_cas: bool,
    cas: bool,
    key_dumps: bool,
    item_size: Option<u64>,
}

impl Requirements {
    /// To join nodes that have `members` as their features. It must be new enough, and lack nothing
    /// that all of them have. So a cluster can be made of nodes with `-X`, but no such node takes
    /// quotas or moves from a cluster that has them.
    pub fn to_join(members: &[NodeFeatures], has_copies: bool) -> Self {
        let all = |has: fn(&NodeFeatures) -> Option<bool>| {
            !members.is_empty() && members.iter().all(|member| has(member) != Some(false))
        };
        Self {
            meta_set: true,
            meta_delete_cas: true,
            cas: has_copies || all(|member| member.cas),
            key_dumps: all(|member| member.key_dumps),
            item_size: members.iter().filter_map(|member| member.item_size_max).min(),
        }
    }

    /// To keep its slots through a restart. `members` include the node as it was `before`, so one
    /// that comes back unchanged always does.
    pub fn to_stay(members: &[NodeFeatures], before: NodeFeatures) -> Self {
        let NodeFeatures { meta_set, meta_delete_cas, .. } = before;
        Self { meta_set, meta_delete_cas, ..Self::to_join(members, false) }
    }

    /// To serve all that Memdeck offers, and all that another of `members` accepts.
    pub fn in_full(members: &[NodeFeatures]) -> Self {
        let item_size = members.iter().filter_map(|member| member.item_size_max).max();
        Self { meta_set: true, meta_delete_cas: true, cas: true, key_dumps: true, item_size }
    }

    /// What is unknown of a node is not held against it.
    pub fn unmet_by(&self, facts: &NodeFacts) -> Vec<Shortfall> {
        let Some(has) = facts.features else { return Vec::new() };
        let mut unmet: Vec<Shortfall> = Vec::new();
        let old = match () {
            () if self.meta_set && !has.meta_set => {
                Some("lacks the ms command that binary and meta stores, copies and moves need")
            }
            () if self.meta_delete_cas && !has.meta_delete_cas => {
                Some("cannot compare CAS values in the md command, as stale items and copies need")
            }
            () => None,
        };
        if let Some(fault) = old {
            let version = facts.version.as_deref().unwrap_or("of an unknown version");
            let words = format!(
                "It runs memcached {version}, which {fault}. Upgrade it to 1.6.13 or later."
            );
            unmet.push((LimitationKind::OldVersion, words));
        }
        if self.cas && has.cas == Some(false) {
            let words = "It was started with -C (--disable-cas), and copies, moves and clients' cas \
                         commands need CAS. Restart it without that.";
            unmet.push((LimitationKind::NoCas, words.to_owned()));
        }
        if self.key_dumps && has.key_dumps == Some(false) {
            let cause = why_no_key_dumps(facts);
            let words = format!(
                "It does not list its keys, which quotas, moves and searches need. {cause}"
            );
            unmet.push((LimitationKind::NoKeyDumps, words));
        }
        if let Some((own, needed)) = has.item_size_max.zip(self.item_size)
            && own < needed
        {
            let words = format!(
                "Its item size limit is {}, and other nodes of its cluster take {}. Restart it with -I {needed}.",
                format::bytes(own),
                format::bytes(needed)
            );
            unmet.push((LimitationKind::ItemSizeLimit, words));
        }
        unmet
    }
}

/// Judges each of `newcomers` by the `members`, and by those before it that pass.
pub fn judge_newcomers<'a>(
    mut members: Vec<NodeFeatures>,
    has_copies: bool,
    newcomers: impl Iterator<Item = &'a NodeFacts>,
) -> Vec<Vec<Shortfall>> {
    let judge = |facts: &NodeFacts| {
        let unmet = Requirements::to_join(&members, has_copies).unmet_by(facts);
        members.extend(facts.features.filter(|_| unmet.is_empty()));
        unmet
    };
    newcomers.map(judge).collect()
}

pub fn why_no_slots(name: &str, unmet: &[Shortfall]) -> String {
    format!("The node {name} gets no slots, and is only monitored. {}", explain(unmet))
}

/// All the causes and remedies, one after another.
pub fn explain(unmet: &[Shortfall]) -> String {
    unmet.iter().map(|(_, words)| words.as_str()).collect::<Vec<&str>>().join(" ")
}

#[cfg(test)]
mod tests {
    use LimitationKind::{ItemSizeLimit, NoCas, NoKeyDumps, OldVersion};

    use super::*;

    const STOCK: NodeFeatures = NodeFeatures {
        meta_set: true,
        meta_delete_cas: true,
        cas: Some(true),
        key_dumps: Some(true),
        lru_crawler: Some(true),
        item_size_max: Some(1 << 20),
        memory_file: false,
    };
    const OLD: NodeFeatures = NodeFeatures { meta_delete_cas: false, ..STOCK };
    const BARE: NodeFeatures = NodeFeatures {
        cas: Some(false),
        key_dumps: Some(false),
        item_size_max: Some(1024),
        ..STOCK
    };

    fn unmet(requirements: Requirements, features: NodeFeatures) -> Vec<LimitationKind> {
        let facts = NodeFacts { features: Some(features), ..NodeFacts::default() };
        requirements.unmet_by(&facts).into_iter().map(|(kind, _)| kind).collect()
    }

    #[test]
    fn a_newcomer_must_be_new_enough_and_lack_nothing_that_all_members_have() {
        let join = Requirements::to_join;
        assert_eq!(unmet(join(&[STOCK], false), BARE), [NoCas, NoKeyDumps, ItemSizeLimit]);
        assert_eq!(unmet(join(&[STOCK, BARE], false), BARE), []);
        assert_eq!(unmet(join(&[], false), BARE), []);
        assert_eq!(unmet(join(&[], true), BARE), [NoCas]);
        assert_eq!(unmet(join(&[OLD], false), OLD), [OldVersion]);
    }

    #[test]
    fn a_member_loses_its_slots_only_by_coming_back_with_less() {
        assert_eq!(unmet(Requirements::to_stay(&[STOCK, OLD], OLD), OLD), []);
        assert_eq!(unmet(Requirements::to_stay(&[STOCK, BARE], BARE), BARE), []);
        assert_eq!(unmet(Requirements::to_stay(&[OLD, STOCK], STOCK), OLD), [OldVersion]);
    }
}
