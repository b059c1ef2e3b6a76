//! How much work a tenant and its clients can give the console.

use std::thread;

use futures::future::join_all;

use crate::prelude::*;

/// Sends 40 requests at a time until one is refused, and gives that one and how many were not.
async fn flood(api: &Api, method: &str, path: &str, body: Value) -> (Reply, usize) {
    let mut made = 0;
    for _ in 0..25 {
        let calls = (0..40).map(|_| api.send(method, path, Some(body.to_string())));
        let (done, mut refused): (Vec<_>, Vec<_>) =
            join_all(calls).await.into_iter().partition(|reply| reply.status == 200);
        made += done.len();
        // On a slow machine some also wait too long for their turn.
        refused.retain(|reply| !reply.body.to_string().contains("are waiting"));
        if let Some(reply) = refused.pop() {
            return (reply, made);
        }
    }
    panic!("nothing was refused");
}

#[tokio::test]
async fn flushes_are_shared_and_limited_and_each_acknowledged_one_holds_everywhere() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "port": null})).await;
    let blog = memdeck.create_bucket_with(json!({"name": "blog", "port": null})).await;
    let mut gateway = Run::new_gateway(&memdeck.api, |run| run);
    let ports = [memdeck.launch.gateway_port, gateway.gateway_port().await];

    let flush = |own: usize, times: usize| {
        let [mut here, mut there] =
            [own, own + 1].map(|n| Client::log_in(ports[n % 2], "shop", &shop.secret).unwrap());
        let key: String = format!("k{own}");
        for _ in 0..times {
            there.set(&key, "v");
            assert_eq!(here.ask("flush_all"), "OK");
            assert_eq!(there.get(&key), None);
        }
    };
    thread::scope(|scope| (0..8).for_each(|own| drop(scope.spawn(move || flush(own, 10)))));
    let made: i64 =
        memdeck.query("select count(*) from events where kind = 'bucket.flushed'").await;
    assert!((10..80).contains(&made), "{made} flushes for 80");

    let by_secret = memdeck.api.with_token(Some(&shop.secret));
    let (refusal, _) = flood(&by_secret, "POST", "/buckets/shop/flush", json!({})).await;
    refusal.refused(429, "", "Too many flushes");
    // Past the limit, a client that flushes again and again is slowed and not refused.
    flush(0, 6);
    assert_eq!(Client::log_in(ports[0], "blog", &blog.secret).unwrap().ask("flush_all"), "OK");
    memdeck.api.post("/buckets/shop/flush", json!({})).await.expect(200);
}

#[tokio::test]
async fn a_tenant_past_its_limit_is_refused_and_holds_back_nobody_else() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let bolt = memdeck.api_as("tenant-admin", Some("bolt")).await;
    let (refusal, made) = flood(&acme, "PATCH", "/buckets/shop", json!({"quota_mb": 2})).await;
    refusal.refused(429, "", "100 times at once, and then 2 times a second");
    assert!(made >= 100, "{made}");
    bolt.change("/buckets/store", json!({"quota_mb": 3})).await;
    memdeck.api.change("/buckets/shop", json!({"quota_mb": 3})).await;
    for quota_mb in 1..=4 {
        acme.change("/buckets/shop", json!({"quota_mb": quota_mb})).await;
    }
}
