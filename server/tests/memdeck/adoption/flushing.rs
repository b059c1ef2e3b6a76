//! Flushing a bucket that has old servers.

use super::OldFleet;
use crate::prelude::*;

const KEYS: usize = 40;

#[tokio::test]
async fn in_each_state_every_flush_takes_the_buckets_keys_alone_and_for_good() {
    let ((memdeck, nodes), fleet) = (Memdeck::with_nodes(2).await, OldFleet::start());
    let mut direct = fleet.direct();
    direct.fill("other:", KEYS, "v");
    direct.fill("app:", KEYS, "v");
    let mut neighbour = memdeck.create_bucket("neighbour").await.keys();
    neighbour.fill("app:", KEYS, "v");
    memdeck.api.create("/tenants", json!({"name": "acme", "quota_mb": 20})).await;
    let adopt = fleet.adoption("app:");
    let new = json!({"name": "shop", "tenant": "acme", "application": "web", "adopt": adopt});
    let shop = memdeck.create_bucket_with(new).await;

    let fill = || ["app:", "own:"].map(|prefix| shop.keys().fill(prefix, KEYS, "v"));
    let mut assert_flushed = |when: &str| {
        let left = ["app:", "own:"].map(|prefix| shop.keys().hits(prefix, KEYS, "v"));
        assert_eq!((left, direct.hits("app:", KEYS, "v")), ([0, 0], 0), "{when}");
        let spared = [direct.hits("other:", KEYS, "v"), neighbour.hits("app:", KEYS, "v")];
        assert_eq!(spared, [KEYS; 2], "{when}");
    };
    for subject in ["/buckets/shop", "/tenants/acme", "/applications/web", "flush_all"] {
        let flush = async || match subject {
            "flush_all" => assert_eq!(shop.client().ask(subject), "OK"),
            _ => drop(memdeck.api.post(&format!("{subject}/flush"), json!({})).await.expect(200)),
        };
        fill();
        flush().await;
        assert_flushed(&format!("{subject} while sharing"));

        fill();
        let answer = memdeck.take_over_slowly("shop").await;
        flush().await;
        assert_flushed(&format!("{subject} while copying"));
        memdeck.hurry(&answer).await;
        assert_flushed(&format!("{subject} while copying, once taken over"));

        fill();
        flush().await;
        assert_flushed(&format!("{subject} while taken over"));
        memdeck.step("shop", "go-back").await;
        assert_flushed(&format!("{subject} while taken over, once gone back"));
    }

    fill();
    let delayed = shop.client().ask("flush_all 1");
    assert!(delayed.starts_with("SERVER_ERROR"), "{delayed}");
    assert_eq!(shop.keys().hits("app:", KEYS, "v"), KEYS);
    assert_eq!([&fleet.0, &nodes].map(|servers| total(servers, "cmd_flush")), [0, 0]);
}
