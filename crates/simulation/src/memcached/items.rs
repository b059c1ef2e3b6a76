//! A node's items, and what storing, deleting and counting do to them in either protocol.

use std::{collections::BTreeMap, str::FromStr};

/// An expiry above this is a Unix time.
const MAX_RELATIVE_EXPIRY: i64 = 30 * 24 * 3600;

pub const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

#[derive(Clone, Debug, PartialEq)]
pub struct ModelItem {
    pub value: Vec<u8>,
    pub flags: u32,
    pub cas: u64,
    /// Unix time. None is never.
    pub expires: Option<u64>,
}

impl ModelItem {
    /// `expiry` is as a command gives it.
    pub fn new(value: &[u8], flags: u32, expiry: i64, now: u64) -> Self {
        let expires: Option<u64> = match expiry {
            0 => None,
            ..0 => Some(0),
            1..=MAX_RELATIVE_EXPIRY => Some(now + expiry.unsigned_abs()),
            _ => Some(expiry.unsigned_abs()),
        };
        Self { value: value.to_vec(), flags, cas: 0, expires }
    }

    fn is_live(&self, now: u64) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }
}

/// What must be there for a write to go ahead.
#[derive(Clone, Copy)]
pub enum Precondition {
    Any,
    Absent,
    Cas(u64),
}

/// Why a write did not.
#[derive(Clone, Copy)]
pub enum WriteRefusal {
    NotStored,
    Exists,
    NotFound,
    NotANumber,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ItemTable {
    items: BTreeMap<Vec<u8>, ModelItem>,
    last_cas: u64,
}

impl ItemTable {
    pub fn get(&self, key: &[u8], now: u64) -> Option<&ModelItem> {
        self.items.get(key).filter(|item| item.is_live(now))
    }

    pub fn all(&self, now: u64) -> impl Iterator<Item = (&Vec<u8>, &ModelItem)> {
        self.items.iter().filter(move |(_, item)| item.is_live(now))
    }

    fn check(&self, key: &[u8], needs: Precondition, now: u64) -> Result<(), WriteRefusal> {
        match (needs, self.get(key, now)) {
            (Precondition::Absent, Some(_)) => Err(WriteRefusal::NotStored),
            (Precondition::Cas(_), None) => Err(WriteRefusal::NotFound),
            (Precondition::Cas(cas), Some(item)) if item.cas != cas => Err(WriteRefusal::Exists),
            _ => Ok(()),
        }
    }

    /// Gives the item as it is stored, with its CAS value.
    pub fn store(
        &mut self,
        key: &[u8],
        item: ModelItem,
        needs: Precondition,
        now: u64,
    ) -> Result<ModelItem, WriteRefusal> {
        self.check(key, needs, now)?;
        self.last_cas += 1;
        let item = ModelItem { cas: self.last_cas, ..item };
        self.items.insert(key.to_vec(), item.clone());
        Ok(item)
    }

    pub fn delete(
        &mut self,
        key: &[u8],
        needs: Precondition,
        now: u64,
    ) -> Result<(), WriteRefusal> {
        self.check(key, needs, now)?;
        let removed: Option<ModelItem> = self.items.remove(key);
        removed.filter(|item| item.is_live(now)).map(drop).ok_or(WriteRefusal::NotFound)
    }

    pub fn increment(&mut self, key: &[u8], by: u64, now: u64) -> Result<ModelItem, WriteRefusal> {
        let item: &ModelItem = self.get(key, now).ok_or(WriteRefusal::NotFound)?;
        let count: u64 = number(&item.value).ok_or(WriteRefusal::NotANumber)?;
        let value: Vec<u8> = count.wrapping_add(by).to_string().into_bytes();
        self.store(key, ModelItem { value, ..*item }, Precondition::Any, now)
    }

    /// Drops one item, as a full node does. `choose` is given their number.
    pub fn evict(&mut self, choose: impl FnOnce(usize) -> usize) {
        if !self.items.is_empty() {
            let key: Option<Vec<u8>> = self.items.keys().nth(choose(self.items.len())).cloned();
            key.map(|key| self.items.remove(&key));
        }
    }
}

pub fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// A command that the model cannot read must fail the run, or it would pass for a node's fault.
pub fn argument<T: FromStr>(digits: &[u8]) -> T {
    number(digits).unwrap_or_else(|| panic!("{} is no number", digits.escape_ascii()))
}

pub fn write_line(parts: &[&[u8]], out: &mut Vec<u8>) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
    out.extend_from_slice(b"\r\n");
}
