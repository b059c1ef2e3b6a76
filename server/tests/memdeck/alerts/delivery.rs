//! Mail and webhooks.

use std::sync::atomic::Ordering::SeqCst;

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};

use super::{Call, Receiver, fires};
use crate::prelude::*;

fn mail_channel(mail: &Receiver<String>, authority: &Authority, security: &str) -> Value {
    json!({
        "name": "mail", "kind": "email", "password": "mail-secret", "tls_ca": authority.pem(),
        "mail": {
            "host": "127.0.0.1", "port": mail.port, "security": security, "username": "ops",
            "from": "Memdeck <memdeck@example.com>", "to": ["ops@example.com"],
        },
    })
}

pub(super) fn assert_signed(call: &Call, secret: &str) {
    let header = |name: &str| call.headers[name].to_str().unwrap();
    let key = STANDARD.decode(secret.strip_prefix("whsec_").unwrap()).unwrap();
    let content = format!("{}.{}.{}", header("webhook-id"), header("webhook-timestamp"), call.body);
    let signature =
        STANDARD.decode(header("webhook-signature").strip_prefix("v1,").unwrap()).unwrap();
    Hmac::<sha2::Sha256>::new_from_slice(&key)
        .unwrap()
        .chain_update(content)
        .verify_slice(&signature)
        .unwrap();
}

#[tokio::test]
async fn a_nodes_death_and_its_return_each_send_one_mail_and_one_webhook_though_the_receivers_were_down()
 {
    let (mut memdeck, mut nodes) = Memdeck::with_nodes(3).await;
    memdeck.create_replicated("shop").await.client().set("k", "v");
    memdeck.await_quiet().await;
    let (mail, hook, authority) =
        (Receiver::<String>::closed(), Receiver::<Call>::closed(), Authority::create().unwrap());
    memdeck.api.create("/channels", mail_channel(&mail, &authority, "starttls")).await;
    let body = json!({"name": "hook", "kind": "webhook", "url": hook.url("/in/url-secret")});
    let created = memdeck.api.create("/channels", body).await;

    nodes[1].kill();
    memdeck.await_alert("node-down", fires).await;
    until("both have failed, and wait", async || {
        let outbox = memdeck.api.items("/deliveries").await;
        let waits = |one: &Value| {
            one["state"] == "pending"
                && one["problem"].as_str().is_some_and(|cause| cause.contains("refused"))
        };
        outbox.len() == 2 && outbox.iter().all(waits)
    })
    .await;
    // Neither the outbox nor the firing is the console's to forget.
    memdeck.restart(Signal::SIGTERM).await;
    mail.open(&authority, true).await;
    hook.open().await;
    let name = nodes[1].address();
    let first = mail.await_count(1).await.remove(0);
    assert!(first.contains(&format!("Subject: [Memdeck] The node {name} is down\n")));
    let fired = hook.await_count(1).await[0].json();
    let expected = ["alert.fired", "node-down", "2"];
    assert_eq!([&fired["type"], &fired["alert"]["kind"], &fired["alert"]["subject"]], expected);

    nodes[1].restart().unwrap();
    memdeck.await_node_state(2, "active").await;
    hook.await_count(2).await;
    memdeck.await_quiet().await;
    let (mails, calls) = (mail.got(), hook.got());
    assert_eq!((mails.len(), calls.len()), (2, 2), "{mails:?}");
    assert!(mails[1].contains("Subject: [Memdeck] Resolved:"), "{}", mails[1]);
    assert!(mails[1].contains("is back. It has restarted."), "{}", mails[1]);
    assert_eq!(calls[1].json()["type"], json!("alert.resolved"));
    assert_eq!(&calls[1].json()["alert"]["id"], &fired["alert"]["id"]);
    let signing = created["secret"].text();
    calls.iter().for_each(|call| assert_signed(call, signing));

    let mut shown = memdeck.log();
    for list in ["/channels", "/deliveries", "/events"] {
        shown += &Value::from(memdeck.api.items(list).await).to_string();
    }
    let stored = "select string_agg(c::text || encode(sealed, 'escape'), '') from alert_channels c";
    shown += &memdeck.query::<String>(stored).await;
    assert!(["mail-secret", "url-secret", signing].iter().all(|secret| !shown.contains(secret)));
}

#[tokio::test]
async fn a_test_says_why_it_did_not_arrive_and_no_redirect_is_followed() {
    let memdeck = Memdeck::start().await;
    let (mail, hook) = (Receiver::<String>::closed(), Receiver::listening().await);
    let (api, authority) = (&memdeck.api, Authority::create().unwrap());
    let test = async |id: i64| api.post(&format!("/channels/{id}/test"), json!({})).await;
    let settings = mail_channel(&mail, &authority, "tls");
    mail.open(&authority, false).await;

    api.create("/channels", settings.clone()).await;
    test(1).await.expect(204);
    assert!(mail.got()[0].contains("A test from Memdeck"));
    api.change("/channels/1", json!({"password": "wrong"})).await;
    test(1).await.refused(409, "target", "refused the login (535)");
    let change = json!({"password": "mail-secret", "tls_ca": Authority::create().unwrap().pem()});
    api.change("/channels/1", change).await;
    test(1).await.refused(409, "target", "certificate");
    for (field, value, blamed, words) in [
        ("port", json!(hook.port), "password", "needs it again"),
        ("security", json!("none"), "security", "needs TLS"),
        ("to", json!(["a@example.com\r\nBcc: b@example.com"]), "to", "one line"),
        ("from", json!("nobody"), "from", "no mail address"),
        ("host", json!("0.0.0.0"), "host", "does not name one server"),
    ] {
        let mut changed = settings["mail"].clone();
        changed[field] = value;
        api.patch("/channels/1", json!({"mail": changed})).await.refused(422, blamed, words);
    }
    assert_eq!(mail.got().len(), 1);

    let slack = |url: String| json!({"name": "<!channel> & co", "kind": "slack", "url": url});
    // The check of nodes refuses this spelling of the test's own server.
    let reply = api.post("/channels", slack(format!("http://0.0.0.0:{}/", hook.port))).await;
    reply.refused(422, "url", "does not name one server");
    api.post("/channels", slack("ftp://127.0.0.1/".into())).await.refused(422, "url", "https://");
    api.create("/channels", slack(hook.url("/slack"))).await;
    test(2).await.expect(204);
    assert!(hook.got()[0].json()["text"].text().contains("&lt;!channel&gt; &amp; co"));
    hook.status.store(307, SeqCst);
    test(2).await.refused(409, "target", "Redirects are not followed");
    let expected = ["/slack", "/slack"];
    assert_eq!(hook.got().iter().map(|call| call.path.as_str()).collect::<Vec<_>>(), expected);
}
