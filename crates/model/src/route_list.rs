//! A snapshot's clusters or buckets, by id. One snapshot shares with the next those that stay the same.

use std::{
    fmt,
    ops::{Index, IndexMut},
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::shared_map::{Changed, SharedEntries, SharedMap};

/// What a [`RouteList`] holds. Its id must not be changed while it is in one.
pub trait Identified: Clone + PartialEq {
    type Id: Copy + Ord;

    fn id(&self) -> Self::Id;
}

/// In JSON it is an array. Of two routes with one id, the later counts.
#[derive(Clone)]
pub struct RouteList<T: Identified>(SharedMap<T::Id, Arc<T>>);

impl<T: Identified> RouteList<T> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> RouteIter<'_, T> {
        RouteIter(self.0.iter())
    }

    /// It copies every route that is shared.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut().map(Arc::make_mut)
    }

    pub fn get(&self, id: T::Id) -> Option<&T> {
        self.get_shared(id).map(Arc::as_ref)
    }

    pub fn get_shared(&self, id: T::Id) -> Option<&Arc<T>> {
        self.0.get(&id)
    }

    pub fn get_mut(&mut self, id: T::Id) -> Option<&mut T> {
        self.0.get_mut(&id).map(Arc::make_mut)
    }

    /// In place of the one with its id.
    pub fn insert(&mut self, route: T) {
        self.insert_shared(Arc::new(route));
    }

    pub fn insert_shared(&mut self, route: Arc<T>) {
        self.0.insert(route.id(), route);
    }

    pub fn remove(&mut self, id: T::Id) {
        self.0.remove(&id);
    }

    /// The routes that were added, changed or removed, by id. It skips those that the lists share.
    pub fn changes_since<'a>(&'a self, before: &'a Self) -> Vec<Changed<'a, T>> {
        let changes = self.0.changes_since(&before.0, |a, b| Arc::ptr_eq(a, b) || a == b);
        changes.into_iter().map(|(old, new)| (old.map(Arc::as_ref), new.map(Arc::as_ref))).collect()
    }

    fn id_at(&self, position: usize) -> Option<T::Id> {
        self.0.keys().nth(position).copied()
    }
}

impl<T: Identified> Default for RouteList<T> {
    fn default() -> Self {
        Self(SharedMap::default())
    }
}

impl<T: Identified> PartialEq for RouteList<T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl<T: Identified + fmt::Debug> fmt::Debug for RouteList<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self).finish()
    }
}

/// By position, which is counted off. It panics past the end.
impl<T: Identified> Index<usize> for RouteList<T> {
    type Output = T;

    fn index(&self, position: usize) -> &T {
        self.iter().nth(position).expect("a position within the list")
    }
}

impl<T: Identified> IndexMut<usize> for RouteList<T> {
    fn index_mut(&mut self, position: usize) -> &mut T {
        self.id_at(position).and_then(|id| self.get_mut(id)).expect("a position within the list")
    }
}

impl<T: Identified> FromIterator<T> for RouteList<T> {
    fn from_iter<I: IntoIterator<Item = T>>(routes: I) -> Self {
        let mut list = Self::default();
        routes.into_iter().for_each(|route| list.insert(route));
        list
    }
}

impl<T: Identified> From<Vec<T>> for RouteList<T> {
    fn from(routes: Vec<T>) -> Self {
        routes.into_iter().collect()
    }
}

impl<T: Identified + Serialize> Serialize for RouteList<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

impl<'de, T: Identified + Deserialize<'de>> Deserialize<'de> for RouteList<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from)
    }
}

/// The routes of a [`RouteList`], by id.
#[derive(Clone)]
pub struct RouteIter<'a, T: Identified>(SharedEntries<'a, T::Id, Arc<T>>);

impl<'a, T: Identified> Iterator for RouteIter<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        self.0.next().map(|(_, route)| &**route)
    }
}

impl<'a, T: Identified> IntoIterator for &'a RouteList<T> {
    type Item = &'a T;
    type IntoIter = RouteIter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
