//! Mail through a real SMTP server with STARTTLS and a login, and webhooks over HTTPS.

use std::{fs, path::Path};

use super::{Call, Receiver, delivery::assert_signed, fires, is_resolved};
use crate::prelude::*;
use crate::running::relay;

async fn await_mails(server: &Run, count: usize) -> Vec<Value> {
    eventually("the mails arrive", async || {
        let output: String = server.output();
        let mails: Vec<Value> =
            output.lines().filter_map(|it| serde_json::from_str(it).ok()).collect();
        (mails.len() >= count).then_some(mails)
    })
    .await
}

#[tokio::test]
async fn mail_greets_with_the_hosts_name_logs_in_after_starttls_and_reaches_all_who_are_not_refused()
 {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    let (api, authority, port) = (&memdeck.api, Authority::create().unwrap(), free_port().unwrap());
    let ((certificate, key), release) =
        (authority.server(), memdeck.launch.data_dir().join("release"));
    let mut server = Run::of(Path::new("/usr/bin/python3"), |command| {
        command.args(["-c", include_str!("mail_server.py"), &port.to_string()]);
        command.args([&certificate, &key, &release])
    });
    server.printed("Listening:").await;
    memdeck.await_quiet().await;
    let mut mail = json!({
        "host": "127.0.0.1", "port": port, "security": "starttls", "username": "ops",
        "from": "memdeck@example.com", "to": ["ann@example.com", "gone@example.com", "Bob <bob@example.com>"],
    });
    let channel = json!({
        "name": "mail", "kind": "email", "mail": mail, "password": "wrong", "tls_ca": authority.pem(),
        "min_severity": "error",
    });
    // Older programs refuse a field of the mail settings that they do not know.
    assert_eq!(api.create("/channels", channel).await["mail"], mail);
    let test = async || api.post("/channels/1/test", json!({})).await;
    test().await.refused(409, "target", "refused the login (535)");
    api.change("/channels/1", json!({"password": "mail-secret"})).await;
    let refusal =
        "The mail server refused gone@example.com (550). It took the mail for the others.";
    test().await.refused(409, "target", refusal);
    let first: Value = await_mails(&server, 1).await.remove(0);
    assert_eq!(first["to"], json!(["ann@example.com", "bob@example.com"]));
    let host: String = nix::unistd::gethostname().unwrap().into_string().unwrap();
    assert_eq!(first["hello"], if host.starts_with("localhost") { "example.com" } else { &host });

    mail["hello_name"] = json!("two words");
    api.patch("/channels/1", json!({"mail": mail})).await.refused(422, "hello_name", "host's name");
    mail["hello_name"] = json!("memdeck.example.com");
    mail["to"] = json!(["gone@example.com"]);
    api.change("/channels/1", json!({"mail": mail})).await;
    assert!(!test().await.refused(409, "target", "gone@example.com (550)").contains("others"));

    // One who is deferred holds up nobody, and later gets both mails in order.
    mail["to"] = json!(["slow@example.com", "gone@example.com", "ann@example.com"]);
    api.change("/channels/1", json!({"mail": mail})).await;
    nodes[0].kill();
    memdeck.await_alert("node-down", fires).await;
    nodes[0].restart().unwrap();
    memdeck.await_alert("node-down", is_resolved).await;
    await_mails(&server, 3).await;
    fs::write(&release, "").unwrap();
    memdeck.await_quiet().await;
    let mails: Vec<Value> = await_mails(&server, 5).await.split_off(1);
    assert!(mails.iter().all(|mail| mail["hello"] == "memdeck.example.com"), "{mails:?}");
    let down = format!("The node {} is down", nodes[0].address());
    let expected: Vec<Value> = (["ann@example.com", "slow@example.com"].iter())
        .flat_map(|to| {
            ["", "Resolved: "].map(|end| json!([[to], format!("[Memdeck] {end}{down}")]))
        })
        .collect();
    let found = mails.iter().map(|it| json!([it["to"], it["subject"]])).collect::<Vec<Value>>();
    assert_eq!(found, expected);
    let deliveries: Vec<Value> = api.items("/deliveries").await;
    assert!(deliveries.iter().all(|it| it["state"] == "delivered"), "{deliveries:?}");
    let names_one = |it: &&Value| {
        it["problem"].as_str().is_some_and(|it| it.contains("gone@example.com (550)"))
    };
    assert_eq!(deliveries.iter().filter(names_one).count(), 2);
}

#[tokio::test]
async fn a_webhook_goes_over_https_and_only_to_a_server_that_is_trusted() {
    let memdeck = Memdeck::start().await;
    let (api, hook, authority) =
        (&memdeck.api, Receiver::listening().await, Authority::create().unwrap());
    let (certificate, key) = authority.server();
    let port: u16 =
        relay::start(hook.port, Some(relay::tls(&certificate, &key)), Default::default()).await;
    let url = |host: &str| format!("https://{host}:{port}/in");
    let channel = json!({"name": "hook", "kind": "webhook", "url": url("127.0.0.1")});
    let created: Value = api.create("/channels", channel).await;
    let stranger: String = Authority::create().unwrap().pem();
    // The system's authorities, another one, and the right one under a name that it did not sign.
    for (host, pem) in
        [("127.0.0.1", String::new()), ("127.0.0.1", stranger), ("localhost", authority.pem())]
    {
        api.change("/channels/1", json!({"url": url(host), "tls_ca": pem})).await;
        api.post("/channels/1/test", json!({})).await.refused(409, "target", "certificate");
    }
    assert_eq!(hook.got().len(), 0);

    api.change("/channels/1", json!({"url": url("127.0.0.1")})).await;
    let node = Memcached::start().unwrap();
    memdeck.add_node(&node).await;
    let call: Call = hook.await_count(1).await.remove(0);
    assert_eq!((call.path.as_str(), &call.json()["alert"]["kind"]), ("/in", &json!("node-joined")));
    assert_signed(&call, created["secret"].text());
}
