//! Causes each kind of miss through real gateways, and asks why the gets missed.

use std::{collections::BTreeMap, ops::Range};

use chrono::{DateTime, SecondsFormat};

use crate::prelude::*;

/// The keys of each cause.
const KEYS: usize = 300;
const CAUSES: [&str; 8] = [
    "flushed",
    "evicted_by_quota",
    "never_stored",
    "expired",
    "deleted",
    "refused",
    "node_lost",
    "evicted_by_node",
];

/// Reads its users, which are there, and a few searches, which never are. In trouble it reads
/// products too. They are one family, so that only what happened to a key tells its cause.
struct Application {
    name: String,
    /// Two gateways. One stores, and both read.
    clients: [Client; 2],
    causes: Vec<&'static str>,
    misses: BTreeMap<&'static str, f64>,
    rounds: usize,
}

fn products(cause: &str) -> Range<usize> {
    let first = CAUSES.iter().position(|it| *it == cause).unwrap() * 10_000;
    first..first + KEYS
}

impl Application {
    async fn start(memdeck: &Memdeck, name: &str, causes: &[&'static str]) -> Self {
        let fields = json!({"name": name, "quota_mb": 2, "limits": {"value_bytes": 8000}});
        let bucket = memdeck.create_bucket_with(fields).await;
        let clients = [bucket.client(), Client::at(&format!("127.0.0.2:{}", bucket.port))];
        let mut it = Self {
            name: name.into(),
            clients,
            causes: causes.into(),
            misses: BTreeMap::new(),
            rounds: 0,
        };
        it.store_users();
        it.store("product:", 90_000..90_020, 3600, 10);
        it
    }

    fn store_users(&mut self) {
        (0..20).for_each(|n| self.clients[0].set(&format!("user:{n}:profile"), "v"));
    }

    fn store(&mut self, prefix: &str, keys: Range<usize>, ttl: u32, bytes: usize) {
        let value = "v".repeat(bytes);
        let commands: String = keys
            .map(|n| format!("set {prefix}{n} 0 {ttl} {bytes} noreply\r\n{value}\r\n"))
            .collect();
        for line in self.clients[0].ask_until(&format!("{commands}mn"), "MN") {
            assert!(line.starts_with("SERVER_ERROR"), "{line}");
        }
    }

    fn count_misses(&mut self, keys: impl Iterator<Item = String>) -> f64 {
        let client = &mut self.clients[self.rounds % 2];
        let commands: String = keys.map(|key| format!("mg {key}\r\n")).collect();
        let lines = client.ask_until(&format!("{commands}mn"), "MN");
        lines.iter().filter(|line| *line == "EN").count() as f64
    }

    fn read(&mut self, is_in_trouble: bool) {
        self.rounds += 1;
        let round = self.rounds;
        assert_eq!(self.count_misses((0..38).map(|n| format!("user:{}:profile", n % 20))), 0.0);
        *self.misses.entry("never_stored").or_default() +=
            self.count_misses((0..2).map(|n| format!("search:{round}{n}")));
        for cause in self.causes.clone().into_iter().filter(|_| is_in_trouble) {
            let each = 24 / self.causes.len();
            let keys = products(cause).cycle().skip(round * each).take(each);
            *self.misses.entry(cause).or_default() +=
                self.count_misses(keys.map(|n| format!("product:{n}")));
        }
    }

    /// For the causes that need nothing of the nodes.
    async fn cause_trouble(&mut self, memdeck: &Memdeck) {
        let path = format!("/buckets/{}", self.name);
        for cause in self.causes.clone() {
            let (ttl, bytes) = match cause {
                "never_stored" => continue,
                "expired" => (1, 10),
                "refused" => (0, 9000),
                "evicted_by_quota" | "evicted_by_node" => (0, 2000),
                _ => (0, 10),
            };
            self.store("product:", products(cause), ttl, bytes);
            match cause {
                "flushed" => assert_eq!(self.clients[1].ask("flush_all"), "OK"),
                "deleted" => products(cause).for_each(|n| {
                    assert_eq!(self.clients[1].ask(&format!("delete product:{n}")), "DELETED");
                }),
                "evicted_by_quota" => {
                    self.store("report:", 0..500, 0, 4000);
                    let has_evicted =
                        |it: &Value| it["usage"]["evictions"].as_u64() > Some(KEYS as u64 / 2);
                    memdeck.api.read_until(&path, "the sweep has evicted", has_evicted).await;
                }
                _ => {}
            }
        }
        self.store_users();
    }
}

async fn read_for(
    seconds: i64,
    applications: &mut [Application],
    is_in_trouble: bool,
) -> DateTime<Utc> {
    let began = Utc::now();
    applications.iter_mut().for_each(|it| it.misses.clear());
    until("it has read for long enough", async || {
        applications.iter_mut().for_each(|it| it.read(is_in_trouble));
        Utc::now() > began + TimeDelta::seconds(seconds)
            && applications[0].misses["never_stored"] >= 50.0
    })
    .await;
    began
}

/// So that items have expired, and no earlier get is in the next period.
async fn let_seconds_pass(seconds: i64) {
    let end = Utc::now().timestamp() + seconds;
    until("the seconds have passed", async || Utc::now().timestamp() > end).await;
}

fn since(from: DateTime<Utc>) -> String {
    format!("from={}", from.to_rfc3339_opts(SecondsFormat::Secs, true))
}

async fn second_gateway(memdeck: &Memdeck) -> Run {
    let mut gateway =
        Run::new_gateway(&memdeck.api, |run| run.env("MEMDECK_LISTEN", "127.0.0.2:0"));
    gateway.gateway_port().await;
    gateway
}

/// Checks each cause's share of the misses since `trouble`, and gives the explanation of the time since `calm`.
async fn check(memdeck: &Memdeck, it: &Application, [calm, trouble]: [DateTime<Utc>; 2]) -> Value {
    let (path, all) = (format!("/buckets/{}", it.name), it.misses.values().sum::<f64>());
    // A busy gateway can close a second late, and so count the first gets in the one before.
    let misses = format!("{path}/misses?{}", since(trouble - TimeDelta::seconds(1)));
    let found =
        memdeck.api.read_until(&misses, "all misses are in", |it| it["misses"] == all as u64).await;
    assert_eq!(found["items"].list().len(), 9);
    for item in found["items"].list() {
        let truth = it.misses.get(item["cause"].text()).unwrap_or(&0.0) / all;
        let error = (item["share"].as_f64().unwrap() - truth).abs();
        assert!(error < 0.05, "{} {:?} {found}", it.name, it.misses);
    }
    assert!(it.causes.iter().all(|cause| it.misses[cause] / all > 0.06), "{:?}", it.misses);
    let explained = memdeck.api.read(&format!("{path}/explanation?{}", since(calm))).await;
    if let [cause] = it.causes[..] {
        let expected = json!({"cause": cause, "family": "product:*", "bucket": it.name});
        assert_fields(&explained, expected);
    }
    explained
}

#[tokio::test]
async fn each_cause_is_told_alone_and_mixed_across_two_gateways_and_after_a_restart() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let _second = second_gateway(&memdeck).await;
    let mut all = vec![Application::start(&memdeck, "steady", &[]).await];
    all.push(Application::start(&memdeck, "mixed", &CAUSES[..6]).await);
    for cause in &CAUSES[..6] {
        all.push(Application::start(&memdeck, cause, &[cause]).await);
    }
    let calm = read_for(3, &mut all, false).await;
    for it in &mut all {
        it.cause_trouble(&memdeck).await;
    }
    memdeck.api.change("/buckets/expired", json!({"quota_mb": 3})).await;
    let_seconds_pass(1).await;
    let trouble = read_for(3, &mut all, true).await;

    let mut explained = BTreeMap::new();
    for it in &all {
        explained.insert(it.name.as_str(), check(&memdeck, it, [calm, trouble]).await);
    }
    assert_fields(&explained["steady"], json!({"cause": null, "family": null, "evidence": []}));
    for (bucket, words) in [
        ("steady", "Nothing stands out. The hit ratio was 95%"),
        ("expired", "`product:*` keys that expired: their TTL fell from 1 h to 1 s."),
        ("flushed", "UTC: Flushed the bucket flushed"),
        ("refused", "`product:*` keys whose stores were refused"),
    ] {
        assert!(explained[bucket]["summary"].text().contains(words), "{}", explained[bucket]);
    }

    assert!(!explained["expired"]["summary"].text().contains("quota"));

    memdeck.restart(Signal::SIGKILL).await;
    let again = memdeck.api.read(&format!("/buckets/expired/explanation?{}", since(calm))).await;
    assert_eq!(again["summary"], explained["expired"]["summary"]);
    let of_all = memdeck.api.read(&format!("{CLUSTER}/explanation?{}", since(calm))).await;
    assert_eq!(of_all["family"], "product:*");
    let empty = memdeck.api.read("/buckets/expired/explanation?range=1h&ago=1d").await;
    assert!(empty["cause"].is_null() && empty["summary"].text().contains("nothing to explain"));
}

#[tokio::test]
async fn keys_that_a_node_lost_are_told_from_those_that_a_full_node_evicted() {
    let (memdeck, mut node) = Memdeck::with_node(|| node_of(16)).await;
    let _second = second_gateway(&memdeck).await;
    let mut all = vec![
        Application::start(&memdeck, "lost", &["node_lost"]).await,
        Application::start(&memdeck, "evicted", &["evicted_by_node"]).await,
        Application::start(&memdeck, "mixed", &["node_lost", "evicted_by_node", "deleted"]).await,
    ];
    let calm = read_for(3, &mut all, false).await;
    [0, 2].into_iter().for_each(|index| all[index].store("product:", products("node_lost"), 0, 10));
    node.restart().unwrap();
    memdeck.await_event("node.restarted").await;
    let_seconds_pass(0).await;
    all[2].causes.remove(0);
    for it in &mut all[1..] {
        it.cause_trouble(&memdeck).await;
    }
    all[2].causes.push("node_lost");
    all[0].store_users();
    let (mut neighbour, value) = (Client::at(&node.address()), "v".repeat(2020));
    neighbour.set_many("other", 12_000, &value);
    let_seconds_pass(0).await;
    let trouble = read_for(3, &mut all, true).await;
    let lost = check(&memdeck, &all[0], [calm, trouble]).await;
    assert!(lost["summary"].text().contains("restarted"), "{lost}");
    for it in &all[1..] {
        check(&memdeck, it, [calm, trouble]).await;
    }
}

#[tokio::test]
async fn families_have_their_traffic_and_memory_and_stay_with_their_tenant() {
    let (mut memdeck, _nodes, shop) = Memdeck::with_replicated_shop(2).await;
    let mut client = shop.client();
    for n in 0..200 {
        assert_eq!(client.ask(&format!("set user:{n}:profile 0 600 4\r\nname")), "STORED");
        client.set(&format!("log/{n}"), &"v".repeat(1000));
        assert!(client.get(&format!("user:{n}:profile")).is_some());
        assert!(client.get(&format!("user:{}:profile", n + 1000)).is_none());
    }
    let path = "/buckets/shop/families";
    let is_whole = |it: &[Value]| {
        it.len() == 2 && it[0]["gets"] == 400 && it[1]["items"] == 400 && it[0]["unread_bytes"] == 0
    };
    memdeck.api.items_until(path, "all is counted", is_whole).await;
    let [users, logs] = memdeck.api.items(path).await.try_into().unwrap();
    let causes = json!([{"cause": "never_stored", "share": 1.0}]);
    let expected = json!({"pattern": "user:*:profile", "hit_ratio": 0.5, "causes": causes, "typical_ttl_seconds": 600, "mean_value_bytes": 4});
    assert_fields(&users, expected);
    let expected = json!({"pattern": "log/*", "hit_ratio": null, "without_ttl": 1.0, "unread_bytes": logs["bytes"]});
    assert_fields(&logs, expected);
    assert!((400_000..450_000).contains(&logs["bytes"].as_u64().unwrap()), "{logs}");

    let patterns = "/buckets/shop/family-patterns";
    let refusal = memdeck.api.patch(patterns, json!({"patterns": ["*", "a*"]})).await;
    refusal.refused(422, "patterns", "takes all");
    memdeck.api.change(patterns, json!({"patterns": ["log/1*", "user*"]})).await;
    let expected = json!({"pattern": "user*", "custom": true, "gets": 400});
    assert_fields(&memdeck.api.items(path).await[0], expected);
    until("the owner's pattern splits a family", async || {
        client.get("log/17");
        let families = memdeck.api.items(path).await;
        families.iter().any(|it| it["pattern"] == "log/1*" && it["hit_ratio"] == 1.0)
    })
    .await;

    memdeck.execute("update family_samples set at = at - interval '3 days'").await;
    let old = format!("{path}?range=4d");
    memdeck.api.create("/tenants", json!({"name": "next"})).await;
    let next = memdeck.api_as("tenant-viewer", Some("next")).await;
    assert_eq!(next.get(&old).await.status, 404);
    memdeck.api.change("/buckets/shop", json!({"tenant": "next"})).await;
    for (api, sees) in [(&next, false), (&memdeck.api, true)] {
        assert_eq!(api.items(&old).await.iter().any(|it| it["gets"] == 400), sees);
    }
    assert_eq!(next.read(patterns).await["patterns"], json!([]));
    memdeck.api.change(patterns, json!({"patterns": ["log*"]})).await;
    let owner = json!({"name": "owner", "role": "tenant-admin", "tenant": "next"});
    let owner = memdeck.api.create("/tokens", owner).await;
    let owner = memdeck.api.with_token(Some(owner["token"].text()));
    assert_eq!(owner.items("/events?kind=bucket.families_changed").await.len(), 1);
    owner.change(patterns, json!({"patterns": []})).await;
    memdeck.restart(Signal::SIGKILL).await;
    let none_is_left = "select count(*) = 0 from family_samples
                        where seconds < 3600 and at < now() - interval '1 day'";
    memdeck.await_query("old rows are rolled up into hours", none_is_left).await;
    let expected = json!({"gets": 400, "typical_ttl_seconds": 600});
    assert_fields(&memdeck.api.items(&old).await[0], expected);
}
