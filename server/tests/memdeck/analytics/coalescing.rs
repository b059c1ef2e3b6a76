//! A bucket's coalescing of gets: from the setting to the node, and back into the history.

use crate::metrics::scrape;
use crate::prelude::*;

#[tokio::test]
async fn coalescing_is_set_exported_and_applied_and_the_gets_that_it_saves_are_counted() {
    let (memdeck, nodes, mut client) = Memdeck::with_client(1).await;
    let (shell, mut node) = (Shell::of(&memdeck), Client::connect(nodes[0].port()));
    let mut trips_of_five_gets = || {
        let before = node.stat("cmd_get");
        assert_eq!(client.ask("get k k k k k"), "END");
        node.stat("cmd_get") - before
    };
    assert_eq!(trips_of_five_gets(), 5);
    shell.write("off.toml", shell.run("export"));
    assert!(!shell.run("export").contains("coalesce_gets"), "an older `apply` would refuse it");

    shell.run("bucket set shop --coalesce-gets true");
    assert_eq!(trips_of_five_gets(), 1);
    let logged = memdeck.await_event("bucket.changed").await;
    assert!(logged["message"].text().contains("coalescing"), "{logged}");
    assert!(shell.run("export").contains("coalesce_gets = true"));
    shell.write("on.toml", shell.run("export"));
    shell.run("bucket set shop --quota-mb 9");
    assert_eq!(shell.json("bucket show shop")["coalesce_gets"], true);

    assert!(shell.run("apply off.toml").contains("coalesce_gets: true → false"));
    assert_eq!(trips_of_five_gets(), 5);
    let points = memdeck.await_samples("/buckets/shop").await;
    assert_eq!(["gets", "coalesced_gets"].map(|figure| sum(&points, figure)), [15, 4]);
    let (_, metrics) = scrape(&memdeck, ADMIN_TOKEN).await;
    let is_counted = |line: &str| {
        line.starts_with("memdeck_bucket_coalesced_gets_total") && line.ends_with("\"shop\"} 4")
    };
    assert!(metrics.lines().any(is_counted), "{metrics}");

    memdeck.api.delete("/buckets/shop").await;
    assert_eq!(memdeck.api.items("/buckets").await, [] as [Value; 0]);
    shell.run("apply on.toml");
    assert_eq!(memdeck.api.read("/buckets/shop").await["coalesce_gets"], true);
}
