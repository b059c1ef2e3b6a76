//! Random changes of nodes that are randomly full, with values of random sizes.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::{evictions, hits, settle, store};
use crate::prelude::*;

const CHANGES_IN_A_ROUND: usize = 3;
const MAX_KEYS: usize = 1500;

/// From 10 bytes to 700 KB, each order of magnitude as likely as the next.
fn value_size(dice: &mut SmallRng) -> usize {
    10_f64.powf(dice.random_range(1.0..5.85)) as usize
}

/// Of 4 to 24 MB, and empty, or up to more than full of other clients' keys.
fn random_node(dice: &mut SmallRng) -> Memcached {
    let memory_mb: u64 = dice.random_range(4..=24);
    let node = node_of(memory_mb);
    if dice.random_bool(0.6) {
        let bytes = dice.random_range(0.1..1.2) * (memory_mb << 20) as f64;
        let size: usize = value_size(dice).max(1000);
        store(node.port(), "guest", bytes as usize / size, size);
    }
    node
}

/// Some keys of a bucket, all of one size.
struct Keys {
    port: u16,
    prefix: String,
    count: usize,
}

/// How often each outcome was met.
#[derive(Debug, Default)]
struct Outcomes {
    safe_with_keys_copied: u32,
    keys_lost: u32,
}

/// One cluster, and the changes to it.
struct Round<'a> {
    memdeck: &'a Memdeck,
    cluster: String,
    dice: SmallRng,
    nodes: BTreeMap<i64, Memcached>,
    keys: Vec<Keys>,
}

impl<'a> Round<'a> {
    async fn start(memdeck: &'a Memdeck, seed: u64) -> Self {
        let (mut dice, cluster) = (SmallRng::seed_from_u64(seed), format!("seed{seed}"));
        let path = format!("/clusters/{cluster}");
        memdeck.api.create("/clusters", json!({"name": cluster})).await;
        memdeck.api.change(&path, json!({"overcommit": true})).await;
        let mut nodes: BTreeMap<i64, Memcached> = BTreeMap::new();
        for _ in 0..dice.random_range(2..=4) {
            let node = random_node(&mut dice);
            let new = json!({"address": node.address()});
            let added = memdeck.api.begin(&format!("{path}/nodes"), new).await;
            nodes.insert(added["id"].as_i64().unwrap(), node);
        }
        let mut keys: Vec<Keys> = Vec::new();
        for number in 0..dice.random_range(1..=2) {
            let copies = [json!(1), json!(2), json!(2), json!("all")].choose(&mut dice).cloned();
            let name = format!("{cluster}-{number}");
            let wanted =
                json!({"name": name, "cluster": cluster, "copies": copies, "quota_mb": 500});
            let port: u16 = memdeck.create_bucket_with(wanted).await.port;
            for kind in 0..dice.random_range(1..=3) {
                let size: usize = value_size(&mut dice);
                let count = (dice.random_range(500_000..5_000_000) / size).clamp(1, MAX_KEYS);
                // The keys of a region all lie in one slot.
                let region = if dice.random_bool(0.2) { "{region}" } else { "" };
                let prefix = format!("{region}{kind}:");
                store(port, &prefix, count, size);
                keys.push(Keys { port, prefix, count });
            }
        }
        Self { memdeck, cluster, dice, nodes, keys }
    }

    fn hits(&self) -> Vec<bool> {
        self.keys.iter().flat_map(|keys| hits(keys.port, &keys.prefix, keys.count)).collect()
    }

    /// A change, and the node that it adds.
    fn random_change(&mut self) -> (Value, Option<Memcached>) {
        let ids: Vec<i64> = self.nodes.keys().copied().collect();
        let (id, kind) = (*ids.choose(&mut self.dice).unwrap(), self.dice.random_range(0..4));
        let mut change = json!({"now": self.dice.random_bool(0.2)});
        match kind {
            0 if ids.len() > 1 => change["remove"] = json!([id]),
            1 => change["change"] = json!([{"id": id, "weight": self.dice.random_range(2..=999)}]),
            _ => {
                let node = random_node(&mut self.dice);
                change["add"] = json!([{"address": node.address()}]);
                change["remove"] = json!(Vec::from_iter((kind == 2).then_some(id)));
                return (change, Some(node));
            }
        }
        (change, None)
    }

    async fn play(&mut self, outcomes: &mut Outcomes) {
        let (api, path) = (&self.memdeck.api, format!("/clusters/{}", self.cluster));
        settle(self.memdeck, &self.cluster).await;
        let (change, new) = self.random_change();
        let evicted = |round: &Self| round.nodes.values().chain(&new).map(evictions).sum::<u64>();
        let (hits_before, evicted_before) = (self.hits(), evicted(self));
        let preview = api.post(&format!("{path}/previews"), change.clone()).await.expect(200);
        let started = api.begin(&format!("{path}/rebalances"), change.clone()).await;
        settle(self.memdeck, &self.cluster).await;
        let operation = self.memdeck.await_operation(&started).await;
        let lost = hits_before.iter().zip(self.hits()).filter(|(was, is)| **was && !is).count();
        let evicted = evicted(self) - evicted_before;

        let forecast = &preview["forecast"];
        let story = format!(
            "{}: {change} lost {lost} keys and evicted {evicted} items.\n{forecast}\n{operation}",
            self.cluster
        );
        if forecast["risk"] == "safe" {
            assert!(lost == 0 && evicted == 0, "{story}");
            outcomes.safe_with_keys_copied += u32::from(operation["keys_done"].as_u64() > Some(0));
        }
        if lost > 0 {
            // A change without copying is followed by a refill, which can evict in its turn.
            let mut since: Vec<Value> = api.items(&format!("{path}/operations")).await;
            since.retain(|later| later["id"].as_i64() >= operation["id"].as_i64());
            let says_so = |it: &Value| {
                it["keys_lost"].as_u64() > Some(0) && it["losses"][0]["bucket"].is_string()
            };
            assert!(since.iter().any(says_so), "{story}\n{since:?}");
        }
        outcomes.keys_lost += u32::from(lost > 0);

        for id in change["remove"].as_array().into_iter().flatten() {
            self.nodes.remove(&id.as_i64().unwrap());
        }
        self.nodes.extend(started["added"][0].as_i64().zip(new));
    }
}

/// `FORECAST_SEED` is the first seed, and `FORECAST_ROUNDS` how many are played.
#[tokio::test]
async fn a_change_that_was_called_safe_loses_nothing_and_any_loss_shows_on_its_operation() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first: u64 = number("FORECAST_SEED").unwrap_or(1);
    let (memdeck, mut outcomes) = (Memdeck::start().await, Outcomes::default());
    for seed in first..first + number("FORECAST_ROUNDS").unwrap_or(6) {
        let mut round = Round::start(&memdeck, seed).await;
        for _ in 0..CHANGES_IN_A_ROUND {
            round.play(&mut outcomes).await;
        }
    }
    assert!(outcomes.safe_with_keys_copied >= 3 && outcomes.keys_lost >= 3, "{outcomes:?}");
}
