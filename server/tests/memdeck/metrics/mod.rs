//! What Prometheus scrapes, as its own `promtool` judges it.

mod monitoring;
mod reference;

use std::{
    io::Write,
    process::{Command, Stdio},
};

use crate::prelude::*;

pub async fn scrape(memdeck: &Memdeck, token: &str) -> (u16, String) {
    let request = memdeck.api.http.get(format!("{}/metrics", memdeck.api.base));
    let answer = request.bearer_auth(token).send().await.unwrap();
    (answer.status().as_u16(), answer.text().await.unwrap())
}

/// Scrapes until the text passes `is`.
pub async fn scrape_until(memdeck: &Memdeck, what: &str, is: impl Fn(&str) -> bool) -> String {
    eventually(what, async || Some(scrape(memdeck, ADMIN_TOKEN).await.1).filter(|it| is(it))).await
}

/// The sum of the series of `name` that have all of `labels`. None if there are none.
pub fn value(text: &str, name: &str, labels: &[&str]) -> Option<f64> {
    let wanted = |line: &&str| {
        line.starts_with(&format!("{name}{{")) && labels.iter().all(|label| line.contains(label))
    };
    let values = text.lines().filter(wanted).map(|line| line.rsplit(' ').next().unwrap());
    values.map(|value| value.parse::<f64>().unwrap()).reduce(|sum, value| sum + value)
}

fn complaints(text: &str) -> Vec<String> {
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = promtool.spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let said = String::from_utf8(promtool.wait_with_output().unwrap().stderr).unwrap();
    said.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect()
}

#[tokio::test]
async fn nodes_buckets_and_gateways_have_true_figures_that_promtool_accepts() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    memdeck.api.change("/nodes/1", json!({"name": r#"a "b" \ ö"#})).await;
    let mut client = memdeck.create_bucket("shop").await.client();
    client.set_many("k", 30, "v");
    (10..35).for_each(|n| drop(client.get(&format!("k{n}"))));
    let mut direct = Client::connect(nodes[0].port());
    (0..7).for_each(|_| assert_eq!(direct.ask("incr none 1"), "NOT_FOUND"));

    let (shop, hit) = (r#"bucket="shop""#, r#"status="hit""#);
    let expected: [(&str, &[&str], f64); 12] = [
        ("memcached_up", &[], 2.0),
        ("memcached_current_items", &[], 30.0),
        ("memcached_limit_bytes", &[r#"node="a \"b\" \\ ö""#], 67_108_864.0),
        ("memcached_commands_total", &[r#"command="incr",status="miss""#], 7.0),
        ("memdeck_node_state", &[r#"state="active""#], 2.0),
        ("memdeck_node_latency_seconds_count", &[], 55.0),
        ("memdeck_bucket_gets_total", &[shop, hit], 20.0),
        ("memdeck_bucket_writes_total", &[shop], 30.0),
        ("memdeck_bucket_items", &[shop], 30.0),
        ("memdeck_bucket_latency_seconds_bucket", &[shop, r#"le="+Inf""#], 55.0),
        ("memdeck_gateway_up", &[], 1.0),
        ("memdeck_gateway_gets_total", &[], 25.0),
    ];
    let mut text = String::new();
    for (name, labels, figure) in expected {
        let has_it = |text: &str| value(text, name, labels) == Some(figure);
        text = scrape_until(&memdeck, &format!("{name} is {figure}"), has_it).await;
    }
    assert!(text.contains(r#",le="0.000064"}"#), "a bound's spelling is part of its series' name");
    let inherited = r#"memcached_uptime_seconds counter metrics should have "_total" suffix"#;
    assert_eq!(complaints(&text), [inherited]);

    nodes[1].kill();
    let dead = format!(r#"instance="{}""#, nodes[1].address());
    let is_down = |text: &str| value(text, "memcached_up", &[&dead]) == Some(0.0);
    let text = scrape_until(&memdeck, "the dead node is not up", is_down).await;
    assert_eq!(value(&text, "memcached_current_items", &[&dead]), None);
}

#[tokio::test]
async fn a_scrape_needs_a_token_and_a_tenant_gets_only_its_own() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, _] = memdeck.add_two_tenants().await;
    let token = async |role: &str, tenant: Option<&str>| {
        let issued =
            memdeck.api.post("/tokens", json!({"name": role, "role": role, "tenant": tenant}));
        issued.await.expect(201)["token"].text().to_owned()
    };
    assert_eq!(memdeck.api.status_of("/metrics").await, 401);
    assert_eq!(scrape(&memdeck, "wrong").await.0, 401);
    assert_eq!(scrape(&memdeck, &shop.secret).await.0, 403);
    assert_eq!(scrape(&memdeck, &token("gateway", None).await).await.0, 403);

    let (_, all) = scrape(&memdeck, &token("viewer", None).await).await;
    let (_, own) = scrape(&memdeck, &token("tenant-viewer", Some("acme")).await).await;
    for word in ["bolt", "127.0.0.1", "memdeck_gateway"] {
        assert!(all.contains(word) && !own.contains(word), "{word}");
    }
    assert_eq!(value(&own, "memdeck_bucket_quota_bytes", &[]), Some(8_388_608.0));
}

#[tokio::test]
async fn a_gateways_memory_budget_and_failed_threads_reach_its_page_and_its_metrics() {
    let memdeck =
        Memdeck::start_with(&["--max-buffer-mb", "8", "--idle-timeout-seconds", "1"]).await;
    let node = Memcached::start().unwrap();
    memdeck.add_node(&node).await;
    let bucket = memdeck.create_bucket("shop").await;
    assert_eq!(bucket.client().line(), "");
    let too_much: String = format!("set k 0 0 12000000\r\n{}", "v".repeat(11_000_000));
    assert_eq!(bucket.client().ask(&too_much), "");

    let browser = Browser::of(&memdeck, "ada", Role::Viewer, None).await;
    let closed = "memdeck_gateway_closed_connections_total";
    let counts = |text: &str| ["\"memory", "\"idle"].map(|cause| value(text, closed, &[cause]));
    let text = scrape_until(&memdeck, "both are counted", |it| counts(it) == [Some(1.0); 2]).await;
    assert_eq!(value(&text, "memdeck_gateway_buffer_limit_bytes", &[]), Some(8_388_608.0));
    assert_eq!(value(&text, "memdeck_gateway_task_failures_total", &[]), Some(0.0));
    let page = browser.get("/gateways").await.text().await.unwrap();
    for words in ["of 8", "Closed for memory: 1", "Closed as idle: 1"] {
        assert!(page.contains(words), "{words}");
    }

    // No input makes a thread fail, so this is what a gateway then says.
    let gateway = json!({"id": "edge", "name": "edge", "version": "1", "address": ""});
    let mut position = first_position(gateway, false);
    position["problems"] = json!(["Its thread 1 failed."]);
    let (now, load) = (Utc::now(), json!({"failures": {"total": 3, "down": 1}}));
    let second = json!({"sequence": 1, "at": now, "load": load, "buckets": []});
    let report = json!({"gateway": "edge", "run": 1, "sent_at": now, "seconds": [second]});
    until("the failures show", async || {
        memdeck.api.post("/gateway/follow", position.clone()).await.expect(200);
        memdeck.api.post("/gateway/report", report.clone()).await.expect(204);
        let (_, text) = scrape(&memdeck, ADMIN_TOKEN).await;
        let figures = ["task_failures_total", "tasks_down", "buffer_bytes"]
            .map(|name| value(&text, &format!("memdeck_gateway_{name}"), &["\"edge\""]));
        figures == [Some(3.0), Some(1.0), None]
    })
    .await;
    let page = browser.get("/gateways").await.text().await.unwrap();
    assert!(page.contains("edge: Its thread 1 failed."));
}
