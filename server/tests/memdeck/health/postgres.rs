//! A Postgres that is paused, stopped or too old.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use super::{Paused, add_webhook, await_message, await_monitor, standby};
use crate::alerts::receivers::Receiver;
use crate::prelude::*;

/// Makes a gateway token, and gives it with a client that sends it.
async fn gateway_token(api: &Api, mut fields: Value) -> (Value, Api) {
    fields["role"] = json!("gateway");
    let issued = api.create("/tokens", fields).await;
    let caller = api.with_token(issued["token"].as_str());
    (issued, caller)
}

/// The status of a follow call that is answered at once.
async fn follow(api: &Api) -> u16 {
    let gateway = json!({"id": "g", "name": "g", "version": "1", "address": "127.0.0.1:1"});
    let position = first_position(gateway, true);
    api.post("/gateway/follow", position).await.status
}

#[tokio::test]
async fn gateways_stay_in_contact_while_postgres_is_paused_or_stopped() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (_standby, through_standby, _data) = standby(&memdeck).await;
    let secret = memdeck.api.create_login(json!({"name": "app"})).await;
    let token: &str = &memdeck.api.create_token("edge", "gateway").await;
    let mut gateways = Vec::new();
    for console in [&memdeck.api, &through_standby] {
        let mut run = Run::new_gateway(console, |command| {
            command.args(["--stop-after-seconds", "6"]).env("MEMDECK_TOKEN", token)
        });
        gateways.push((run.log_in("app", &secret).await, run));
    }
    // A follow call with no news takes a second, so this many outlast the gateways' limit.
    let mut serve_throughout = async |console: &Api| {
        let caller = console.with_token(Some(token));
        let gateway = json!({"id": "g", "name": "g", "version": "1", "address": "127.0.0.1:1"});
        let mut position = first_position(gateway, false);
        for _ in 0..9 {
            let update = caller.post("/gateway/follow", position.clone()).await.expect(200);
            if let Some(snapshot) = update["snapshot"].as_object() {
                position["installation"] = snapshot["installation"].clone();
                position["received"] = snapshot["version"].clone();
                position["acknowledged"] = snapshot["version"].clone();
            }
            position["released"] = update["released"].clone();
            gateways.iter_mut().for_each(|(client, ..)| client.set("k", "v"));
        }
    };

    let paused = Paused::postgres_of(&memdeck);
    serve_throughout(&through_standby).await;
    drop(paused);
    memdeck.postgres.stop();
    serve_throughout(&memdeck.api).await;
}

#[tokio::test]
async fn a_gateway_token_ends_when_it_is_revoked_or_expires() {
    let mut memdeck = Memdeck::start().await;
    let (issued, revoked) = gateway_token(&memdeck.api, json!({"name": "revoked"})).await;
    assert_eq!(follow(&revoked).await, 200);
    let passes = |it: &Value| it["id"] == issued["id"] && it["last_used_at"].is_string();
    memdeck.api.await_item("/tokens", "its use is noted", passes).await;
    memdeck.api.delete(&format!("/tokens/{}", issued["id"])).await.expect(204);
    assert_eq!(follow(&revoked).await, 401);

    let (_, unused) = gateway_token(&memdeck.api, json!({"name": "unused"})).await;
    let end = Utc::now() + TimeDelta::seconds(3);
    let (_, brief) = gateway_token(&memdeck.api, json!({"name": "brief", "expires_at": end})).await;
    eventually("it has expired", async || {
        let (expired, status) = (Utc::now() >= end, follow(&brief).await);
        expired.then(|| assert_eq!(status, 401))
    })
    .await;

    memdeck.postgres.stop();
    assert_eq!(follow(&unused).await, 200);
    assert_eq!([follow(&revoked).await, follow(&brief).await], [503, 503]);
}

#[tokio::test]
async fn an_alert_gets_out_and_the_heartbeat_stops_while_postgres_is_away() {
    let memdeck = Memdeck::start().await;
    let (api, outside) = (&memdeck.api, Receiver::listening().await);
    let path = "/system/heartbeat";
    api.patch(path, json!({})).await.refused(422, "url", "Enter the URL");
    api.patch(path, json!({"url": "ftp://x"})).await.refused(422, "url", "whole URL");
    let heartbeat =
        |seconds: i64| json!({"url": outside.url("/s3cret"), "interval_seconds": seconds});
    api.patch(path, heartbeat(0)).await.refused(422, "interval_seconds", "3600");
    api.change(path, heartbeat(1)).await;
    api.change(&memdeck.rule_path("postgres-down").await, json!({"for_seconds": 4})).await;
    let hook = add_webhook(api).await;
    assert_eq!(outside.await_count(2).await[0].path, "/s3cret");
    let shown = api.read("/system").await;
    assert!(shown["heartbeat"]["last_sent_at"].is_string(), "{shown}");
    assert!(!(shown.to_string() + &memdeck.log()).contains("s3cret"));

    let paused = Paused::postgres_of(&memdeck);
    let fired = await_message(&hook, "alert.fired", "postgres-down").await;
    let beats = outside.got().len();
    assert_eq!(api.fetch("/readyz").await, (503, "Postgres is not answering\n".to_owned()));
    let flush = api.post("/gateway/flush", json!({"bucket": 1, "delay_seconds": 0})).await;
    flush.refused(503, "", "Postgres is not answering");
    // A poll with no news takes 150 ms, so these outlast two heartbeats.
    for _ in 0..15 {
        let poll = json!({"cursor": {"log": 0, "position": 0}, "buckets": []});
        let news = api.post("/gateway/poll", poll).await.expect(200);
        let body = json!({"cursor": news["cursor"], "buckets": []});
        api.post("/gateway/poll", body).await.expect(200);
    }
    assert_eq!(outside.got().len(), beats);

    drop(paused);
    assert_eq!(await_message(&hook, "alert.resolved", "postgres-down").await["id"], fired["id"]);
    outside.await_count(beats + 1).await;
    let stored = memdeck.await_alert("postgres-down", |_| true).await;
    assert_eq!(stored["resolution"], "Postgres answers again.");
    assert_eq!(stored["recovered"], true);
    assert_eq!(hook.got().len(), 2);

    outside.status.store(500, std::sync::atomic::Ordering::SeqCst);
    eventually("the failure is shown", async || {
        let problem = api.get("/system").await.body["heartbeat"]["problem"].clone();
        problem.as_str().filter(|it| it.contains("answered 500")).map(drop)
    })
    .await;
    api.delete(path).await.expect(204);
    assert_eq!(api.read("/system").await["heartbeat"], Value::Null);
}

#[tokio::test]
async fn a_console_that_is_lost_raises_one_alert_also_across_a_restart_of_the_leader() {
    let mut memdeck = Memdeck::start().await;
    let (mut second, _, data) = standby(&memdeck).await;
    let rule = memdeck.rule_path("console-lost").await;
    memdeck.api.change(&rule, json!({"for_seconds": 1})).await;
    let hook = add_webhook(&memdeck.api).await;
    second.stop(Signal::SIGKILL);
    let fired = await_message(&hook, "alert.fired", "console-lost").await;
    assert_eq!(fired["subject"], "embedded-2");
    super::status_finds(&memdeck.api, "Memdeck has lost the control server on");

    memdeck.restart(Signal::SIGTERM).await;
    await_monitor(&memdeck.api).await;
    let _second = Run::console(memdeck.postgres.url(), data.path());
    assert_eq!(await_message(&hook, "alert.resolved", "console-lost").await["id"], fired["id"]);
    let about_it = hook.got().into_iter().filter(|it| it.json()["alert"]["kind"] == "console-lost");
    assert_eq!(about_it.count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_postgres_before_14_is_refused_at_the_start() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://memdeck@{}/db?sslmode=disable", listener.local_addr().unwrap());
    // It answers a login as Postgres 13 does, and nothing else.
    let server = tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        let mut startup = vec![0; stream.read_u32().await.unwrap() as usize - 4];
        stream.read_exact(&mut startup).await.unwrap();
        let answers: [(u8, &[u8]); 3] =
            [(b'R', &[0; 4]), (b'S', b"server_version\x0013.22\0"), (b'Z', b"I")];
        for (kind, body) in answers {
            let length = (body.len() as u32 + 4).to_be_bytes();
            stream.write_all(&[&[kind], &length[..], body].concat()).await.unwrap();
        }
        stream
    });
    let data = tempdir().unwrap();
    Run::console(&url, data.path())
        .fails_with("this is Postgres 13, and Memdeck needs Postgres 14 or later");
    server.await.unwrap();
}
