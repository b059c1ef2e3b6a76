//! A cluster that follows a DNS name. nss_wrapper makes a file of the test's the list of hosts.

use std::{
    fs::{self, File},
    time::{Duration, UNIX_EPOCH},
};

use crate::prelude::*;

/// Waits until the cluster's nodes are those at 127.0.0.N, and no key is on its way.
async fn await_nodes(api: &Api, hosts: &[u8], port: u16) {
    let wanted: Vec<String> = hosts.iter().map(|host| format!("127.0.0.{host}:{port}")).collect();
    until(&format!("the nodes are {wanted:?}"), async || {
        let nodes = api.items(NODES).await;
        let mut found: Vec<&str> = nodes.iter().map(|n| n["address"].text()).collect();
        found.sort_unstable();
        let operations = api.items(OPERATIONS).await;
        found == wanted && operations.iter().all(|one| one["state"] == "done")
    })
    .await;
}

async fn await_problem(api: &Api, words: &str) {
    eventually(&format!("the cluster says {words:?}"), async || {
        api.get(CLUSTER).await.body["follow_problem"].as_str()?.contains(words).then_some(())
    })
    .await;
}

#[tokio::test]
async fn nodes_come_and_go_with_the_records_and_no_answer_removes_none() {
    let (folder, port) = (tempdir().unwrap(), free_port().unwrap());
    let _nodes = [2, 3, 4, 5].map(|host| node_with(&["-l", &format!("127.0.0.{host}:{port}")]));
    let (file, mut edition) = (folder.path().join("hosts"), 0);
    let mut point_to = |hosts: &[u8]| {
        let lines = hosts.iter().map(|host| format!("127.0.0.{host} nodes.invalid\n"));
        fs::write(&file, format!("127.0.0.1 localhost\n{}", lines.collect::<String>())).unwrap();
        // The file is read again when its time, in seconds, changes.
        edition += 1;
        File::open(&file).unwrap().set_modified(UNIX_EPOCH + Duration::from_secs(edition)).unwrap();
    };
    point_to(&[2, 3]);
    let postgres = PrivatePostgres::temporary().unwrap();
    let mut run = Run::serve(&folder.path().join("data"), |command| {
        command.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", &file);
        // A name that the file lacks goes on to the resolver, which is to ask nobody.
        command.env("RES_OPTIONS", "attempts:0").env("MEMDECK_DATABASE_URL", postgres.url())
    });
    let api = run.api().await;
    let maps = fs::read_to_string(format!("/proc/{}/maps", run.process.id())).unwrap();
    assert!(maps.contains("libnss_wrapper"), "libnss-wrapper is not installed");

    let by_hand = json!({"address": format!("127.0.0.5:{port}")});
    api.begin(NODES, by_hand).await;
    api.patch(CLUSTER, json!({"follows": "127.0.0.2"})).await.refused(422, "follows", "DNS name");
    let name = json!({"follows": format!("Nodes.invalid:{port}")});
    assert_eq!(api.change(CLUSTER, name).await["follows"], format!("nodes.invalid:{port}"));
    await_nodes(&api, &[2, 3, 5], port).await;

    let bucket_port = free_port().unwrap();
    let bucket = json!({"name": "shop", "quota_mb": 8, "port": bucket_port});
    api.create("/buckets", bucket).await;
    let mut client = Client::connect(bucket_port);
    client.set_many("k", 100, "v");
    point_to(&[3, 4]);
    await_nodes(&api, &[3, 4, 5], port).await;
    assert_eq!(client.count_hits("k", 100), 100, "the node was not drained");

    // Four answers in a row are more than it takes to remove a node. Nothing listens at 6 to 9.
    let operations = api.items(OPERATIONS).await.len();
    point_to(&[]);
    await_problem(&api, "gives no address").await;
    for host in 6..=9 {
        point_to(&[host]);
        await_problem(&api, &format!("127.0.0.{host}:{port} cannot be added")).await;
    }
    point_to(&[3, 4]);
    let check = async || api.items("/events?kind=cluster.follow-resumed").await.pop();
    eventually("it follows again", check).await;
    assert_eq!(api.items(OPERATIONS).await.len(), operations);

    let cluster = api.change(CLUSTER, json!({"follows": null})).await;
    assert_eq!((&cluster["follows"], &cluster["nodes"]), (&Value::Null, &json!(3)));
    assert_eq!(cluster["followed_addresses"], json!([]));
}
