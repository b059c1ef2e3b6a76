//! `memdeck serve --demo`.

use std::path::{Path, PathBuf};

use memdeck_local::Port;

use super::{descendants, is_alive, status};
use crate::prelude::*;

fn demo(data: &Path) -> Run {
    // Were this URL used, the start would fail.
    Run::serve(data, |command| command.arg("--demo").env("DATABASE_URL", "a real installation's"))
}

/// The memory files of those among `pids` that have one.
fn memory_files(pids: &[u32]) -> Vec<PathBuf> {
    let file = |pid: &u32| {
        let line = std::fs::read_to_string(format!("/proc/{pid}/cmdline")).ok()?;
        line.split('\0').skip_while(|word| *word != "-e").nth(1).map(PathBuf::from)
    };
    pids.iter().filter_map(file).collect()
}

fn texts(items: &[Value], field: &str) -> Vec<String> {
    let mut texts: Vec<String> = items.iter().map(|item| item[field].text().to_owned()).collect();
    texts.sort();
    texts
}

/// Waits until `subject` has counted each of `fields` since this call.
async fn await_traffic(api: &Api, subject: &str, fields: &[&str]) {
    let start = Utc::now();
    until(&format!("{subject} has {fields:?}"), async || {
        let series = api.read(&format!("{subject}/stats?range=2m")).await;
        let mut points = series["points"].list().clone();
        points.retain(|point| time(&point["at"]) > start);
        fields.iter().all(|field| sum(&points, field) > 0)
    })
    .await;
}

#[tokio::test]
async fn it_has_nodes_a_spare_tenants_and_traffic_and_sigterm_stops_them_all() {
    let data = tempdir().unwrap();
    let mut run = demo(data.path());
    let api = run.api().await;
    assert!(run.printed("Log in:").await.contains("/setup?code="));
    assert_eq!(texts(&api.items(NODES).await, "state"), ["active"; 3]);
    assert_eq!(texts(&api.items("/tenants").await, "name"), ["default", "newsroom", "shop"]);
    let buckets = texts(&api.items("/buckets").await, "name");
    assert_eq!(buckets, ["articles", "carts", "catalog", "images"]);
    for (bucket, copies) in [("articles", json!("all")), ("carts", json!(2)), ("images", json!(1))]
    {
        assert_eq!(api.read(&format!("/buckets/{bucket}")).await["copies"], copies);
    }
    let zones = texts(&api.items(NODES).await, "zone");
    assert_eq!(zones, ["zone-a", "zone-b", "zone-c"]);

    let every_kind = ["hits", "misses", "sets", "updates", "deletes"];
    await_traffic(&api, "/clusters/default", &every_kind).await;
    for bucket in buckets {
        await_traffic(&api, &format!("/buckets/{bucket}"), &["hits", "misses", "sets"]).await;
    }
    let spare = json!({"address": run.printed("Spare:").await});
    let spare = api.begin(NODES, spare).await;
    await_traffic(&api, &format!("/nodes/{}", spare["id"]), &["hits"]).await;

    let beside: Vec<_> =
        data.path().read_dir().unwrap().map(|file| file.unwrap().file_name()).collect();
    assert_eq!(beside, ["demo"], "a real installation's files are not touched");

    let children = descendants(&run);
    let nodes = children.iter().filter(|pid| status(**pid, "Name").as_deref() == Some("memcached"));
    assert_eq!(nodes.filter(|pid| status(**pid, "Uid").unwrap() != "0").count(), 4);
    assert!(run.stop(Signal::SIGTERM).success());
    assert_eq!(children.into_iter().find(|pid| is_alive(*pid)), None);
    assert!(!data.path().join("demo/postgres/data/postmaster.pid").exists(), "a clean stop");
}

#[tokio::test]
async fn after_kill_9_its_children_end_and_it_goes_on_from_where_the_visitor_left_it() {
    let data = tempdir().unwrap();
    let mut run = demo(data.path());
    let api = run.api().await;
    api.delete("/buckets/images").await.expect(200);
    let rotated = api.post("/buckets/carts/secret", json!({})).await.expect(200);
    let before = texts(&api.items(NODES).await, "address");

    let children = descendants(&run);
    let files = memory_files(&children);
    assert_eq!(files.len(), 3, "the cluster's nodes are its agent's");
    run.stop(Signal::SIGKILL);
    until("the children have ended", async || !children.iter().any(|pid| is_alive(*pid))).await;
    assert!(!files.iter().any(|file| file.ancestors().nth(2).unwrap().exists()));

    // Somebody else's server has taken one of the demo's ports meanwhile.
    let port = before[0].rsplit(':').next().unwrap().parse().unwrap();
    let claim = eventually("the port is free", async || Port::claim(port)).await;
    let _stranger = Memcached::builder().port(claim).start().unwrap();

    let mut run = demo(data.path());
    let api = run.api().await;
    let nodes = api.items(NODES).await;
    assert_eq!(texts(&nodes, "name"), ["cache-a", "cache-b", "cache-c"]);
    assert!(!texts(&nodes, "address").contains(&before[0]));
    assert_eq!(texts(&api.items("/buckets").await, "name"), ["articles", "carts", "catalog"]);
    for node in nodes {
        await_traffic(&api, &format!("/nodes/{}", node["id"]), &["hits"]).await;
    }
    await_traffic(&api, "/buckets/carts", &["hits"]).await;
    let visitors_secret = rotated["secret"].text();
    assert!(Client::log_in(run.gateway_port().await, "carts", visitors_secret).is_some());
    assert_eq!(Client::connect(port).stat("cmd_set"), 0, "the stranger got no traffic");
}
