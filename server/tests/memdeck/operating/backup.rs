//! `memdeck backup` and `memdeck restore`.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use super::{add_guarded_node, create_shop};
use crate::prelude::*;

fn command(words: &[&str], file: &Path, url: &str, data: &Path) -> Run {
    Run::spawn(|command| {
        command.args(words).arg(file).env("MEMDECK_DATABASE_URL", url).arg("--data-dir").arg(data)
    })
}

/// The names in each list that an operator has made.
async fn configuration(api: &Api) -> Vec<Vec<Value>> {
    let mut lists = Vec::new();
    for path in ["/clusters/default/nodes", "/buckets", "/tenants", "/users", "/tokens"] {
        lists.push(api.items(path).await.iter().map(|item| item["name"].clone()).collect());
    }
    lists
}

#[tokio::test]
async fn a_backup_opens_on_a_new_machine_with_its_history_and_the_nodes_logins() {
    let mut memdeck = Memdeck::start().await;
    let _guarded = add_guarded_node(&memdeck).await;
    let secret = create_shop(&memdeck.api).await;
    memdeck.api.create("/tenants", json!({"name": "acme", "quota_mb": 8})).await;
    memdeck.await_samples("/buckets/shop").await;
    let mut client = memdeck.log_in("shop", &secret).unwrap();
    client.set_many("k", 7, "v");
    memdeck.await_samples("/buckets/shop").await;
    memdeck.await_samples("/buckets/shop").await;
    let before = configuration(&memdeck.api).await;

    let folder = tempdir().unwrap();
    let (file, data) = (folder.path().join("backup.tar.gz"), folder.path().join("data"));
    let leftover = folder.path().join("backup.tar.gz.unfinished");
    fs::write(&leftover, "").unwrap();
    fs::set_permissions(&leftover, fs::Permissions::from_mode(0o644)).unwrap();
    command(&["backup"], &file, memdeck.postgres.url(), &memdeck.launch.data_dir()).succeeds();
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    memdeck.stop(Signal::SIGTERM);

    let postgres = PrivatePostgres::temporary().unwrap();
    command(&["restore"], &file, postgres.url(), &data).succeeds();
    let mut restored = Run::console(postgres.url(), &data);
    memdeck.api = restored.api().await;
    assert_eq!(configuration(&memdeck.api).await, before);
    assert_eq!(sum(&memdeck.points("/buckets/shop", "5m").await, "sets"), 7);
    memdeck.await_event("console.restored").await;
    // The node lets in only those who have its login, which only the key opens.
    let mut client = restored.log_in("shop", &secret).await;
    client.set("new", "v");
    assert_eq!(client.get("k0"), None);
    memdeck.create_bucket("another").await;
}

#[tokio::test]
async fn a_restore_brings_back_no_value_that_was_flushed_or_replaced_since() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let secret = create_shop(&memdeck.api).await;
    let folder = tempdir().unwrap();
    let mut gateway = Run::gateway(&memdeck.api, folder.path(), |command| command);
    let port = gateway.gateway_port().await;
    let mut client = Client::log_in(port, "shop", &secret).unwrap();
    client.set("flushed", "old");
    client.set("replaced", "old");
    let (file, data) = (folder.path().join("backup"), memdeck.launch.data_dir());
    let url = memdeck.postgres.url().to_owned();
    command(&["backup"], &file, &url, &data).succeeds();

    // The nodes still hold the old values, under the token that the backup has.
    assert_eq!(client.ask("flush_all"), "OK");
    client.set("replaced", "new");
    memdeck.create_bucket("later").await;
    let elsewhere = folder.path().join("elsewhere");
    command(&["restore", "--replace"], &file, &url, &elsewhere)
        .fails_with("Stop every control server");
    memdeck.stop(Signal::SIGTERM);
    command(&["restore"], &file, &url, &data).fails_with("add --replace");
    command(&["restore", "--replace"], &file, &url, &data).succeeds();
    memdeck.start_again().await;

    assert_eq!(memdeck.api.items("/buckets").await.len(), 1);
    let mut embedded = memdeck.log_in("shop", &secret).unwrap();
    assert_eq!([embedded.get("flushed"), embedded.get("replaced")], [None, None]);
    embedded.set("since", "v");
    // This gateway ran throughout, with a snapshot that is newer than the backup's.
    let mut client = eventually("the standalone gateway follows", async || {
        let mut client = Client::log_in(port, "shop", &secret)?;
        (client.ask("mg since s") == "HD s1").then_some(client)
    })
    .await;
    assert_eq!([client.get("flushed"), client.get("replaced")], [None, None]);
}

#[tokio::test]
async fn a_wrong_key_a_damaged_file_and_a_name_in_use_are_refused() {
    let mut memdeck = Memdeck::start().await;
    let _guarded = add_guarded_node(&memdeck).await;
    memdeck.stop(Signal::SIGTERM);
    let (url, data) = (memdeck.postgres.url().to_owned(), memdeck.launch.data_dir());
    let other = tempdir().unwrap();
    let file = other.path().join("backup");
    fs::write(other.path().join("secret.key"), [7; 32]).unwrap();
    command(&["backup"], &file, &url, other.path()).fails_with("opens none of the stored");
    assert_eq!(fs::read_dir(other.path()).unwrap().count(), 1);

    command(&["backup"], &file, &url, &data).succeeds();
    command(&["backup"], &file, &url, &data).fails_with("exists already");
    command(&["restore"], &file, &url, other.path()).fails_with("holds another key");
    let whole = fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for damaged in [&whole[..whole.len() - 4], &flipped, b"", b"not a backup"] {
        fs::write(&file, damaged).unwrap();
        command(&["restore", "--replace"], &file, &url, &data).fails_with("not a whole backup");
    }
    memdeck.start_again().await;
    assert_eq!(memdeck.api.items(NODES).await.len(), 1);
}

#[tokio::test]
async fn a_failed_restore_changes_nothing_and_no_displaced_key_is_lost() {
    let mut memdeck = Memdeck::start().await;
    let _guarded = add_guarded_node(&memdeck).await;
    let (url, data) = (memdeck.postgres.url().to_owned(), memdeck.launch.data_dir());
    let other = tempdir().unwrap();
    let at = |name: &str| other.path().join(name);
    let restore = || command(&["restore", "--replace"], &at("backup"), &url, other.path());
    command(&["backup"], &at("backup"), &url, &data).succeeds();
    memdeck.api.create("/tenants", json!({"name": "later"})).await;
    fs::write(at("secret.key"), [7; 32]).unwrap();

    restore().fails_with("Stop every control server");
    assert!(!at("secret.key.new").exists() && !at("secret.key.replaced").exists());
    memdeck.stop(Signal::SIGTERM);
    // A folder in the draft's place stands for a disk that takes no more.
    fs::create_dir(at("secret.key.new")).unwrap();
    restore().fails_with("cannot write");
    assert_eq!(fs::read(at("secret.key")).unwrap(), [7; 32]);
    memdeck.start_again().await;
    memdeck.api.read("/tenants/later").await;
    memdeck.stop(Signal::SIGTERM);

    fs::remove_dir(at("secret.key.new")).unwrap();
    restore().succeeds();
    fs::write(at("secret.key"), [8; 32]).unwrap();
    restore().succeeds();
    assert_eq!(fs::read(at("secret.key.replaced")).unwrap(), [7; 32]);
    assert_eq!(fs::read(at("secret.key.replaced.2")).unwrap(), [8; 32]);
    assert_eq!(fs::read(at("secret.key")).unwrap(), fs::read(data.join("secret.key")).unwrap());
}
