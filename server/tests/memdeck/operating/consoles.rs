//! Two consoles on one Postgres.

use std::fs;

use super::{add_guarded_node, create_shop};
use crate::prelude::*;

struct Standby {
    run: Run,
    api: Api,
    gateway_port: u16,
    data: TempDir,
}

impl Standby {
    async fn beside(leader: &Memdeck) -> Self {
        let data = TempDir::new().unwrap();
        let mut run = Run::console(leader.postgres.url(), data.path());
        let (api, gateway_port) = (run.api().await, run.gateway_port().await);
        assert_eq!(run.printed("Standby:").await, "for");
        Self { run, api, gateway_port, data }
    }
}

/// Waits until the console at `api` says that the one with this gateway leads.
async fn await_leader(api: &Api, gateway: &str) {
    eventually(&format!("the console of {gateway} leads"), async || {
        let consoles = api.get("/consoles").await.body;
        let leader = consoles["items"].as_array()?.iter().find(|one| one["leads"] == true)?;
        (leader["gateway"] == gateway).then_some(())
    })
    .await;
}

/// Reads `key` once the gateway serves, as it does not for a moment after a pause.
async fn read(client: &mut Client, key: &str) -> String {
    eventually("the gateway serves", async || {
        Some(client.ask(&format!("mg {key} s"))).filter(|line| !line.starts_with("SERVER_ERROR"))
    })
    .await
}

#[tokio::test]
async fn both_serve_and_the_standby_finishes_the_move_of_a_leader_that_is_killed() {
    let mut memdeck = Memdeck::start().await;
    let _guarded = add_guarded_node(&memdeck).await;
    let standby = Standby::beside(&memdeck).await;
    let secret = create_shop(&standby.api).await;
    assert_eq!(memdeck.api.items("/buckets").await.len(), 1);
    assert_eq!(standby.api.status_of("/login").await, 200);
    assert_eq!(standby.api.with_token(None).get("/buckets").await.status, 401);

    let mut first = memdeck.log_in("shop", &secret).unwrap();
    let mut second = Client::log_in(standby.gateway_port, "shop", &secret).unwrap();
    first.set("flushed", "old");
    assert_eq!(second.get("flushed").unwrap(), "old");
    assert_eq!(second.ask("flush_all"), "OK");
    assert_eq!(first.get("flushed"), None);
    (0..200).for_each(|n| first.set(&format!("k{n}"), &n.to_string()));

    let spare = Memcached::start().unwrap();
    let wanted = json!({"add": [{"address": spare.address()}], "keys_per_second": 2});
    let moving = standby.api.begin(REBALANCES, wanted).await;
    let path = operation_path(&moving);
    eventually("it copies", async || {
        standby.api.get(&path).await.body["keys_done"].as_u64().filter(|done| *done > 0)
    })
    .await;
    memdeck.stop(Signal::SIGKILL);

    // Nobody has copied the key file, and the first node's login is needed to move its keys.
    await_leader(&standby.api, "embedded-2").await;
    let former = std::mem::replace(&mut memdeck.api, standby.api.clone());
    memdeck.finish_quickly(&moving).await;
    assert!((0..200).all(|n| second.get(&format!("k{n}")) == Some(n.to_string())));
    assert_eq!(memdeck.api.items(OPERATIONS).await.len(), 2);
    assert_eq!(memdeck.events("console.took-over").await.len(), 1);

    // The first comes back as the standby, and takes over from one that stops in good order.
    memdeck.api = former;
    memdeck.start_again().await;
    await_leader(&memdeck.api, "embedded-2").await;
    let Standby { mut run, .. } = standby;
    assert!(run.stop(Signal::SIGTERM).success());
    await_leader(&memdeck.api, "embedded").await;
    assert_eq!(memdeck.api.items("/consoles").await.len(), 1);
}

#[tokio::test]
async fn a_leader_that_was_only_paused_doubles_nothing_and_serves_nothing_stale() {
    let (mut memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    let standby = Standby::beside(&memdeck).await;
    let secret = create_shop(&memdeck.api).await;
    let mut first = memdeck.log_in("shop", &secret).unwrap();
    let mut second = Client::log_in(standby.gateway_port, "shop", &secret).unwrap();
    first.set_many("old", 10, "v");
    for subject in ["/clusters/default", "/buckets/shop"] {
        memdeck.await_samples(subject).await;
    }

    memdeck.process.pause().unwrap();
    let former = std::mem::replace(&mut memdeck.api, standby.api.clone());
    await_leader(&standby.api, "embedded-2").await;
    memdeck.await_samples(CLUSTER).await;
    second.set_many("new", 40, "v");
    memdeck.await_samples(CLUSTER).await;
    nodes[1].kill();
    memdeck.await_node_state(2, "down").await;
    standby.api.post("/buckets/shop/flush", json!({})).await.expect(200);

    memdeck.process.signal(Signal::SIGCONT);
    for n in 0..10 {
        assert_eq!(read(&mut first, &format!("old{n}")).await, "EN");
    }
    await_leader(&former, "embedded-2").await;
    memdeck.api = former;
    for subject in ["/clusters/default", "/buckets/shop"] {
        assert_eq!(sum(&memdeck.await_samples(subject).await, "sets"), 50, "{subject}");
    }
    let is_down = |alert: &Value| alert["kind"] == "node-down";
    memdeck.await_alert("node-down", |_| true).await;
    assert_eq!(memdeck.api.items("/alerts").await.into_iter().filter(is_down).count(), 1);
    assert_eq!(memdeck.events("node.down").await.len(), 1);
}

#[tokio::test]
async fn both_gateways_serve_without_postgres_and_a_console_with_another_key_is_refused() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let mut standby = Standby::beside(&memdeck).await;
    let secret = create_shop(&memdeck.api).await;
    memdeck.postgres.stop();
    standby.api.get("/buckets").await.refused(503, "", "Cache traffic goes on");
    Client::log_in(standby.gateway_port, "shop", &secret).unwrap().set("k", "v");
    let mut first = memdeck.log_in("shop", &secret).unwrap();
    assert_eq!(read(&mut first, "k").await, "HD s1");

    memdeck.postgres.restart().unwrap();
    standby.api.await_ready().await;
    standby.run.stop(Signal::SIGTERM);
    await_leader(&memdeck.api, "embedded").await;
    fs::write(standby.data.path().join("secret.key"), [7; 32]).unwrap();
    Run::console(memdeck.postgres.url(), standby.data.path())
        .fails_with("is not that of the leading control server");
}
