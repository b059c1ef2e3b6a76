//! Join tokens and hosts' credentials, and what a backup keeps of hosts.

use memdeck_local::SandboxHost;

use super::{
    restarts::{KEYS, hits, stat},
    run_agent,
};
use crate::prelude::*;

impl Memdeck {
    /// Joins as an agent would, and gives a client with the host's credential.
    pub async fn join_by_hand(&self, name: &str) -> Api {
        let credential = format!("{name:-<32}");
        let request = json!({"name": name, "credential": credential, "facts": {}});
        let token = self.host_token().await;
        self.api.with_token(Some(&token)).post("/agent/join", request).await.expect(200);
        self.api.with_token(Some(&credential))
    }
}

#[tokio::test]
async fn a_token_lets_one_host_join_and_its_credential_speaks_for_that_host_alone() {
    let memdeck = Memdeck::start().await;
    let (api, token) = (&memdeck.api, memdeck.host_token().await);
    let [first, second] = [(); 2].map(|()| SandboxHost::new().unwrap());
    run_agent(&api.base, &first, "alpha", None).fails_with("MEMDECK_TOKEN");
    run_agent(&api.base, &first, "alpha", Some(ADMIN_TOKEN)).fails_with("wrong, used or expired");
    let alpha = run_agent(&api.base, &first, "alpha", Some(&token));
    let host = api.await_item("/hosts", "it has joined", |it| it["state"] == "online").await;
    assert!(host["memory_bytes"].as_u64() > Some(0), "{host}");
    run_agent(&api.base, &second, "beta", Some(&token)).fails_with("wrong, used or expired");
    let expired = memdeck.host_token().await;
    memdeck.execute("update host_tokens set expires_at = now()").await;
    run_agent(&api.base, &second, "beta", Some(&expired)).fails_with("wrong, used or expired");
    let fresh = memdeck.host_token().await;
    run_agent(&api.base, &second, "ALPHA", Some(&fresh)).fails_with("already named");
    assert_eq!(api.items("/hosts").await.len(), 1);

    memdeck.operate(&format!("/hosts/{}/nodes", host["id"]), json!({"memory_mb": 64})).await;
    let mut claim = memdeck.node(1).await["host"]["process"].take();
    claim["state"] = "failed".into();
    let other = memdeck.join_by_hand("other").await;
    let assignment = other.post("/agent/report", json!({"processes": [claim]})).await.expect(200);
    assert_eq!(assignment["processes"], json!([]));
    assert_eq!(memdeck.node(1).await["host"]["process"]["state"], "running");

    let events = Value::from(api.items("/events").await).to_string();
    for secret in [&token, &fresh, &format!("{:-<32}", "other")] {
        assert!(![&events, &memdeck.log(), &alpha.output()].iter().any(|it| it.contains(secret)));
    }
}

#[tokio::test]
async fn a_revoked_host_keeps_its_nodes_and_gets_no_order_until_it_joins_again() {
    let (memdeck, mut agent) = Memdeck::with_managed_nodes(2).await;
    let (api, buckets) = (&memdeck.api, memdeck.filled_buckets().await);
    let processes = agent.processes();
    let revoked = api.post(&format!("{}/revoke", agent.path()), json!({})).await.expect(200);
    assert_eq!(revoked["state"], "revoked");
    agent.run.printed("refuses this host's credential").await;
    let start = api.post(&format!("{}/nodes", agent.path()), json!({"memory_mb": 64})).await;
    start.refused(409, "host", "revoked");
    api.post("/nodes/1/restart", json!({})).await.refused(409, "state", "out of contact");

    // Its token is spent, and its nodes still need it.
    agent.kill();
    agent.start_again();
    agent.run.printed("MEMDECK_TOKEN").await;
    assert_eq!(agent.run.process.exit_status(), None);
    assert_eq!(api.read(&agent.path()).await["state"], "revoked");

    agent.kill();
    agent.run = run_agent(&api.base, &agent.host, "alpha", Some(&memdeck.host_token().await));
    api.read_until(&agent.path(), "it has joined again", |it| it["state"] == "online").await;
    memdeck.await_one_process_each(&[&agent]).await;
    assert_eq!((agent.processes(), api.items("/hosts").await.len()), (processes, 1));
    memdeck.operate("/nodes/1/restart", json!({})).await;
    assert_eq!(hits(&buckets), [KEYS; 2]);

    let other = memdeck.join_by_hand("other").await;
    other.post("/agent/report", json!({"instance": 1})).await.expect(200);
    let open_call = async {
        loop {
            other.post("/agent/report", json!({"instance": 1})).await;
        }
    };
    let is_refused =
        async || other.post("/agent/report", json!({"instance": 2})).await.status == 409;
    tokio::select! {
        () = until("a clone's agent is refused", is_refused) => {}
        () = open_call => {}
    }
    let listed = api.await_item("/hosts", "it is listed", |it| it["name"] == "other").await;
    api.delete(&format!("/hosts/{}", listed["id"])).await.expect(204);
    other.post("/agent/report", json!({})).await.expect(401);
}

#[tokio::test]
async fn a_restore_keeps_hosts_and_their_nodes_and_stops_a_node_that_it_does_not_know() {
    let (mut memdeck, agent) = Memdeck::with_managed_nodes(2).await;
    let (buckets, unused) = (memdeck.filled_buckets().await, memdeck.host_token().await);
    let folder = tempdir().unwrap();
    let backup = folder.path().join("backup");
    memdeck.hold_at("restarting", false).await;
    let restart = memdeck.api.begin("/nodes/1/restart", json!({})).await;
    memdeck.await_stage(&restart, "restarting").await;
    memdeck.run_with_file(&["backup"], &backup);
    memdeck.release().await;
    memdeck.resume_to_end(&restart).await;

    // The backup knows neither of these settings, nor of the third node.
    memdeck.operate("/nodes/1/restart", json!({"settings": {"threads": 2}})).await;
    let processes = agent.processes();
    memdeck.start_node(&agent, 64).await;
    buckets.iter().for_each(|bucket| bucket.keys().fill("k", KEYS, "since"));
    memdeck.stop(Signal::SIGTERM);
    memdeck.run_with_file(&["restore", "--replace"], &backup);
    memdeck.start_again().await;

    assert_eq!(memdeck.await_one_process_each(&[&agent]).await.len(), 2);
    assert_eq!((agent.processes(), hits(&buckets)), (processes, [0; 2]));
    assert_eq!(memdeck.operation(&restart).await["state"], "cancelled");
    memdeck.api.with_token(Some(&unused)).post("/agent/join", json!({})).await.expect(401);

    // The agent has had this run's number before.
    buckets.iter().for_each(|bucket| bucket.keys().fill("k", KEYS, "v"));
    memdeck.operate("/nodes/1/restart", json!({"settings": {"threads": 3}})).await;
    assert_eq!((stat(&memdeck.node(1).await, "threads"), hits(&buckets)), (3, [KEYS; 2]));
}
