//! What version 1 wrote still opens, and its gateway still works with today's console.

mod fixtures;
mod gateway;
mod stored;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::{
    operating::{NODE_PASSWORD, guarded_node},
    prelude::*,
};

/// The first node lets in only those who have this login.
const NODE_LOGIN: (&str, &str) = ("ops", NODE_PASSWORD);
const USER: &str = "ada";
/// Each bucket's name and copies.
const BUCKETS: [(&str, u64); 2] = [("shop", 1), ("sessions", 2)];

/// What version 1 answered while the fixtures were made, and what its nodes held.
#[derive(Deserialize, Serialize)]
struct Record {
    /// The lasting fields of each list's items, by its path.
    lists: Vec<(String, Vec<Value>)>,
    /// In the order of [`BUCKETS`].
    secrets: Vec<String>,
    viewer_token: String,
    gateway_token: String,
    /// For each node, its keys, flags and values.
    items: Vec<Vec<(String, u32, String)>>,
    made_at: i64,
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/memdeck/released/v1").join(name)
}

/// The keys that every bucket holds: plain ones, two in a region, and one whose tail is hashed.
fn keys() -> Vec<String> {
    let special: [String; 3] = ["{user:7}:cart".into(), "{user:7}:name".into(), "k".repeat(250)];
    (0..12).map(|number| format!("key:{number}")).chain(special).collect()
}

fn value(bucket: &str, index: usize) -> String {
    format!("value {index} of {bucket}")
}

/// Two nodes, which get the ids 1 and 2.
struct Nodes {
    servers: [Memcached; 2],
    _logins: NamedTempFile,
}

impl Nodes {
    fn start() -> Self {
        let (guarded, logins) = guarded_node();
        Self { servers: [guarded, Memcached::start().unwrap()], _logins: logins }
    }

    fn client(&self, index: usize) -> Client {
        let port: u16 = self.servers[index].port();
        match index {
            0 => Client::log_in(port, NODE_LOGIN.0, NODE_LOGIN.1).unwrap(),
            _ => Client::connect(port),
        }
    }
}
