//! Keeps a bucket's families few, and describes them and the causes of its misses.

use std::{collections::BTreeMap, ops::AddAssign};

use memdeck_model::misses::{CauseShare, Family, MissCause, OTHER_FAMILY};

use crate::{
    patterns::{FamilyFinder, is_wider, matches},
    sums::{CAUSES, FamilyMemory, FamilySums},
};

/// Besides the owner's, in one row of the history and in one answer.
const MAX_FAMILIES: usize = 24;
/// While they are counted. Further shapes count as the rest.
const MAX_COUNTED: usize = 512;
/// A shape goes into a wider one that has this many times its weight.
const DWARFED: f64 = 20.0;

pub type ByFamily<T> = BTreeMap<String, T>;

/// The figures of `key`'s family among `counted`.
pub fn entry_of<'a, T: Default>(
    counted: &'a mut ByFamily<T>,
    finder: &mut FamilyFinder,
    key: &str,
) -> &'a mut T {
    let family: String = finder.family_of(key);
    let has_room: bool = counted.len() < MAX_COUNTED || counted.contains_key(&family);
    let has_room: bool = !family.is_empty() && (has_room || finder.patterns.contains(&family));
    counted.entry(if has_room { family } else { OTHER_FAMILY.to_owned() }).or_default()
}

/// Leaves the heaviest families, under the names that `finder` has for them by now.
pub fn condense<T>(
    counted: ByFamily<T>,
    finder: &mut FamilyFinder,
    weight: impl Fn(&T) -> f64,
) -> ByFamily<T>
where
    T: Default + for<'a> AddAssign<&'a T>,
{
    let mut renamed: ByFamily<T> = ByFamily::new();
    for (family, figures) in counted {
        let name: String = if family == OTHER_FAMILY { family } else { finder.family_of(&family) };
        *renamed.entry(name).or_default() += &figures;
    }
    let weights = renamed.iter().map(|(name, figures)| (name.as_str(), weight(figures)));
    FamilyNames::of(weights, &finder.patterns).regroup(&renamed)
}

/// The name that each of some families is shown under.
pub struct FamilyNames(BTreeMap<String, String>);

impl FamilyNames {
    /// A family may be given more than once. `patterns` are the owner's.
    pub fn of<'a>(weights: impl Iterator<Item = (&'a str, f64)>, patterns: &[String]) -> Self {
        let mut sums: BTreeMap<&str, f64> = BTreeMap::new();
        weights.for_each(|(name, weight)| *sums.entry(name).or_default() += weight);
        let mut heaviest: Vec<(&str, f64)> = sums.into_iter().collect();
        heaviest.sort_by(|a, b| b.1.total_cmp(&a.1));
        let mut kept: Vec<(&str, f64)> = Vec::new();
        let mut name_for = |(name, weight): (&'a str, f64)| -> String {
            let has_room: bool = kept.len() < MAX_FAMILIES;
            let takes_it = |(wide, heavy): &&(&str, f64)| {
                (!has_room || *heavy >= DWARFED * weight && !name.contains('*'))
                    && is_wider(wide, name)
            };
            let own = patterns.iter().find(|pattern| matches(pattern, name)).map(String::as_str);
            match own.or(kept.iter().find(takes_it).map(|(wide, _)| *wide)) {
                _ if name == OTHER_FAMILY => name,
                Some(wider) => wider,
                None if has_room => {
                    kept.push((name, weight));
                    name
                }
                None => OTHER_FAMILY,
            }
            .to_owned()
        };
        Self(heaviest.into_iter().map(|family| (family.0.to_owned(), name_for(family))).collect())
    }

    pub fn regroup<T: Default + for<'a> AddAssign<&'a T>>(
        &self,
        figures: &ByFamily<T>,
    ) -> ByFamily<T> {
        let mut grouped: ByFamily<T> = ByFamily::new();
        for (family, figures) in figures {
            *grouped.entry(self.0.get(family).unwrap_or(family).clone()).or_default() += figures;
        }
        grouped
    }
}

/// Every cause, the largest first. None without misses.
fn shares(misses: [f64; CAUSES]) -> Vec<CauseShare> {
    let all: f64 = misses.iter().sum();
    let parts = MissCause::ALL.iter().zip(misses).filter(|_| all > 0.0);
    let mut shares: Vec<CauseShare> =
        parts.map(|(&cause, part)| CauseShare { cause, share: part / all }).collect();
    shares.sort_by(|a, b| b.share.total_cmp(&a.share));
    shares
}

/// `counted` is how many misses the bucket really had.
pub fn causes_of(families: &ByFamily<FamilySums>, counted: f64) -> Vec<CauseShare> {
    let mut misses: [f64; CAUSES] = [0.0; CAUSES];
    for sums in families.values() {
        misses.iter_mut().zip(sums.misses_by_cause()).for_each(|(sum, more)| *sum += more);
    }
    if misses == [0.0; CAUSES] {
        misses[MissCause::Unknown as usize] = counted;
    }
    shares(misses)
}

/// `memory` is none until a sweep has counted. `patterns` are the owner's.
pub fn describe_families(
    traffic: &ByFamily<FamilySums>,
    memory: Option<&ByFamily<FamilyMemory>>,
    patterns: &[String],
) -> Vec<Family> {
    let all_activity: f64 = traffic.values().map(FamilySums::activity).sum();
    let all_bytes: f64 = memory.into_iter().flat_map(|it| it.values()).map(|it| it.bytes).sum();
    let busy =
        traffic.iter().map(|(name, it)| (name.as_str(), it.activity() / all_activity.max(1.0)));
    let held = memory.into_iter().flatten();
    let large = held.map(|(name, it)| (name.as_str(), it.bytes / all_bytes.max(1.0)));
    let names = FamilyNames::of(busy.chain(large), patterns);
    let (mut traffic, memory) = (names.regroup(traffic), memory.map(|it| names.regroup(it)));
    for name in memory.iter().flat_map(|it| it.keys()).chain(patterns) {
        traffic.entry(name.clone()).or_default();
    }
    let describe = |(pattern, sums): (String, FamilySums)| {
        let held = memory.as_ref().map(|all| all.get(&pattern).copied().unwrap_or_default());
        let whole = |figure: f64| figure.round() as u64;
        let mut causes: Vec<CauseShare> = shares(sums.misses_by_cause());
        causes.retain(|it| it.share > 0.0);
        Family {
            custom: patterns.contains(&pattern),
            pattern,
            gets: whole(sums.gets()),
            misses: whole(sums.misses),
            stores: whole(sums.stores),
            hit_ratio: sums.hit_ratio(),
            causes,
            mean_value_bytes: sums.mean_value_bytes(),
            max_value_bytes: sums.mean_value_bytes().map(|_| whole(sums.max_bytes)),
            typical_ttl_seconds: sums.typical_ttl(),
            max_ttl_seconds: sums.typical_ttl().map(|_| whole(sums.max_ttl)),
            without_ttl: (sums.stores > 0.0)
                .then(|| (1.0 - sums.stores_with_ttl / sums.stores).max(0.0)),
            items: held.map(|it| whole(it.items)),
            bytes: held.map(|it| whole(it.bytes)),
            unread_bytes: held.map(|it| whole(it.unread_bytes)),
        }
    };
    let mut families: Vec<Family> = traffic.into_iter().map(describe).collect();
    families.sort_by_key(|it| std::cmp::Reverse((it.gets.saturating_add(it.stores), it.bytes)));
    families
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hits(count: f64) -> FamilySums {
        FamilySums { hits: count, ..FamilySums::default() }
    }

    #[test]
    fn stray_shapes_join_their_family_and_the_rest_is_one_row_with_nothing_lost() {
        let mut traffic: ByFamily<_> =
            (b'a'..=b'z').map(|it| (format!("{}:*", char::from(it)), hits(10.0))).collect();
        traffic.extend([("user:*".into(), hits(1000.0)), ("user:bob".into(), hits(5.0))]);
        let all = describe_families(&traffic, None, &[]);
        assert_eq!((all[0].pattern.as_str(), all[0].gets, all[0].bytes), ("user:*", 1005, None));
        assert_eq!((all[1].pattern.as_str(), all[1].gets), (OTHER_FAMILY, 30));
        assert_eq!(all.len(), MAX_FAMILIES + 1);
        let own = describe_families(&traffic, None, &["u*".into(), "none*".into()]);
        assert_eq!((own[0].custom, own[0].gets, own.last().unwrap().hit_ratio), (true, 1015, None));
    }

    #[test]
    fn misses_of_which_no_key_was_followed_are_unknown() {
        let mut known = FamilySums { misses: 30.0, ..FamilySums::default() };
        known.causes[MissCause::Expired as usize] = 1.0;
        let unfollowed = FamilySums { misses: 10.0, ..FamilySums::default() };
        let found = causes_of(&[("a".into(), known), ("b".into(), unfollowed)].into(), 40.0);
        let first: Vec<_> = found.iter().take(2).map(|it| (it.cause, it.share)).collect();
        assert_eq!(first, [(MissCause::Expired, 0.75), (MissCause::Unknown, 0.25)]);
        let unknown = CauseShare { cause: MissCause::Unknown, share: 1.0 };
        assert_eq!(causes_of(&ByFamily::new(), 5.0)[0], unknown);
        assert_eq!(causes_of(&ByFamily::new(), 0.0), []);
    }
}
