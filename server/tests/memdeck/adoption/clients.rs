//! Applications: one that picks each key's server itself, and one that writes all the time.

use std::{collections::BTreeMap, time::Duration};

use crate::prelude::*;

/// The place of the key's server among `servers`, as gomemcache picks it.
pub fn server_of(key: &str, servers: usize) -> usize {
    let mut crc = flate2::Crc::new();
    crc.update(key.as_bytes());
    crc.sum() as usize % servers
}

pub struct HashingClient(Vec<Client>);

/// Every other key of [`HashingClient::fill`] never expires.
fn ttl(number: usize) -> i64 {
    if number.is_multiple_of(2) { -1 } else { 1000 * (1 + number as i64 % 100) }
}

impl HashingClient {
    pub fn connect(ports: impl IntoIterator<Item = u16>) -> Self {
        Self(ports.into_iter().map(Client::connect).collect())
    }

    /// The connection to the key's server.
    pub fn to(&mut self, key: &str) -> &mut Client {
        let server = server_of(key, self.0.len());
        &mut self.0[server]
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        self.to(key).set(key, value);
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        self.to(key).get(key)
    }

    #[track_caller]
    pub fn delete(&mut self, key: &str) {
        assert_eq!(self.to(key).ask(&format!("delete {key}")), "DELETED", "{key}");
    }

    /// Stores `prefix` and a number as `mark` and that number, each with its own flags and TTL.
    #[track_caller]
    pub fn fill(&mut self, prefix: &str, keys: usize, mark: &str) {
        for n in 0..keys {
            let (key, value) = (format!("{prefix}{n}"), format!("{mark}{n}"));
            let set = format!("set {key} {n} {} {}\r\n{value}", ttl(n).max(0), value.len());
            assert_eq!(self.to(&key).ask(&set), "STORED", "{key}");
        }
    }

    /// How many keys of [`Self::fill`] hit. None may have another value, other flags or more time.
    #[track_caller]
    pub fn hits(&mut self, prefix: &str, keys: usize, mark: &str) -> usize {
        let mut hits = 0;
        for n in 0..keys {
            let (key, value) = (format!("{prefix}{n}"), format!("{mark}{n}"));
            let client = self.to(&key);
            let header = client.ask(&format!("mg {key} v f t"));
            if header == "EN" {
                continue;
            }
            assert!(header.starts_with("VA "), "{key}: {header}");
            assert_eq!(client.line(), value, "{key}");
            let (start, left) = header.rsplit_once(" t").unwrap();
            assert_eq!(start, format!("VA {} f{n}", value.len()), "{key}");
            // Servers count whole seconds, each by its own clock, so a copy may gain one.
            let allowed = if ttl(n) < 0 { -1..=-1 } else { ttl(n) - 500..=ttl(n) + 3 };
            assert!(allowed.contains(&left.parse().unwrap()), "{key}: {header}");
            hits += 1;
        }
        hits
    }
}

/// Sets and deletes keys over one connection, and before each write reads what it last wrote.
/// It panics at an error, a miss or a stale value.
pub fn busy_client(bucket: &Bucket, prefix: &str) -> Background<LastWrites> {
    const KEYS: usize = 20;
    let (mut client, prefix) = (bucket.keys(), format!("{prefix}busy"));
    Background::start(Duration::from_millis(3), move |goes_on| {
        let mut last = BTreeMap::<String, Option<String>>::new();
        for turn in (0..).take_while(|turn| *turn < KEYS || goes_on()) {
            let key = format!("{prefix}{}", turn % KEYS);
            let value = last.entry(key.clone()).or_default();
            assert_eq!(client.get(&key), *value, "{key}");
            *value = (value.is_none() || turn % 7 != 0).then(|| turn.to_string());
            match value {
                Some(value) => client.set(&key, value),
                None => client.delete(&key),
            }
        }
        LastWrites(last)
    })
}

/// None is a key that was deleted.
pub struct LastWrites(pub BTreeMap<String, Option<String>>);

impl LastWrites {
    #[track_caller]
    pub fn assert_seen_by(&self, client: &mut HashingClient) {
        for (key, value) in &self.0 {
            assert_eq!(client.get(key), *value, "{key}");
        }
    }
}
