//! The samples of a database from before the three tables come through whole.

use crate::prelude::*;

/// Two nodes and a bucket. They have a minute each 20 days, 3 days and 3 hours ago, and ten
/// seconds that are also in their minute. The bucket held 10, 20, 30 and then 40 items.
const EARLIER: &str = "
    insert into nodes (cluster_id, address, name, weight, color, tls, facts)
    select 1, current_setting('test.folder') || '/gone' || n, 'node' || n, 1, n, false, '{}' from generate_series(1, 2) as n;
    insert into buckets (name, cluster_id, tenant_id, application, quota_mb, networks, anonymous, token, secret_hash, created_at)
    values ('shop', 1, 1, 'web', 8, '{}', false, 1, '', now() - interval '21 days');
    create temporary table steps as
    select 60 as step, date_trunc('minute', now() - ago) as at, seconds, items
    from (values (interval '20 days', 60, 10), ('3 days', 60, 20), ('3 hours', 60, 30), ('2 minutes', 10, 40)) as t (ago, seconds, items)
    union all
    select 1, date_trunc('minute', now() - interval '2 minutes') + n * interval '1 second', 1, 40 from generate_series(0, 9) as n;

    insert into reported_seconds select step, at, seconds from steps;
    insert into node_samples
    select step, node, at, 1, s, 7 * s, 5 * s, 2 * s, 3 * s, s, 4 * s, 6 * s, 8 * s, 9 * s, 11 * s, 1200 * s, 5000 * s, 13 * s
    from (select step, at, seconds as s from steps) as steps, generate_series(1, 2) as node;
    insert into copy_samples select step, 1, at, seconds, 0, seconds, 0 from steps;
    insert into bucket_samples
    select step, 1, at, 5 * s, 2 * s, 3 * s, s, 4 * s, 6 * s, 8 * s, 9 * s, 13 * s, 14 * s, 0, 0, 0, 15 * s
    from (select step, at, seconds as s from steps) as steps;
    insert into usage_samples select step, 1, at, items, items * 100, seconds from steps;
    insert into bucket_usage values (1, 40, 4000, 190, now());
    insert into events (kind, severity, cluster, subject, message)
    values ('node.removed', 'info', 'default', '7', 'Removed the node old (one) (cache:11211).'),
           ('node.removed', 'info', 'default', '8', 'Removed the node 10.0.0.8:11211.')";

#[tokio::test]
async fn earlier_samples_read_as_they_did() {
    let mut memdeck = Memdeck::start().await;
    let mut db = memdeck.stop_at_migration(4).await;
    let folder = sqlx::query("select set_config('test.folder', $1, false)");
    folder.bind(memdeck.launch.data_dir().to_str()).execute(&mut db).await.unwrap();
    execute(&mut db, EARLIER).await;
    let upgraded = Utc::now() - chrono::TimeDelta::minutes(1);
    memdeck.start_again().await;

    let events =
        ["hits", "misses", "sets", "updates", "deletes", "evictions", "bytes_in", "bytes_out"];
    let of_bucket = [5, 2, 3, 1, 4, 1, 8, 9];
    for (subject, each_second, connections) in [
        ("/nodes/1", [4, 2, 2, 1, 4, 6, 8, 9], 13),
        ("/nodes/2", [5, 2, 3, 1, 4, 6, 8, 9], 13),
        ("/clusters/default", [9, 4, 5, 2, 8, 13, 16, 18], 26),
        ("/buckets/shop", of_bucket, 13),
        ("/tenants/default", of_bucket, 13),
        ("/applications/web", of_bucket, 13),
    ] {
        for (range, seconds) in [("10m", 10), ("1d", 70), ("7d", 130), ("30d", 190)] {
            let points = memdeck.points(subject, range).await;
            let totals = events.map(|field| sum(&points, field));
            assert_eq!(totals, each_second.map(|count| count * seconds), "{subject} {range}");
            if range != "30d" || subject.starts_with("/nodes") {
                assert_eq!(points[0]["connections"], connections, "{subject} {range}");
            }
        }
    }

    let removed = memdeck.api.items("/clusters/default/removed-nodes").await;
    let removed: Vec<Value> =
        removed.iter().map(|it| json!([it["id"], it["name"], it["address"]])).collect();
    let bare = "10.0.0.8:11211";
    assert_eq!(json!(removed), json!([[8, bare, bare], [7, "old (one)", "cache:11211"]]));

    let before =
        |points: Vec<Value>| points.into_iter().filter(move |point| time(&point["at"]) < upgraded);
    let node = memdeck.points("/nodes/2", "30d").await.remove(0);
    let levels =
        ["items", "bytes", "limit_bytes", "latency", "timeouts"].map(|field| node[field].clone());
    assert_eq!(json!(levels), json!([11, 1200, 5000, null, null]));
    let week: Vec<Value> = before(memdeck.points("/buckets/shop", "7d").await).collect();
    assert_eq!((&week[0]["items"], &week[1]["bytes"]), (&json!(20), &json!(3000)));
    assert!(week[0]["node_evictions"].is_null(), "they were not counted then");
    let refused = json!({"rate": 840, "connections": 0, "size": 0, "mode": 0, "quota": 900});
    assert_eq!((&week[0]["refused"], &week[0]["errors"]), (&refused, &json!(360)));
    assert_eq!(memdeck.points("/buckets/shop", "30d").await[0]["items"], 10);
    let seconds: Vec<Value> = before(memdeck.points("/buckets/shop", "10m").await).collect();
    assert!(seconds.len() == 5 && seconds.iter().all(|point| point["items"] == 40), "{seconds:?}");
}
