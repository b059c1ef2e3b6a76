//! What a request means to a bucket's limits: the memory that it takes, and the expiry that it
//! sets.

use crate::{
    request::{Arithmetic, KeyAction, MetaRequest, Storage, StoreMode, Verb},
    words::{Put, Words, signed},
};

/// memcached reads a longer time as a Unix time.
pub const MAX_RELATIVE_TIME: i64 = 30 * 24 * 3600;
/// What memcached adds to a key and a value. Client flags other than 0 take four bytes more.
const ITEM_HEADER: usize = 59;
/// The shortest prefix of a stored key.
const KEY_PREFIX: usize = 13;

/// About the size of an item with a value of this length, under a client's `key`.
#[inline]
pub fn item_size(key: &[u8], value: usize) -> usize {
    ITEM_HEADER + KEY_PREFIX + key.len() + value
}

/// The length of the value in an item of `size` under `stored`. It is four too many for an item
/// with client flags, which `me` does not show.
pub fn value_length(stored: &[u8], size: u32) -> usize {
    (size as usize).saturating_sub(ITEM_HEADER + stored.len())
}

/// How far an expiry time other than 0 is from the Unix time `now`.
pub fn seconds_left(expiry: i64, now: i64) -> i64 {
    if expiry > MAX_RELATIVE_TIME { expiry - now } else { expiry }
}

/// The expiry time that is `seconds` after the Unix time `now`, or the latest that there is.
pub(crate) fn expiry_after(seconds: u64, now: u64) -> i32 {
    let is_far = seconds > MAX_RELATIVE_TIME.unsigned_abs();
    let time = if is_far { now.saturating_add(seconds) } else { seconds };
    time.try_into().unwrap_or(i32::MAX)
}

/// A request that may take memory on a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    /// A request that creates a missing item and leaves another as it is counts as an `add`.
    pub mode: StoreMode,
    /// Whether it takes effect only if a CAS value matches.
    pub compares: bool,
    /// Whether an append or prepend creates a missing item, as `ms` with `N` does on nodes newer
    /// than 1.6.18.
    pub vivifies: bool,
    /// The length of its value.
    pub value: usize,
}

impl Demand {
    /// About the size of a new item under a client's `key`.
    #[inline]
    pub fn size(self, key: &[u8]) -> usize {
        item_size(key, self.value)
    }

    /// Whether it adds to the value that is there.
    #[inline]
    pub fn extends(self) -> bool {
        matches!(self.mode, StoreMode::Append | StoreMode::Prepend)
    }

    /// The most bytes that it adds to a node which holds a value of length `held` under `stored`.
    pub fn growth(self, stored: &[u8], held: Option<usize>) -> i64 {
        let value = self.value as i64;
        let whole = (ITEM_HEADER + stored.len()) as i64 + value;
        match (self.mode, held) {
            (StoreMode::Set, None) if self.compares => 0,
            (StoreMode::Set | StoreMode::Add, None) => whole,
            (StoreMode::Append | StoreMode::Prepend, None) if self.vivifies => whole,
            (_, None) | (StoreMode::Add, Some(_)) => 0,
            (StoreMode::Append | StoreMode::Prepend, Some(_)) => value,
            (_, Some(held)) if self.compares => (value - held as i64).max(0),
            (_, Some(held)) => value - held as i64,
        }
    }
}

/// A bucket's default and longest time to live, in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Lifetimes {
    pub default: Option<u32>,
    pub longest: Option<u32>,
    /// Unix time.
    pub now: i64,
}

impl Lifetimes {
    /// The expiry time to send in place of a client's.
    fn apply(self, ttl: i32) -> i32 {
        let left = seconds_left(ttl.into(), self.now);
        let seconds = match ttl {
            0 => self.default.into_iter().chain(self.longest).min(),
            _ => self.longest.filter(|longest| left > i64::from(*longest)),
        };
        seconds.map_or(ttl, |seconds| expiry_after(seconds.into(), self.now.unsigned_abs()))
    }
}

impl<'a> KeyAction<'a> {
    #[inline]
    pub fn demand(&self) -> Option<Demand> {
        match self {
            &Self::Store(Storage { mode, cas, value, .. }) => {
                Some(Demand { mode, compares: cas.is_some(), vivifies: false, value: value.len() })
            }
            Self::Count(Arithmetic { initial: Some(_), .. }) => Some(CREATION),
            Self::Meta(meta) => meta.demand(),
            _ => None,
        }
    }

    /// The expiry time that it gives an item which it stores or touches. Otherwise 0.
    #[inline]
    pub fn expiry(&self) -> i32 {
        match self {
            Self::GetAndTouch { ttl } | Self::Touch { ttl } => *ttl,
            Self::Store(store) => store.ttl,
            Self::Meta(meta) if meta.verb != Verb::MetaGet => {
                meta.token(b'T').and_then(signed).unwrap_or(0)
            }
            _ => 0,
        }
    }

    /// Whether memcached drops the old value when it cannot store this one.
    pub fn overwrites(&self) -> bool {
        match self {
            Self::Store(store) => store.mode == StoreMode::Set && store.cas.is_none(),
            Self::Meta(meta) => meta.stores(),
            Self::Discard(_) => true,
            _ => false,
        }
    }

    /// The same, with every expiry time within `lifetimes`. New meta flags are kept in `buffer`.
    pub fn within(self, lifetimes: Lifetimes, buffer: &'a mut Vec<u8>) -> Self {
        match self {
            Self::GetAndTouch { ttl } => Self::GetAndTouch { ttl: lifetimes.apply(ttl) },
            Self::Touch { ttl } => Self::Touch { ttl: lifetimes.apply(ttl) },
            Self::Store(store) => Self::Store(Storage { ttl: lifetimes.apply(store.ttl), ..store }),
            Self::Count(count) => {
                let initial = count.initial.map(|(value, ttl)| (value, lifetimes.apply(ttl)));
                Self::Count(Arithmetic { initial, ..count })
            }
            Self::Meta(meta) => Self::Meta(meta.within(lifetimes, buffer)),
            Self::Get { .. } | Self::Delete { .. } | Self::Discard(_) => self,
        }
    }
}

const CREATION: Demand =
    Demand { mode: StoreMode::Add, compares: false, vivifies: false, value: 0 };

impl<'a> MetaRequest<'a> {
    /// Whether it is an `md` with `x`, which leaves an empty item with an expiry time of its own.
    pub(crate) fn empties(&self) -> bool {
        self.verb == Verb::Delete && self.token(b'x').is_some()
    }

    #[inline]
    fn token(&self, letter: u8) -> Option<&'a [u8]> {
        if !self.flags.contains(&letter) {
            return None;
        }
        Words(self.flags).find_map(|word| word.strip_prefix(&[letter]))
    }

    #[inline]
    fn demand(&self) -> Option<Demand> {
        if !self.stores() {
            return (self.verb != Verb::Delete && self.token(b'N').is_some()).then_some(CREATION);
        }
        let mode = match self.token(b'M') {
            Some(b"E") => StoreMode::Add,
            Some(b"R") => StoreMode::Replace,
            Some(b"A") => StoreMode::Append,
            Some(b"P") => StoreMode::Prepend,
            _ => StoreMode::Set,
        };
        let vivifies =
            matches!(mode, StoreMode::Append | StoreMode::Prepend) && self.token(b'N').is_some();
        let compares: bool = self.token(b'C').is_some();
        Some(Demand { mode, compares, vivifies, value: self.value.len() })
    }

    fn within(self, lifetimes: Lifetimes, flags: &'a mut Vec<u8>) -> Self {
        flags.clear();
        let writes_an_item: bool = self.stores() || self.empties();
        for word in Words(self.flags) {
            match word[0] {
                letter @ (b'N' | b'T') => {
                    let ttl = lifetimes.apply(signed(&word[1..]).unwrap_or(0));
                    flags.put(&[b' ', letter]).put_number(ttl)
                }
                // These mean nothing to `ms` and `md`, and leave room for the `T` below. A node
                // that finds too many flags takes the value for its next command.
                b'D' | b'J' | b'R' | b'h' | b'l' if writes_an_item => continue,
                _ => flags.put(b" ").put(word),
            };
        }
        if writes_an_item && self.token(b'T').is_none() {
            flags.put(b" T").put_number(lifetimes.apply(0));
        }
        Self { flags, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_that_may_create_its_item_counts_all_of_it() {
        let whole = (ITEM_HEADER + 3 + 5) as i64;
        for (flags, if_missing, if_held) in
            [(" MA", 0, 5), (" MA N60", whole, 5), (" N0 MP", whole, 5), (" MR N60", 0, 3)]
        {
            let request = MetaRequest::new(Verb::Store, flags.as_bytes(), b"value");
            let demand = request.demand().unwrap();
            assert_eq!(demand.growth(b"key", None), if_missing, "{flags}");
            assert_eq!(demand.growth(b"key", Some(2)), if_held, "{flags}");
        }
    }

    #[test]
    fn an_expiry_is_cut_or_filled_in_and_stays_in_a_form_that_memcached_reads() {
        const NOW: i32 = 1_800_000_000;
        const YEAR: i32 = 365 * 24 * 3600;
        for (default, longest, asked, sent) in [
            (None, None, 0, 0),
            (Some(60), None, 0, 60),
            (Some(60), None, 90, 90),
            (Some(600), Some(60), 0, 60),
            (None, Some(60), 0, 60),
            (None, Some(60), 61, 60),
            (None, Some(60), -1, -1),
            (None, Some(60), NOW + 30, NOW + 30),
            (None, Some(60), NOW + 61, 60),
            (None, Some(60), NOW - 5, NOW - 5),
            (None, Some(YEAR as u32), i32::MAX, NOW + YEAR),
            (Some(u32::MAX), None, 0, i32::MAX),
        ] {
            assert_eq!(Lifetimes { default, longest, now: NOW.into() }.apply(asked), sent);
        }
    }
}
