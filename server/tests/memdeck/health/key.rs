//! A key file that is missing, wrong, or lost for good.

use std::fs;

use super::add_webhook;
use crate::operating::{NODE_PASSWORD, add_guarded_node};
use crate::prelude::*;

fn command(memdeck: &Memdeck, arguments: &[&str]) -> Run {
    Run::spawn(|command| {
        command.args(arguments).env("MEMDECK_DATA_DIR", memdeck.launch.data_dir());
        command.env("MEMDECK_LISTEN", "127.0.0.1:0").env("MEMDECK_GATEWAY_LISTEN", "127.0.0.1:0");
        command.env("MEMDECK_DATABASE_URL", memdeck.postgres.url())
    })
}

#[tokio::test]
async fn a_key_that_does_not_open_the_database_is_refused_until_it_is_back_or_reset() {
    let mut memdeck = Memdeck::start().await;
    let key_file = memdeck.launch.data_dir().join("secret.key");
    // With nothing encrypted yet, a new key loses nothing.
    memdeck.stop(Signal::SIGTERM);
    fs::remove_file(&key_file).unwrap();
    memdeck.start_again().await;

    let (node, _logins) = add_guarded_node(&memdeck).await;
    let bucket = memdeck.create_bucket("shop").await;
    bucket.client().set("k", "v");
    let hook = add_webhook(&memdeck.api).await;
    memdeck.api.change("/system/heartbeat", json!({"url": hook.url("/beat")})).await;
    memdeck.stop(Signal::SIGTERM);
    let key = fs::read(&key_file).unwrap();
    fs::write(&key_file, [7; 32]).unwrap();
    command(&memdeck, &["serve"]).fails_with("opens none of the credentials");
    fs::remove_file(&key_file).unwrap();
    let refusal = command(&memdeck, &["serve"]).fails_with("secret.key is missing");
    assert!(refusal.contains("memdeck reset-key") && !key_file.exists(), "{refusal}");

    let listed = command(&memdeck, &["reset-key"]).succeeds();
    assert!(listed.contains(&node.address()) && listed.contains("hook"), "{listed}");
    command(&memdeck, &["reset-key", "--discard"]).fails_with("needs a login");
    assert!(!key_file.exists());
    fs::write(&key_file, key).unwrap();
    memdeck.start_again().await;
    memdeck.api.post("/channels/1/test", json!({})).await.expect(204);
    memdeck.stop(Signal::SIGTERM);

    fs::remove_file(&key_file).unwrap();
    let logins = memdeck.launch.data_dir().join("logins");
    let reset = ["reset-key", "--discard", "--node-logins", logins.to_str().unwrap()];
    for (line, words) in [(NODE_PASSWORD, "line 1 of"), ("nowhere:1 a:b", "is for no node")] {
        fs::write(&logins, line).unwrap();
        assert!(!command(&memdeck, &reset).fails_with(words).contains(NODE_PASSWORD));
    }
    fs::write(&logins, b"* ops:caf\xe9").unwrap();
    command(&memdeck, &reset).fails_with("as UTF-8");
    // As Windows saves it.
    let text = format!("\u{feff}* ops:{NODE_PASSWORD}\r\n\r\n");
    fs::write(&logins, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>())
        .unwrap();
    command(&memdeck, &reset).succeeds();
    memdeck.start_again().await;
    assert_eq!(bucket.client().get("k").as_deref(), Some("v"));
    assert_eq!(memdeck.api.read("/system").await["heartbeat"], Value::Null);
    let channels = memdeck.api.items("/channels").await;
    assert!(channels[0]["problem"].text().contains("Enter them again"));
    let secrets = json!({"url": hook.url("/"), "secret": "a new secret"});
    memdeck.api.change("/channels/1", secrets).await;
    memdeck.api.post("/channels/1/test", json!({})).await.expect(204);
}
