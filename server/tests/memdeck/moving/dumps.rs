//! Nodes that list their keys in odd ways, or not at all.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use super::{
    fill, hits,
    relay::{Dump, Script, relay},
};
use crate::prelude::*;

/// Fills a cluster of one node, and starts to add a second.
async fn grow(first: String, second: &Memcached) -> (Memdeck, Bucket, Value) {
    let memdeck = Memdeck::start().await;
    memdeck.api.begin(NODES, json!({"address": first})).await;
    let bucket = memdeck.create_bucket("shop").await;
    fill(&bucket, 200, "v");
    let answer = memdeck.api.begin(NODES, json!({"address": second.address()})).await;
    (memdeck, bucket, answer)
}

async fn assert_fails(memdeck: &Memdeck, bucket: &Bucket, answer: &Value, words: &str) {
    let failed = memdeck.operation_where(answer, "it fails", |it| it["state"] == "failed").await;
    assert!(failed["problem"].text().contains(words), "{failed}");
    assert_eq!((memdeck.shares().await, hits(bucket, 200, "v")), (vec![100], 200));
}

#[tokio::test]
async fn a_list_that_is_busy_then_opens_with_ok_and_repeats_keys_moves_them_all() {
    let (first, second) = (Memcached::start().unwrap(), Memcached::start().unwrap());
    let script = Arc::new(Script::default());
    script.dumps.lock().unwrap().extend([Dump::Busy, Dump::Busy, Dump::OpensWithOkAndRepeats]);
    let (memdeck, bucket, answer) = grow(relay(first.port(), &script), &second).await;

    memdeck.await_operation(&answer).await;
    assert!(script.dumps.lock().unwrap().len() == 1 && !script.dump_was_pipelined.load(SeqCst));
    assert_eq!((memdeck.shares().await, hits(&bucket, 200, "v")), (vec![50, 50], 200));
}

#[tokio::test]
async fn a_list_that_never_ends_fails_the_operation_and_the_cluster_serves_on() {
    let (first, second) = (Memcached::start().unwrap(), Memcached::start().unwrap());
    let script = Arc::new(Script::default());
    script.dumps.lock().unwrap().push_back(Dump::Endless);
    let (memdeck, bucket, answer) = grow(relay(first.port(), &script), &second).await;
    assert_fails(&memdeck, &bucket, &answer, "does not end").await;
}

#[tokio::test]
async fn a_node_that_refuses_to_list_its_keys_can_still_be_changed_without_copying() {
    let (first, second) = (node_with(&["-X"]), Memcached::start().unwrap());
    let (memdeck, bucket, answer) = grow(first.address(), &second).await;
    assert_fails(&memdeck, &bucket, &answer, "refuses to list").await;

    let wanted = json!({"add": [{"address": second.address()}], "now": true});
    memdeck.operate(REBALANCES, wanted).await;
    assert!((60..140).contains(&hits(&bucket, 200, "v")));
}

#[tokio::test]
async fn a_crawler_that_is_off_is_named_by_the_preview_and_by_the_move() {
    let [first, second] = ["no_modern", "no_modern,lru_crawler"].map(|it| node_with(&["-o", it]));
    let (memdeck, bucket, answer) = grow(first.address(), &second).await;
    assert_fails(&memdeck, &bucket, &answer, "-o lru_crawler").await;

    let mut wanted = json!({"add": [{"address": second.address()}]});
    let warnings = memdeck.api.post(PREVIEWS, wanted.clone()).await.expect(200)["warnings"].clone();
    let [warning] = &warnings.list()[..] else { panic!("{warnings}") };
    let warning = warning.text();
    assert!(warning.contains("would fail") && warning.contains("-o lru_crawler"), "{warning}");
    assert!(!warning.contains("-X"), "{warning}");
    wanted["now"] = json!(true);
    let warnings = memdeck.api.post(PREVIEWS, wanted).await.expect(200)["warnings"].to_string();
    assert!(!warnings.contains("would fail"), "{warnings}");
}

#[tokio::test]
async fn keys_are_not_copied_to_a_node_without_cas() {
    let [first, second] = [(); 2].map(|()| node_with(&["-C"]));
    let (memdeck, bucket, answer) = grow(first.address(), &second).await;
    assert_fails(&memdeck, &bucket, &answer, "--disable-cas").await;
}

#[tokio::test]
async fn a_console_that_is_paused_in_a_dump_does_not_stop_the_node() {
    let (first, second) = (Memcached::start().unwrap(), Memcached::start().unwrap());
    // A list of 30 MB, which is more than all the sockets on its way can hold.
    let (mut direct, padding) = (Client::connect(first.port()), ":".repeat(230));
    let sets: String =
        (0..40_000).map(|n| format!("set {padding}{n} 0 0 0 noreply\r\n\r\n")).collect();
    assert_eq!(direct.ask(&format!("{sets}mn")), "MN");
    let (mut memdeck, script) = (Memdeck::start().await, Arc::new(Script::default()));
    script.dumps.lock().unwrap().push_back(Dump::Held);
    memdeck.api.begin(NODES, json!({"address": relay(first.port(), &script)})).await;
    let bucket = memdeck.create_bucket("shop").await;

    until("the sweeper asks for the list", async || script.holding.load(SeqCst)).await;
    memdeck.process.pause().unwrap();
    script.dumps.lock().unwrap().clear();
    until("the list is cut off", async || script.reply_was_cut.load(SeqCst)).await;
    // Between them, these keys need every one of the node's locks.
    (0..10_000).for_each(|n| assert_eq!(direct.ask(&format!("mg absent{n}")), "EN"));

    // A debug build takes many seconds over such a list, and every sweep would be one.
    assert_eq!(direct.ask("flush_all"), "OK");
    memdeck.process.signal(Signal::SIGCONT);
    fill(&bucket, 200, "v");
    memdeck.add_node(&second).await;
    assert_eq!((memdeck.shares().await, hits(&bucket, 200, "v")), (vec![50, 50], 200));
}
