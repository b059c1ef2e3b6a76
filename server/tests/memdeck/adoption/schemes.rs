//! Looking at old servers: real clients fill them, and Memdeck names the scheme and finds the keys.

#[path = "../../../../crates/hashing/tests/hashing/real_clients.rs"]
mod real_clients;

use self::real_clients::{ClientServer, fill, twemproxy_file, varied_keys};
use super::{HASHING, OldFleet};
use crate::prelude::*;

const ADOPTION_PREVIEWS: &str = "/adoption-previews";
const KEYS: usize = 900;

/// A preview's `question` finds every key that the client of `scheme` writes, and so does a bucket.
async fn assert_adopted(
    memdeck: &Memdeck,
    scheme: &str,
    servers: &[ClientServer<'_>],
    question: Value,
) {
    let keys = varied_keys(scheme, KEYS);
    fill(scheme, servers, &keys);
    let preview = memdeck.api.post(ADOPTION_PREVIEWS, question.clone()).await.expect(200);
    // Some schemes are the same on some servers. The others then stand in a note.
    let named = format!("{} {}", preview["hashing"].as_str().unwrap(), preview["notes"]);
    assert!(named.split([' ', ',', '.']).any(|word| word == scheme), "{scheme}: {preview}");
    let expected = json!({"matched": 1.0, "keys": KEYS, "estimated": false, "fits": true});
    assert_fields(&preview, expected);
    let name = format!("b{}", servers[0].1);
    let bucket =
        memdeck.create_bucket_with(json!({"name": name, "quota_mb": 1, "adopt": question})).await;
    let mut client = bucket.keys();
    let found = keys.iter().filter(|key| client.get(key).as_deref() == Some("v"));
    assert_eq!(found.count(), KEYS, "{scheme}");
}

#[tokio::test]
async fn each_client_is_named_and_all_its_keys_are_found() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    for scheme in [
        "twemproxy-ketama-fnv1a_64",
        "twemproxy-modula-murmur",
        "libmemcached-modula",
        "libmemcached-consistent",
        "libmemcached-ketama",
        "pymemcache",
        "python-memcached",
        "dalli",
        "spymemcached-ketama",
        "gomemcache",
    ] {
        let fleet = OldFleet::start();
        let servers: Vec<_> = fleet.0.iter().map(|it| ("127.0.0.1", it.port(), 1, "")).collect();
        assert_adopted(&memdeck, scheme, &servers, json!({"servers": fleet.addresses()})).await;
        // A later server may get one of these ports.
        let deleted = memdeck.api.delete(&format!("/buckets/b{}", servers[0].1)).await;
        assert!(deleted.status < 300);
    }
}

#[tokio::test]
async fn twemproxys_file_gives_names_weights_and_a_hash_tag() {
    let ((memdeck, _nodes), fleet) = (Memdeck::with_nodes(1).await, OldFleet::start());
    let shares = fleet.0.iter().zip([(3, "zz"), (1, "alpha"), (7, "b")]);
    let servers: Vec<_> =
        shares.map(|(it, (weight, name))| ("127.0.0.1", it.port(), weight, name)).collect();
    let scheme = "twemproxy-modula-jenkins+hash_tag={}";
    let file = twemproxy_file(scheme, &servers, 22121);
    assert_adopted(&memdeck, scheme, &servers, json!({"text": file})).await;

    let wrong = json!({"text": file.replace("jenkins", "md5")});
    let preview = memdeck.api.post(ADOPTION_PREVIEWS, wrong).await.expect(200);
    assert_eq!(preview["hashing"], Value::Null);
    let random = json!({"text": file.replace("modula", "random")});
    memdeck.api.post(ADOPTION_PREVIEWS, random).await.refused(422, "text", "random");
}

#[tokio::test]
async fn servers_without_a_crawler_are_sampled_by_class() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let fleet = OldFleet::with_flags(&["-o", "no_lru_crawler,no_lru_maintainer"]);
    fleet.direct().fill("app:", 600, "v");
    fleet.direct().fill("other:", 100, "v");
    let question = json!({"servers": fleet.addresses(), "prefix": "app:"});
    let preview = memdeck.api.post(ADOPTION_PREVIEWS, question).await.expect(200);
    assert_fields(&preview, json!({"hashing": HASHING, "keys": 600, "estimated": false}));
    assert_eq!(preview["servers"][0]["listing"], "unavailable");
}

#[tokio::test]
async fn on_the_clusters_own_node_the_memory_is_shown_and_stored_keys_are_left_out() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    memdeck.create_bucket("own").await.keys().fill("k", 50, "v");
    let mut direct = Client::connect(nodes[0].port());
    direct.set_many("big", 30, &"x".repeat(100_000));
    let question = json!({"servers": [format!("localhost:{}", nodes[0].port())], "quota_mb": 2});
    let preview = memdeck.api.post(ADOPTION_PREVIEWS, question).await.expect(200);
    let expected = json!({"hashing": "single-server", "keys": 30, "quota_needed_mb": 3,
                          "fits": false, "extra_is_free": true});
    assert_fields(&preview, expected);
    assert_eq!(preview["servers"][0]["own_node"], true);
    assert_eq!(preview["extra_bytes"], preview["bytes"].as_u64().unwrap() + 30 * 14);
}

#[tokio::test]
async fn servers_that_cannot_be_adopted_are_refused_with_the_cause() {
    let ((memdeck, _nodes), fleet) = (Memdeck::with_nodes(1).await, OldFleet::start());
    let gateway = memdeck.adopt("first", &fleet, "app:").await.port;
    let (no_cas, mut dead) = (node_with(&["-C"]), node_of(8));
    let (all, alias) = (fleet.addresses(), format!("localhost:{}", fleet.0[0].port()));
    dead.kill();
    for (adopt, status, field, words) in [
        (json!({"servers": all, "prefix": "b"}), 422, "hashing", "too few"),
        (json!({"servers": all, "hashing": "md6"}), 422, "hashing", "not a known"),
        (json!({"servers": all, "prefix": "a b"}), 422, "prefix", "no spaces"),
        (json!({"servers": [all[0], all[0]]}), 422, "servers", "twice"),
        (json!({"servers": [all[0], alias]}), 422, "servers", "same server"),
        (json!({"servers": [dead.address()]}), 422, "servers", &dead.address()),
        (json!({"servers": [no_cas.address()]}), 422, "servers", "CAS off"),
        (json!({"servers": [format!("127.0.0.1:{gateway}")]}), 422, "servers", "gateway"),
        (json!({"servers": [all[1]], "prefix": "app:x"}), 409, "prefix", "first"),
        (json!({"servers": [alias]}), 409, "prefix", "first"),
    ] {
        let body = json!({"name": "second", "quota_mb": 1, "adopt": adopt});
        memdeck.api.post("/buckets", body).await.refused(status, &format!("adopt.{field}"), words);
    }
}
