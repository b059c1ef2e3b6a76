//! Whose an event is.

use crate::prelude::*;

/// The kinds of the events that `query` finds, oldest first.
async fn kinds(api: &Api, query: &str) -> Vec<String> {
    let events: Vec<Value> = api.items(&format!("/events?{query}")).await;
    events.iter().rev().map(|event| event["kind"].text().to_owned()).collect()
}

#[tokio::test]
async fn a_buckets_events_are_all_that_touched_it_and_none_of_an_earlier_one_of_its_name() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (api, _buckets) = (&memdeck.api, memdeck.add_two_tenants().await);
    let browser = Browser::of(&memdeck, "dev", Role::Admin, None).await;
    let shown = async || {
        let frame: Value = browser.feed("/buckets/shop").await.frame().await.unwrap();
        let events = frame["data"]["Ok"]["page"]["tab"]["events"].list().iter().rev();
        events.map(|event| event["kind"].text().to_owned()).collect::<Vec<String>>()
    };
    api.post("/buckets/shop/key", json!({"key": "k", "value": "v"})).await.expect(204);
    api.delete("/buckets/shop/key?key=k").await.expect(204);
    for path in ["/tenants/acme/flush", "/tenants/bolt/flush", "/applications/web/flush"] {
        api.post(path, json!({})).await.expect(200);
    }
    let own =
        ["bucket.created", "key.stored", "key.deleted", "tenant.flushed", "application.flushed"];
    assert_eq!(shown().await, own);
    assert_eq!(kinds(api, "subject=shop").await, own);
    assert_eq!(Shell::of(&memdeck).run("events --bucket shop").lines().count(), 1 + own.len());
    assert_eq!(kinds(api, "search=KEY.deleted").await, ["key.deleted"]);
    let stranger = memdeck.api_as("tenant-viewer", Some("bolt")).await;
    assert!(kinds(&stranger, "bucket=shop").await.is_empty());

    api.delete("/buckets/shop").await.expect(200);
    assert_eq!(kinds(api, "kind=bucket&subject=shop").await, ["bucket.created", "bucket.deleted"]);
    memdeck.create_bucket_with(json!({"name": "shop", "tenant": "acme"})).await;
    assert_eq!(shown().await, ["bucket.created"]);
    assert_eq!(kinds(api, "subject=shop").await, ["bucket.created"]);
    let created: Vec<Value> = api.items("/events?kind=bucket.created&search=shop").await;
    assert_eq!(json!([created[0]["bucket"], created[1]["bucket"]]), json!(["shop", null]));
}

#[tokio::test]
async fn a_tenant_or_cluster_has_its_own_events_and_all_clusters_can_be_searched_and_exported() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    for (list, kind, change) in [
        ("/tenants", "tenant", json!({"quota_mb": 77})),
        ("/clusters", "cluster", json!({"down_after_seconds": 17})),
    ] {
        api.create(list, json!({"name": "eu"})).await;
        api.change(&format!("{list}/eu"), change).await;
        api.delete(&format!("{list}/eu")).await.expect(204);
        assert_eq!(kinds(api, &format!("kind={kind}&subject=eu")).await.len(), 3);
        api.create(list, json!({"name": "eu"})).await;
    }
    assert_eq!(kinds(api, "subject=eu").await, ["tenant.created", "cluster.created"]);
    assert!(kinds(api, "cluster=eu&kind=cluster.changed").await.is_empty());
    api.change("/tenants/eu", json!({"name": "europe"})).await;
    assert_eq!(kinds(api, "subject=europe").await, ["tenant.created", "tenant.changed"]);

    let browser = Browser::of(&memdeck, "dev", Role::Admin, None).await;
    for (scope, count) in [("", 0), ("&cluster=eu", 1), ("&view=all", 2)] {
        let query = format!("?search=cluster.created{scope}");
        let frame: Value = browser.feed(&format!("/events{query}")).await.frame().await.unwrap();
        assert_eq!(frame["data"]["Ok"]["page"]["events"].list().len(), count, "{scope}");
        let csv: String = browser.get(&format!("/events.csv{query}")).await.text().await.unwrap();
        assert_eq!(csv.lines().count(), 1 + count, "{csv}");
    }
    let listed =
        Shell::of(&memdeck).json("events --cluster default --all-clusters --kind cluster.created");
    assert_eq!(listed["items"].list().len(), 2);
}

/// A cluster and a bucket that were each deleted and made again. The bucket `1` has a node's id
/// for its name, and came to the tenant after that was flushed.
const EARLIER: &str = r#"
    insert into clusters (name) values ('eu');
    insert into buckets (name, cluster_id, tenant_id, application, quota_mb, networks, anonymous, token, secret_hash)
    values ('shop', 1, 1, 'web', 8, '{}', false, 1, ''), ('1', 1, 1, 'web', 8, '{}', false, 2, '');
    insert into events (kind, subject, cluster, tenant_id, changes, severity, message)
    select kind, subject, cluster, tenant_id, changes::jsonb, 'info', '' from (values
        ('cluster.created', 'eu', 'eu', null, '[]'),
        ('node.added', '1', 'eu', null, '[]'),
        ('cluster.deleted', 'eu', null, null, '[]'),
        ('cluster.created', 'eu', 'eu', null, '[]'),
        ('bucket.created', '1', 'default', 9, '[]'),
        ('key.stored', '1', 'default', null, '[]'),
        ('bucket.created', 'shop', 'default', 1, '[]'),
        ('key.read', 'shop', 'default', 1, '[]'),
        ('application.flushed', 'web', null, 1, '[]'),
        ('bucket.deleted', 'shop', 'default', 1, '[]'),
        ('bucket.created', 'shop', 'default', 1, '[]'),
        ('key.deleted', 'shop', 'default', 1, '[]'),
        ('tenant.flushed', 'default', null, 1, '[]'),
        ('bucket.changed', '1', 'default', null, '[{"field": "tenant", "before": "a", "after": "default"}]'),
        ('application.flushed', 'web', null, 1, '[]')
    ) as old (kind, subject, cluster, tenant_id, changes)"#;

#[tokio::test]
async fn stored_events_are_given_to_the_bucket_and_the_cluster_that_they_were_of() {
    let mut memdeck = Memdeck::start().await;
    let mut db = memdeck.stop_at_migration(12).await;
    execute(&mut db, EARLIER).await;
    memdeck.start_again().await;

    let api = &memdeck.api;
    let expected = ["bucket.created", "key.deleted", "tenant.flushed", "application.flushed"];
    assert_eq!(kinds(api, "bucket=shop").await, expected);
    let expected = ["bucket.created", "bucket.changed", "application.flushed"];
    assert_eq!(kinds(api, "bucket=1").await, expected);
    assert_eq!(kinds(api, "subject=eu").await, ["cluster.created"]);
    assert!(kinds(api, "cluster=eu&kind=node").await.is_empty());
    assert_eq!(kinds(api, "cluster=default&kind=key").await.len(), 3);
}
