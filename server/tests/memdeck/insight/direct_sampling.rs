//! Sampling of the traffic that goes straight to a node.

use crate::prelude::*;

const SAMPLING: &str = "/nodes/1/direct-sampling";

#[tokio::test]
async fn direct_clients_keys_and_families_show_with_the_cost_and_outlast_a_restart() {
    let (mut memdeck, node) = Memdeck::with_node(|| node_of(64)).await;
    let mut gateway = memdeck.create_bucket("shop").await.client();
    let mut direct = Client::connect(node.port());
    assert_fields(&memdeck.api.read(SAMPLING).await, json!({"enabled": false, "state": "off"}));
    direct.set("user:7", "12345");
    let begun = memdeck.api.change(SAMPLING, json!({"enabled": true})).await;
    assert_fields(&begun, json!({"enabled": true, "state": "starting", "sample": null}));

    let mut number = 0;
    let found = eventually("enough is sampled", async || {
        for _ in 0..20 {
            number += 1;
            assert!(direct.get("user:7").is_some() && gateway.get("secret:1").is_none());
            assert_eq!(direct.get(&format!("page:{number}")), None);
            let stored = direct.ask(&format!("set page:{number} 0 300 3\r\nabc"));
            assert!(stored.starts_with("STORED"), "{stored}");
        }
        let sampling = memdeck.api.read(SAMPLING).await;
        (sampling["sample"]["sampled_ops"].as_u64() >= Some(30)).then_some(sampling)
    })
    .await;
    let sample = &found["sample"];
    let expected = json!({"key": "user:7", "hit_ratio": 1.0, "value_bytes": 5});
    assert_fields(&sample["hot_keys"][0], expected);
    let [pages, users] = &sample["families"].list()[..] else { panic!("{sample}") };
    let expected =
        json!({"pattern": "page:*", "hit_ratio": 0.0, "max_value_bytes": 3, "causes": []});
    assert_fields(pages, expected);
    assert!((299..=300).contains(&pages["typical_ttl_seconds"].as_u64().unwrap()), "{pages}");
    assert!(users["pattern"] == "user:*" && !found.to_string().contains("secret"), "{found}");
    let cost = |name: &str| sample["cost"][name].as_f64().unwrap();
    assert!((0.0..0.5).contains(&cost("watched_share")) && cost("watched_share") > 0.0, "{sample}");
    let lines = cost("lines_per_second");
    assert!(lines > 0.0 && cost("bytes_per_second") > 50.0 * lines);
    assert!(cost("cpu_watched") >= 0.0 && cost("cpu_unwatched") > 0.0, "{sample}");

    memdeck.restart(Signal::SIGTERM).await;
    let kept = memdeck.api.read(SAMPLING).await;
    assert!(kept["enabled"] == true && kept["sample"]["hot_keys"][0]["key"] == "user:7", "{kept}");
    for _ in 0..2 {
        let ended = memdeck.api.change(SAMPLING, json!({"enabled": false})).await;
        assert_fields(&ended, json!({"state": "off", "sample": null}));
    }
    for kind in ["node.sampling_started", "node.sampling_stopped"] {
        assert_eq!(memdeck.events(kind).await.len(), 1);
    }
}

#[tokio::test]
async fn a_node_that_refuses_to_be_watched_says_why() {
    let (memdeck, _node) = Memdeck::with_node(|| node_with(&["-W"])).await;
    let api = &memdeck.api;
    api.patch("/nodes/9/direct-sampling", json!({"enabled": true})).await.expect(404);
    api.patch(SAMPLING, json!({})).await.expect(422);
    api.change(SAMPLING, json!({"enabled": true})).await;
    let failing = api.read_until(SAMPLING, "it fails", |it| it["state"] == "failing").await;
    assert!(failing["problem"].text().contains("-W") && failing["sample"].is_null(), "{failing}");
}
