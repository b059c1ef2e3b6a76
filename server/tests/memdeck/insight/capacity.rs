//! Clusters' trends and tenants' months, from a history that is given and from real traffic.

use chrono::Datelike;

use crate::prelude::*;

const CAPACITY: &str = "/clusters/default/capacity";

/// Hours are read only from before the mark of the roll-ups, which a new database has at 1970.
async fn await_roll_up(memdeck: &Memdeck) {
    let is_recent = "select hours > now() - interval '2 hours' from rolled_up";
    memdeck.await_query("the hours are rolled up", is_recent).await;
}

#[tokio::test]
async fn a_cluster_that_grows_has_a_date_until_quotas_cap_it() {
    let (memdeck, _node) = Memdeck::with_node(|| node_of(64)).await;
    await_roll_up(&memdeck).await;
    // 4 MB a day, with a flush in between.
    memdeck
        .execute(
            "create temporary table given as
                 select date_bin('1 hour', now(), 'epoch') - (100 - n) * interval '1 hour' as at, n::bigint
                 from generate_series(0, 96) as n;
             select provide_partition('samples_by_hour', at) from given;
             insert into samples_by_hour (at, kind, subject, seconds, bytes, limit_bytes)
             select at, 2, 1, 3600, (n * 600 + case when n < 48 then 72000 else 0 end) * 1048576,
                    3600::bigint * 64 * 1048576 from given",
        )
        .await;
    let api = &memdeck.api;
    let filling =
        api.read_until(CAPACITY, "it fills", |it| it["trend"]["verdict"] == "filling").await;
    let trend = &filling["trend"];
    assert!((trend["bytes_per_day"].as_f64().unwrap() - 4.0 * 1048576.0).abs() < 1.0, "{trend}");
    // 85% of 64 MB, at 4 MB a day.
    assert_eq!((time(&trend["full_at"]) - Utc::now()).num_days(), 13, "{trend}");
    let expected = json!({"nodes": 1, "node_mb": 64, "one_fewer": "The last node cannot go."});
    assert_fields(&filling, expected);

    memdeck.create_sized("shop", 8).await;
    let is_capped = |it: &Value| it["trend"]["verdict"] == "capped_by_quotas";
    let capped = api.read_until(CAPACITY, "quotas cap it", is_capped).await;
    assert!(capped["trend"]["full_at"].is_null() && capped["trend"]["capped_at"].is_string());
    let expected = json!({"bucket": "shop", "hit_ratio": null, "with_one_more": null});
    assert_fields(&capped["buckets"][0], expected);
}

#[tokio::test]
async fn a_new_cluster_is_unknown_and_one_that_evicts_is_full() {
    let (memdeck, node) = Memdeck::with_node(|| node_of(4)).await;
    let trend = &memdeck.api.read(CAPACITY).await["trend"];
    assert_fields(trend, json!({"verdict": "unknown", "bytes_per_day": null, "full_at": null}));
    memdeck.api.get("/clusters/none/capacity").await.expect(404);
    let (mut direct, value) = (Client::connect(node.port()), "v".repeat(100_000));
    direct.set_many("big", 80, &value);
    let evicts = |it: &Value| it["trend"]["summary"].text().contains("have evicted");
    let outlook = memdeck.api.read_until(CAPACITY, "it evicts", evicts).await;
    assert_eq!(outlook["trend"]["verdict"], "full");
}

#[tokio::test]
async fn a_month_has_each_tenants_memory_hours_and_traffic() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, _] = memdeck.add_two_tenants().await;
    let (api, acme) = (&memdeck.api, memdeck.api_as("tenant-viewer", Some("acme")).await);
    await_roll_up(&memdeck).await;
    let first_day =
        |back: u32| Utc::now().date_naive().with_day(1).unwrap() - chrono::Months::new(back);
    let (before, start) = (first_day(3), first_day(2));
    // acme holds 100 MB for 48 hours. A tenant that is gone holds 10 MB from before the month until
    // the middle of its tenth hour.
    let sql = format!(
        "create temporary table given as
             select timestamptz '{start} 00:00Z' + hours * interval '1 hour' as at, its.*
             from (select id from tenants where name = 'acme') as acme,
                  lateral (values (24, 0, 0, 3600, null, null, null), (24, 4, id, null, 100, 7, 500),
                                  (72, 4, id, null, -100, 3, 20), (-5, 4, 999, null, 10, 1, 1),
                                  (9, 4, 999, null, -10, null, null))
                      as its (hours, kind, subject, seconds, mb, hits, bytes_in);
         select provide_partition('samples_by_hour', at) from given;
         insert into samples_by_hour (at, kind, subject, seconds, bytes_change, hits, bytes_in)
         select at, kind, subject, seconds, mb * 1048576, hits, bytes_in from given"
    );
    memdeck.execute(&sql).await;
    let month = start.format("%Y-%m").to_string();
    let path = format!("/tenant-usage?month={month}");
    let usage = api.read(&path).await;
    assert_fields(&usage, json!({"month": month, "running": false, "measured_seconds": 3600}));
    let [own, gone] = &usage["items"].list()[..] else { panic!("{usage}") };
    let expected =
        json!({"tenant": "acme", "memory_mb_hours": 4800.0, "operations": 10, "bytes_in": 520});
    assert_fields(own, expected);
    let expected =
        json!({"tenant": "#999", "deleted": true, "memory_mb_hours": 95.0, "operations": 0});
    assert_fields(gone, expected);
    assert_eq!(acme.read(&path).await["items"], json!([own]));

    let file = api.download(&format!("{path}&format=csv")).await;
    let name = format!("attachment; filename=\"memdeck-tenant-usage-{month}.csv\"");
    assert_eq!(file.headers()["content-disposition"].to_str().unwrap(), name);
    let text = file.text().await.unwrap();
    assert!(text.contains(&format!("\n{month},acme,false,4800,0,10,520,0,")), "{text}");

    let unmeasured = api.read(&format!("/tenant-usage?month={}", before.format("%Y-%m"))).await;
    assert_fields(&unmeasured["items"][0], json!({"tenant": "#999", "operations": null}));
    api.get("/tenant-usage?month=2026-13").await.refused(422, "month", "Write a month as");
    api.get("/tenant-usage?month=9999-01").await.refused(422, "month", "has not begun");

    let mut client = shop.client();
    client.set("k", "v");
    assert!(client.get("k").is_some() && client.get("absent").is_none());
    let is_counted = |it: &Value| it["items"][0]["operations"] == 3;
    let running = acme.read_until("/tenant-usage", "the requests are counted", is_counted).await;
    assert!(running["running"] == true && running["items"].list().len() == 1, "{running}");
}
