//! How much work a tenant and its clients can give the console.

use std::thread;

use serde_json::json;

use crate::harness::{Client, Memdeck, Run};

const LIMITED: &str = "SERVER_ERROR the bucket is flushed too often";

#[tokio::test]
async fn flushes_past_the_limit_are_refused_and_each_acknowledged_one_holds_everywhere() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "port": null})).await;
    let blog = memdeck.create_bucket_with(json!({"name": "blog", "port": null})).await;
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Run::gateway(&memdeck.api, data.path(), |run| run);
    let ports = [memdeck.launch.gateway_port, gateway.gateway_port().await];

    let flush_until_refused = |own: usize| {
        let [mut here, mut there] =
            [own, own + 1].map(|n| Client::log_in(ports[n % 2], "shop", &shop.secret).unwrap());
        let key: String = format!("k{own}");
        for acknowledged in 0..1000 {
            there.set(&key, "v");
            match here.ask("flush_all").as_str() {
                "OK" => assert_eq!(there.get(&key), None),
                refusal => {
                    assert_eq!(refusal, LIMITED);
                    return acknowledged;
                }
            }
        }
        panic!("no flush was refused");
    };
    let acknowledged: i64 = thread::scope(|scope| {
        let clients: Vec<_> =
            (0..8).map(|own| scope.spawn(move || flush_until_refused(own))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    let count = sqlx::query_scalar("select count(*) from events where kind = 'bucket.flushed'");
    let made: i64 = count.fetch_one(&mut memdeck.database().await).await.unwrap();
    assert!((100..acknowledged).contains(&made), "{made} flushes for {acknowledged}");

    let by_secret = memdeck.api.with_token(Some(&shop.secret));
    for attempt in 0.. {
        let reply = by_secret.post("/buckets/shop/flush", json!({})).await;
        if reply.status != 200 {
            reply.refused(429, "", "Too many flushes");
            break;
        }
        assert!(attempt < 50, "the secret has a limit of its own");
    }
    assert_eq!(Client::log_in(ports[0], "blog", &blog.secret).unwrap().ask("flush_all"), "OK");
    memdeck.api.post("/buckets/shop/flush", json!({})).await.expect(200);
}

#[tokio::test]
async fn a_tenant_past_its_limit_is_refused_and_holds_back_nobody_else() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let bolt = memdeck.api_as("tenant-admin", Some("bolt")).await;
    for made in 0.. {
        let reply = acme.patch("/buckets/shop", json!({"quota_mb": 1 + made % 2})).await;
        if reply.status != 200 {
            reply.refused(429, "", "100 times at once, and then 2 times a second");
            assert!(made >= 100);
            break;
        }
        assert!(made < 1000, "no change was refused");
    }
    bolt.patch("/buckets/store", json!({"quota_mb": 3})).await.expect(200);
    memdeck.api.patch("/buckets/shop", json!({"quota_mb": 3})).await.expect(200);
}
