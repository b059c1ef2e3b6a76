//! Top keys, sizing and findings of a past time, also after a restart.

use chrono::SecondsFormat;
use memdeck_local::ZipfWorkload;

use crate::prelude::*;

const TOP_KEYS: [&str; 3] =
    ["/buckets/shop/top-keys", "/nodes/1/top-keys", "/clusters/default/top-keys"];
const SIZING: &str = "/buckets/shop/sizing";

/// Whether top keys and sizing are stored for each of `paths`.
async fn are_stored(api: &Api, paths: &[&str]) -> bool {
    for path in paths {
        if api.items(&format!("{path}?ago=1s")).await.is_empty() {
            return false;
        }
    }
    true
}

#[tokio::test]
async fn top_keys_and_sizing_outlast_a_restart_and_stay_with_their_tenant() {
    let (mut memdeck, _nodes, shop) = Memdeck::with_shop(1).await;
    let workload =
        ZipfWorkload { keys: 100, skew: 0.9, scanned_keys: 0, value_bytes: Some(100..=100) };
    let (mut client, all) = (shop.zipf_client(&workload), [&TOP_KEYS[..], &[SIZING]].concat());
    until("all are stored", async || {
        client.visit(200).unwrap();
        are_stored(&memdeck.api, &all).await
    })
    .await;
    let then = Utc::now();
    let past =
        |path: &str| format!("{path}?to={}", then.to_rfc3339_opts(SecondsFormat::Micros, true));
    memdeck.restart(Signal::SIGKILL).await;

    let (api, restarted_at) = (&memdeck.api, Utc::now());
    for path in TOP_KEYS {
        assert_eq!(api.items(path).await, [] as [Value; 0]);
        let top = api.read(&format!("{}&limit=5", past(path))).await;
        let ops = |key: &Value| key["ops_per_second"].as_f64().unwrap();
        assert!(top["items"].list().is_sorted_by(|a, b| ops(a) >= ops(b)), "{top}");
        assert!((1..=5).contains(&top["items"].list().len()) && time(&top["to"]) <= then, "{top}");
        assert_fields(&top["items"][0], json!({"bucket": "shop", "node": 1}));
        let largest = api.items(&format!("{}&by=size", past(path))).await;
        assert_eq!(largest[0]["value_bytes"], 100);
        for none in ["ago=1d", "to=0001-01-01T00:00:00Z&ago=400d"] {
            let none = api.read(&format!("{path}?{none}")).await;
            assert_fields(&none, json!({"items": [], "from": null, "to": null}));
        }
    }
    let (curve, shown) = (api.read(&past(SIZING)).await, api.read(SIZING).await);
    assert!(!curve["items"].list().is_empty() && time(&curve["at"]) <= then, "{curve}");
    assert_fields(&curve, json!({"stored": true, "quota_mb": 8, "max_quota_mb": null}));
    assert!(shown["stored"] == true && !shown["items"].list().is_empty(), "{shown}");
    assert!(shown["summary"].text().contains("before the control server started"), "{shown}");
    let none = json!({"items": [], "at": null, "summary": "No curve is stored of that time."});
    assert_fields(&api.read(&format!("{SIZING}?ago=1d")).await, none.clone());

    api.create("/tenants", json!({"name": "next"})).await;
    let viewer_of = async |tenant: &str| memdeck.api_as("tenant-viewer", Some(tenant)).await;
    let (owner, next) = (viewer_of("default").await, viewer_of("next").await);
    for path in [TOP_KEYS[0], SIZING] {
        assert!(!owner.items(&past(path)).await.is_empty());
    }
    assert_eq!(next.get(&past(TOP_KEYS[0])).await.status, 404);
    api.change("/buckets/shop", json!({"tenant": "next"})).await;
    assert_fields(&next.read(&past(TOP_KEYS[0])).await, json!({"items": [], "to": null}));
    assert_fields(&next.read(&past(SIZING)).await, none);
    assert_fields(&next.read(SIZING).await, json!({"items": [], "stored": false}));
    assert_eq!(next.get(&past(TOP_KEYS[2])).await.status, 403);
    assert!(!api.items(&past(TOP_KEYS[0])).await.is_empty());

    let mut client = shop.zipf_client(&workload);
    let is_new = |time_of: &Value| time_of.is_string() && time(time_of) > restarted_at;
    let lately = format!("{}?ago=1s", TOP_KEYS[0]);
    until("this control server has stored its own", async || {
        client.visit(200).unwrap();
        is_new(&api.read(&lately).await["to"])
            && is_new(&api.read(&format!("{SIZING}?ago=1s")).await["at"])
    })
    .await;
    assert!(next.read(&lately).await["to"].is_null(), "its 30 s began in the owner's time");
    let learned = api.read(SIZING).await;
    assert!(learned["stored"] == false && time(&learned["at"]) > then, "{learned}");
    assert!(!api.read("/diagnostics").await.to_string().contains("\"k1\""));
}

#[tokio::test]
async fn a_finding_is_kept_from_when_it_began_until_it_ended() {
    let (mut memdeck, node) = Memdeck::with_node(|| node_with(&["-c", "200"])).await;
    let is_it = |finding: &Value| finding["kind"] == "connections-near-limit";
    let has_none = |it: &Value| it["at"].is_string() && !it["items"].list().iter().any(is_it);
    let at = |time: &Value| format!("{FINDINGS}?to={}", time.text());
    let lately = format!("{FINDINGS}?ago=1s");
    let before = memdeck.api.read_until(&lately, "a look is stored", has_none).await["at"].take();

    let crowd: Vec<Client> = (0..165).map(|_| Client::connect(node.port())).collect();
    let found = memdeck.api.await_item(FINDINGS, "it is found", is_it).await;
    let during = at(&found["since"]);
    let holding = memdeck.api.await_item(&during, "it is stored", is_it).await;
    assert_fields(&holding, json!({"since": found["since"], "until": null, "node": 1}));
    drop(crowd);
    let after = memdeck.api.read_until(FINDINGS, "it has gone", has_none).await["at"].take();
    memdeck.api.read_until(&at(&after), "its end is stored", has_none).await;

    memdeck.restart(Signal::SIGKILL).await;
    let past = memdeck.api.read(&during).await;
    let ended = past["items"].list().iter().find(|it| is_it(it)).unwrap();
    assert_eq!(past["at"], found["since"]);
    assert!((time(&found["since"])..time(&after)).contains(&time(&ended["until"])), "{ended}");
    for moment in [&before, &after] {
        assert!(has_none(&memdeck.api.read(&at(moment)).await));
    }
    let unknown = memdeck.api.read(&format!("{FINDINGS}?ago=1h")).await;
    assert_fields(&unknown, json!({"items": [], "at": null}));
}
