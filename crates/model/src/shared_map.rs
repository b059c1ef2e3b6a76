//! A sorted map whose copies share all that neither has changed, so that copying it, changing the
//! copy and finding the change cost little however large it is.

use std::{borrow::Borrow, cmp::Ordering, slice, sync::Arc};

/// A copy costs a pointer for each chunk, and a change copies the chunk that it falls into.
const MAX_CHUNK: usize = 128;

/// Sorted, and never empty.
type Chunk<K, V> = Arc<Vec<(K, V)>>;

/// A value before and after a change. One side at most is None.
pub type Changed<'a, V> = (Option<&'a V>, Option<&'a V>);

pub struct SharedMap<K, V> {
    chunks: Vec<Chunk<K, V>>,
    len: usize,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }
}

impl<K, V> Clone for SharedMap<K, V> {
    fn clone(&self) -> Self {
        Self { chunks: self.chunks.clone(), len: self.len }
    }
}

impl<K, V> SharedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> SharedEntries<'_, K, V> {
        SharedEntries { chunks: self.chunks.iter(), entries: [].iter() }
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    /// The chunk that `key` belongs into, and where it is or would be there. None without chunks.
    fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(usize, Result<usize, usize>)>
    where
        K: Borrow<Q>,
    {
        let chunk: usize =
            self.chunks.partition_point(|it| it[0].0.borrow() <= key).saturating_sub(1);
        Some((chunk, self.chunks.get(chunk)?.binary_search_by(|(it, _)| it.borrow().cmp(key))))
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let (chunk, position) = self.find(key)?;
        Some(&self.chunks[chunk][position.ok()?].1)
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }
}

impl<K: Ord + Clone, V: Clone> SharedMap<K, V> {
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let (chunk, Ok(position)) = self.find(key)? else { return None };
        Some(&mut Arc::make_mut(&mut self.chunks[chunk])[position].1)
    }

    /// It shares nothing afterwards.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.chunks.iter_mut().flat_map(Arc::make_mut).map(|(_, value)| value)
    }

    /// Gives the value that it replaces.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let Some((chunk, position)) = self.find(&key) else {
            (self.chunks, self.len) = (vec![Arc::new(vec![(key, value)])], 1);
            return None;
        };
        let entries: &mut Vec<(K, V)> = Arc::make_mut(&mut self.chunks[chunk]);
        match position {
            Ok(position) => return Some(std::mem::replace(&mut entries[position].1, value)),
            Err(position) => entries.insert(position, (key, value)),
        }
        self.len += 1;
        if entries.len() > MAX_CHUNK {
            let upper: Vec<(K, V)> = entries.split_off(MAX_CHUNK / 2);
            entries.shrink_to_fit();
            self.chunks.insert(chunk + 1, Arc::new(upper));
        }
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (chunk, Ok(position)) = self.find(key)? else { return None };
        let (_, value) = Arc::make_mut(&mut self.chunks[chunk]).remove(position);
        self.len -= 1;
        if self.chunks[chunk].is_empty() {
            self.chunks.remove(chunk);
        } else {
            self.join_if_small(chunk);
        }
        self.join_if_small(chunk.saturating_sub(1));
        Some(value)
    }

    /// Joins a chunk and the next, so that removals leave no long list of tiny ones.
    fn join_if_small(&mut self, chunk: usize) {
        if let Some([one, next]) = self.chunks.get(chunk..chunk + 2)
            && one.len() + next.len() <= MAX_CHUNK / 2
        {
            let next: Chunk<K, V> = self.chunks.remove(chunk + 1);
            Arc::make_mut(&mut self.chunks[chunk]).extend_from_slice(&next);
        }
    }

    /// The values that were added, removed or replaced by one that is not `is_same`, in order. It
    /// looks only at the chunks that the two maps do not share.
    pub fn changes_since<'a>(
        &'a self,
        before: &'a Self,
        is_same: impl Fn(&V, &V) -> bool,
    ) -> Vec<Changed<'a, V>> {
        let first_key = |chunk: &'a Chunk<K, V>| &chunk[0].0;
        let mut chunks = pair_up(before.chunks.iter(), self.chunks.iter(), first_key);
        chunks.retain(|(old, new)| !old.zip(*new).is_some_and(|(old, new)| Arc::ptr_eq(old, new)));
        let old = chunks.iter().filter_map(|(old, _)| *old).flat_map(|chunk| chunk.iter());
        let new = chunks.iter().filter_map(|(_, new)| *new).flat_map(|chunk| chunk.iter());
        let value = |entry: Option<&'a (K, V)>| entry.map(|(_, value)| value);
        (pair_up(old, new, |(key, _)| key).into_iter())
            .map(|(old, new)| (value(old), value(new)))
            .filter(|(old, new)| !old.zip(*new).is_some_and(|(old, new)| is_same(old, new)))
            .collect()
    }
}

/// Merges two sorted lists, and pairs the items that have the same key.
fn pair_up<'a, T, K: Ord + 'a>(
    old: impl Iterator<Item = &'a T>,
    new: impl Iterator<Item = &'a T>,
    key: impl Fn(&'a T) -> &'a K,
) -> Vec<Changed<'a, T>> {
    let (mut old, mut new, mut pairs) = (old.peekable(), new.peekable(), Vec::new());
    loop {
        let order: Ordering = match (old.peek(), new.peek()) {
            (Some(old), Some(new)) => key(old).cmp(key(new)),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => return pairs,
        };
        pairs.push((old.next_if(|_| order.is_le()), new.next_if(|_| order.is_ge())));
    }
}

/// The entries of a [`SharedMap`], in order.
pub struct SharedEntries<'a, K, V> {
    chunks: slice::Iter<'a, Chunk<K, V>>,
    entries: slice::Iter<'a, (K, V)>,
}

impl<K, V> Clone for SharedEntries<'_, K, V> {
    fn clone(&self) -> Self {
        Self { chunks: self.chunks.clone(), entries: self.entries.clone() }
    }
}

impl<'a, K, V> Iterator for SharedEntries<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        if self.entries.len() == 0 {
            self.entries = self.chunks.next()?.iter();
        }
        self.entries.next().map(|(key, value)| (key, value))
    }
}

impl<'a, K, V> IntoIterator for &'a SharedMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = SharedEntries<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, collections::BTreeMap};

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 24,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// Each edit sets or removes a range of keys, which splits, empties and joins chunks.
        #[test]
        fn it_agrees_with_a_plain_map_and_its_copies_do_not_change(
            edits in prop::collection::vec((0..600_u16, 1..300_u16, prop::option::of(0..3_u8)), 1..16),
        ) {
            let (mut map, mut plain) = (SharedMap::default(), BTreeMap::new());
            for (first, length, value) in edits {
                let (before, plain_before) = (map.clone(), plain.clone());
                for key in (first..first + length).filter(|key| key % 50 != length % 100) {
                    match value {
                        Some(it) => assert_eq!(map.insert(key, (key, it)), plain.insert(key, (key, it))),
                        None => assert_eq!(map.remove(&key), plain.remove(&key)),
                    }
                }
                assert!(map.iter().eq(&plain) && before.iter().eq(&plain_before));
                assert!((0..900).all(|key| map.get(&key) == plain.get(&key)));
                assert_eq!(map.len(), plain.len());
                let pairs = (0..900).map(|key| (plain_before.get(&key), plain.get(&key)));
                let changed: Vec<_> = pairs.filter(|(old, new)| old != new).collect();
                assert_eq!(map.changes_since(&before, PartialEq::eq), changed);
            }
        }
    }

    #[test]
    fn finding_one_change_compares_one_chunk() {
        let mut before = SharedMap::default();
        (0..10_000).for_each(|key| _ = before.insert(key, 0));
        let (mut map, compared) = (before.clone(), Cell::new(0));
        map.insert(5000, 1);
        let changes = map.changes_since(&before, |old, new| {
            compared.update(|count| count + 1);
            old == new
        });
        assert_eq!(changes, [(Some(&0), Some(&1))]);
        assert!(compared.get() <= MAX_CHUNK);
    }

    #[test]
    fn removals_leave_few_chunks() {
        let mut map = SharedMap::default();
        (0..10_000).for_each(|key| _ = map.insert(key, ()));
        (0..10_000).filter(|key| key % 100 != 0).for_each(|key| _ = map.remove(&key));
        assert!(map.len() == 100 && map.chunks.len() <= 4, "{}", map.chunks.len());
    }
}
