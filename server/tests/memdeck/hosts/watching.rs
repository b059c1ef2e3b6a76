//! The history, findings and alerts of hosts, from the reports of a scripted agent, and the silence
//! of maintenance.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use memdeck_model::{
    MB,
    agent_link::{
        Assignment, FoundProcess, HostFacts, HostLoad, HostReport, JOIN_PATH, ProcessOrder,
        ProcessState, ProcessStatus, REPORT_PATH,
    },
};
use tokio::task::JoinSet;

use crate::{alerts::fires, metrics::scrape_until, prelude::*};

const OF_HOSTS: [&str; 3] = ["host-swapping", "host-overcommitted", "host-link-full"];
const CALM: HostLoad = HostLoad {
    memory_available_bytes: Some(600 * MB),
    swap_used_bytes: Some(100 * MB),
    swapped_bytes_per_second: Some(0.0),
    cpu: Some(0.25),
    bytes_in_per_second: Some(10.0),
    bytes_out_per_second: Some(20.0),
    retransmits_per_second: None,
};

/// Sends the report that a test gives it, four times a second. It runs no process, and calls each
/// that it is ordered to run running.
struct ScriptedAgent {
    id: i64,
    api: Api,
    report: Arc<Mutex<HostReport>>,
    calls: JoinSet<()>,
}

fn running(ProcessOrder { id, port, settings, run, .. }: ProcessOrder) -> ProcessStatus {
    ProcessStatus { port, ..ProcessStatus::new(id, run, ProcessState::Running, settings) }
}

impl ScriptedAgent {
    /// For a host with 1,000 MB, on which it has found `node`.
    async fn join(memdeck: &Memdeck, name: &str, node: Option<&Memcached>) -> Self {
        let facts = HostFacts {
            agent_version: "1".to_owned(),
            node_address: Some([127, 0, 0, 1].into()),
            memory_bytes: Some(1000 * MB),
            link_bytes_per_second: Some(1000),
            memcached_version: Some("1.6.18".to_owned()),
            ..HostFacts::default()
        };
        let found = node.map(|node| FoundProcess {
            pid: node.pid().unwrap(),
            address: Some(node.address()),
            memory_limit_bytes: Some(64 * MB),
            resident_bytes: Some(7 * MB),
        });
        let credential = format!("{name:-<64}");
        let joining = memdeck.api.with_token(Some(&memdeck.host_token().await));
        let request = json!({"name": name, "credential": credential, "facts": facts});
        let joined = joining.post(JOIN_PATH, request).await.body;
        let id = joined["id"].as_i64().unwrap_or_else(|| panic!("{joined}"));
        let report =
            HostReport { facts, load: CALM, found: Vec::from_iter(found), ..Default::default() };
        let (api, report) =
            (memdeck.api.with_token(Some(&credential)), Arc::new(Mutex::new(report)));
        let mut agent = Self { id, api, report, calls: JoinSet::new() };
        agent.start();
        memdeck.api.read_until(&agent.path(), "it has reported", |it| it["load"].is_object()).await;
        agent
    }

    fn path(&self) -> String {
        format!("/hosts/{}", self.id)
    }

    fn start(&mut self) {
        let (api, report) = (self.api.clone(), self.report.clone());
        self.calls.spawn(async move {
            loop {
                let body = json!(*report.lock().unwrap()).to_string();
                let answer = api.try_send("POST", REPORT_PATH, Some(body)).await;
                let orders =
                    answer.and_then(|it| serde_json::from_value::<Assignment>(it.body).ok());
                for order in orders.into_iter().flat_map(|it| it.processes) {
                    let processes = &mut report.lock().unwrap().processes;
                    if processes.iter().all(|known| known.id != order.id) {
                        processes.push(running(order));
                    }
                }
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        });
    }

    fn stop(&mut self) {
        self.calls.abort_all();
    }

    fn edit(&self, change: impl FnOnce(&mut HostReport)) {
        change(&mut self.report.lock().unwrap());
    }
}

/// The subject of each alert of `kind` that has ever fired.
async fn subjects(memdeck: &Memdeck, kind: &str) -> Vec<i64> {
    let all = memdeck.api.items("/alerts").await.into_iter().filter(|it| it["kind"] == kind);
    all.map(|alert| alert["subject"].text().parse().unwrap()).collect()
}

#[tokio::test]
async fn a_hosts_troubles_are_charted_found_and_alerted_until_they_are_measured_to_be_over() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let (api, port) = (&memdeck.api, nodes[0].port().to_string());
    memdeck.fire_at_once(&OF_HOSTS).await;
    let mut agent = ScriptedAgent::join(&memdeck, "alpha", Some(&nodes[0])).await;
    let stats = agent.path() + "/stats";

    let series = api.read_until(&stats, "there is a point", |it| it["points"][0].is_object()).await;
    assert_eq!(series["step_seconds"], 5);
    for range in ["1m", "1d", "30d"] {
        let point = api.read(&format!("{stats}?range={range}")).await["points"][0].clone();
        assert_fields(&point, json!(CALM));
        assert_eq!(point["resident_bytes"], json!({&port: 7 * MB}));
    }
    assert_eq!(api.read(&format!("{stats}?ago=1d")).await["points"], json!([]));
    let size = format!("memdeck_host_resident_bytes{{host=\"alpha\",port=\"{port}\"}} {}", 7 * MB);
    let scrape = scrape_until(&memdeck, "the host is there", |text| text.contains(&size)).await;
    assert!(scrape.contains("memdeck_host_cpu_ratio{host=\"alpha\"} 0.25"), "{scrape}");
    assert!(!scrape.contains("memdeck_host_retransmits_per_second{"));

    agent.edit(|it| {
        (it.load.swapped_bytes_per_second, it.load.bytes_out_per_second) = (Some(1e6), Some(950.0));
        it.found[0].memory_limit_bytes = Some(2000 * MB);
    });
    for kind in OF_HOSTS {
        let alert = memdeck.await_alert(kind, fires).await;
        assert_fields(&alert, json!({"subject_kind": "host", "subject": agent.id.to_string()}));
        let finding = api.await_item(FINDINGS, kind, |it| it["kind"] == kind).await;
        assert_eq!(finding["host"], agent.id);
        assert!(alert["message"].text().ends_with(finding["next_step"].text()), "{alert}");
    }
    for list in ["/alerts", "/alert-rules", FINDINGS] {
        let request = api.http.get(format!("{}/api/v1{list}", api.base)).bearer_auth(ADMIN_TOKEN);
        let first_release = request.header("user-agent", "memdeck/0.1.0").send().await.unwrap();
        let items = first_release.json::<Value>().await.unwrap()["items"].clone();
        assert!(items.list().iter().all(|it| !it["kind"].text().starts_with("host-")), "{items}");
    }
    assert!(Shell::of(&memdeck).run("alert list").contains("The host alpha is swapping."));

    // An unknown speed is no recovery.
    agent.edit(|it| {
        (it.load, it.facts.link_bytes_per_second) = (CALM, None);
        it.found[0].memory_limit_bytes = Some(64 * MB);
    });
    for kind in ["host-swapping", "host-overcommitted"] {
        assert_eq!(memdeck.await_alert(kind, |it| !fires(it)).await["recovered"], true);
    }
    let unknown = memdeck.await_alert("host-link-full", |it| it["no_data_since"].is_string()).await;
    assert!(fires(&unknown));
    api.items_until(FINDINGS, "nothing is found", <[Value]>::is_empty).await;
    agent.edit(|it| it.facts.link_bytes_per_second = Some(1000));
    assert_eq!(memdeck.await_alert("host-link-full", |it| !fires(it)).await["recovered"], true);

    // Reports came far more often than once a second, and each second counts once.
    let points = memdeck.points(&agent.path(), "1d").await;
    let age = Utc::now() - time(&api.read(&agent.path()).await["created_at"]);
    assert!((15..=age.num_seconds() + 2).contains(&(sum(&points, "seconds") as i64)), "{points:?}");

    agent.edit(|it| it.found[0].memory_limit_bytes = Some(2000 * MB));
    let again = memdeck.await_alert("host-overcommitted", fires).await;
    agent.stop();
    api.delete(&agent.path()).await.expect(204);
    let has_ended = |it: &Value| it["id"] == again["id"] && !fires(it);
    let ended = memdeck.await_alert("host-overcommitted", has_ended).await;
    assert_fields(&ended, json!({"recovered": false, "resolution": "The host was removed."}));
    api.get(&stats).await.expect(404);
    assert_eq!(memdeck.query::<i64>("select count(*) from host_samples").await, 0);
}

#[tokio::test]
async fn maintenance_ends_the_alerts_of_a_node_and_its_host_and_raises_none() {
    let (memdeck, _nodes, _shop) = Memdeck::with_shop(2).await;
    let (api, mut node) = (&memdeck.api, node_with(&["-c", "777"]));
    let id = memdeck.add_node(&node).await;
    memdeck.fire_at_once(&["host-overcommitted", "agent-out-of-contact"]).await;
    let mut patched = ScriptedAgent::join(&memdeck, "patched", Some(&node)).await;
    let mut lost = ScriptedAgent::join(&memdeck, "lost", None).await;
    let revoked = ScriptedAgent::join(&memdeck, "revoked", None).await;
    api.post(&(revoked.path() + "/revoke"), json!({})).await.expect(200);

    patched.edit(|it| it.found[0].memory_limit_bytes = Some(2000 * MB));
    let empty = json!({"scope": "node", "metric": "memory", "comparison": "below", "value": 0.9});
    api.create("/alert-rules", json!({"name": "Empty", "for_seconds": 0, "threshold": empty}))
        .await;
    let is_its = |alert: &Value| alert["subject"].text().parse() == Ok(id);
    let of_node = memdeck.await_alert("threshold", is_its).await;
    let of_host = memdeck.await_alert("host-overcommitted", fires).await;
    let differs =
        api.await_item(FINDINGS, "it differs", |it| it["kind"] == "settings-differ").await;
    assert_fields(&differs, json!({"node": id, "severity": "info"}));
    assert!(differs["evidence"].text().contains("connection limit is 777"), "{differs}");

    memdeck.operate(&format!("/nodes/{id}/maintenance"), json!({})).await;
    for alert in [of_node, of_host] {
        let has_ended = |it: &Value| it["id"] == alert["id"] && !fires(it);
        let ended = api.await_item("/alerts", "the alert has ended", has_ended).await;
        assert_eq!(ended["recovered"], false);
        assert!(ended["resolution"].text().starts_with("Ended by the maintenance"), "{ended}");
    }
    api.items_until(FINDINGS, "nothing is found", <[Value]>::is_empty).await;

    patched.edit(|it| it.found.clear());
    node.kill();
    patched.stop();
    memdeck.await_node_state(id, "down").await;
    // Its alert comes later than any of the other two would.
    lost.stop();
    let resilience = api.read(RESILIENCE).await;
    assert_fields(&resilience, json!({"healthy": true, "settled": true, "nodes_unreachable": 0}));
    assert!(resilience["sentences"].to_string().contains("is in maintenance"), "{resilience}");
    let is_marked =
        |line: &str| line.starts_with("memdeck_node_maintenance{") && line.ends_with(" 1");
    scrape_until(&memdeck, "the node is marked", |text| text.lines().any(is_marked)).await;
    node.restart().unwrap();
    memdeck.await_event("node.restarted").await;

    memdeck.await_alert("agent-out-of-contact", fires).await;
    lost.start();
    let back = memdeck.await_alert("agent-out-of-contact", |it| !fires(it)).await;
    assert_eq!(back["recovered"], true);
    assert_eq!(subjects(&memdeck, "agent-out-of-contact").await, [lost.id]);
    for kind in ["node-down", "node-restarted", "keys-lost"] {
        assert!(subjects(&memdeck, kind).await.is_empty(), "{kind}");
    }
    let is_gap = |pair: &[Value]| (time(&pair[1]["at"]) - time(&pair[0]["at"])).num_seconds() > 5;
    let has_gap = |series: &Value| series["points"].list().windows(2).any(is_gap);
    api.read_until(&(lost.path() + "/stats"), "its silence is a gap", has_gap).await;
}

#[tokio::test]
async fn a_managed_node_that_cannot_start_or_keeps_crashing_is_alerted() {
    let memdeck = Memdeck::start().await;
    let (agent, node) = (ScriptedAgent::join(&memdeck, "alpha", None).await, node_of(64));
    let start = json!({"memory_mb": 64, "port": node.port()});
    memdeck.operate(&(agent.path() + "/nodes"), start).await;

    agent.edit(|it| {
        it.processes[0].state = ProcessState::Failed;
        it.processes[0].problem = Some("The port is in use.".to_owned());
    });
    let alert = memdeck.await_alert("node-crashing", fires).await;
    assert!(alert["message"].text().contains("cannot start. The port is in use."), "{alert}");
    agent.edit(|it| it.processes[0].state = ProcessState::Running);
    assert_eq!(memdeck.await_alert("node-crashing", |it| !fires(it)).await["recovered"], true);

    agent.edit(|it| it.processes[0].crashes = 3);
    let alert = memdeck.await_alert("node-crashing", fires).await;
    assert!(alert["message"].text().contains("keeps crashing."), "{alert}");
}

#[tokio::test]
async fn a_warm_restart_unsettles_its_cluster_and_raises_no_alert() {
    let (memdeck, _agent) = Memdeck::with_managed_nodes(1).await;
    memdeck.create_bucket("shop").await.client().set("k", "v");
    let restart = memdeck.api.begin("/nodes/1/restart", json!({})).await;
    assert_eq!(memdeck.api.read(RESILIENCE).await["settled"], false);
    memdeck.await_operation(&restart).await;
    memdeck.await_settled().await;

    // Events become alerts in their order.
    memdeck.api.delete("/buckets/shop").await.expect(200);
    memdeck.await_alert("bucket-deleted", |_| true).await;
    let alerts = memdeck.api.items("/alerts").await;
    assert!(alerts.iter().all(|alert| alert["severity"] == "info"), "{alerts:?}");
}
