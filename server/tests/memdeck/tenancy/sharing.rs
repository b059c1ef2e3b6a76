//! Loans of memory, and proposed quotas.

use memdeck_local::{ZipfClient, ZipfWorkload};
use memdeck_model::{MB, sharing::MemorySharing};

use super::quotas::{present, store};
use crate::prelude::*;

const SHARING: &str = "/clusters/default/memory-sharing";
/// About 45 MB, read evenly.
const TAIL: ZipfWorkload =
    ZipfWorkload { keys: 1500, skew: 0.0, scanned_keys: 0, value_bytes: Some(29_000..=31_000) };

fn evicted(nodes: &[Memcached]) -> u64 {
    total(nodes, "evictions") + total(nodes, "slab_reassign_evictions_nomem")
}

impl Memdeck {
    async fn sharing(&self) -> MemorySharing {
        serde_json::from_value(self.api.read(SHARING).await).unwrap()
    }

    async fn sharing_where(
        &self,
        what: &str,
        is: impl Fn(&MemorySharing) -> bool,
    ) -> MemorySharing {
        eventually(what, async || Some(self.sharing().await).filter(&is)).await
    }

    /// Reads until the first bucket holds `mb`, which is more than its quota.
    async fn borrow(&self, client: &mut ZipfClient, mb: u64) -> MemorySharing {
        eventually("the loan is in use", async || {
            client.visit(200).unwrap();
            let is_used = |it: &MemorySharing| it.borrowed_mb > 0 && it.items[0].bytes > mb * MB;
            Some(self.sharing().await)
                .filter(|it| is_used(it) && it.misses_saved_per_second > Some(0.0))
        })
        .await
    }
}

#[tokio::test]
async fn a_loan_raises_the_hit_ratio_survives_a_restart_and_gives_way_to_an_owner_that_wakes() {
    let (mut memdeck, nodes) = Memdeck::with_each(2, || node_of(32)).await;
    memdeck.api.create("/tenants", json!({"name": "acme", "quota_mb": 8})).await;
    let tail =
        memdeck.create_bucket_with(json!({"name": "tail", "tenant": "acme", "quota_mb": 8})).await;
    let owner = memdeck.create_sized("owner", 32).await;
    let shell = Shell::of(&memdeck);
    assert!(!shell.run("export").contains("share_memory"));
    shell.run("cluster set default --share-memory true");
    assert!(shell.run("export").contains("share_memory = true"));

    // Its quota holds under a fifth of its keys.
    let mut client = tail.zipf_client(&TAIL);
    let sharing = memdeck.borrow(&mut client, 38).await;
    assert!(client.visit(1000).unwrap() > 750);
    assert!(sharing.items[1].loan.lent_mb > 0, "{sharing:?}");
    assert!(sharing.items[0].hit_ratio_at_quota < sharing.items[0].hit_ratio, "{sharing:?}");
    assert!(shell.run("cluster memory default").contains("is lent to 1 bucket"));
    let acme = memdeck.api_as("tenant-viewer", Some("acme")).await;
    assert!(acme.read("/buckets/tail").await["loan"]["borrowed_mb"].as_u64() > Some(24));
    assert_eq!(acme.read("/tenants/acme").await["allocated_mb"], 8);

    // The next leader has no curve, and so knows nothing of what the loan saves.
    drop(client);
    memdeck.restart(Signal::SIGKILL).await;
    let sharing = memdeck.sharing_where("it has swept", |it| it.memory.is_some()).await;
    assert!(sharing.memory.unwrap().items > 34 * MB, "{sharing:?}");
    assert_eq!(sharing.misses_saved_per_second, None);
    assert!(present(&tail, "k", 1500) > 1100);

    // In another slab class, which needs the borrower's pages.
    assert_eq!(store(&owner, |n| format!("own{n}"), 3400, 9000), 0);
    memdeck.sharing_where("nothing is lent by it", |it| it.lent_mb == 0).await;
    assert_eq!((present(&owner, "own", 3400), evicted(&nodes)), (3400, 0));
    assert!((270..900).contains(&present(&tail, "k", 1500)));

    memdeck.api.change(CLUSTER, json!({"share_memory": false})).await;
    let is_back = |it: &MemorySharing| it.borrowed_mb == 0 && it.items[1].bytes <= 8 * MB;
    assert_eq!(memdeck.sharing_where("the loan is back", is_back).await.items[1].bucket, "tail");
    assert_eq!(present(&owner, "own", 3400), 3400);
}

#[tokio::test]
async fn loans_shrink_ahead_of_a_drain_and_its_preview_does_not_call_that_safe() {
    let (memdeck, nodes) = Memdeck::with_each(2, || node_of(32)).await;
    let (tail, quiet) =
        (memdeck.create_sized("tail", 8).await, memdeck.create_sized("quiet", 8).await);
    assert_eq!(store(&quiet, |n| format!("own{n}"), 600, 9000), 0);
    memdeck.api.change(CLUSTER, json!({"share_memory": true})).await;
    memdeck.borrow(&mut tail.zipf_client(&TAIL), 34).await;

    let change = json!({"remove": [2]});
    let preview = memdeck.api.post(PREVIEWS, change.clone()).await.expect(200);
    assert_ne!(preview["forecast"]["risk"], "safe");
    assert!(preview["forecast"].to_string().contains("Buckets have borrowed"), "{preview}");
    memdeck.operate(REBALANCES, change).await;
    assert_eq!((present(&quiet, "own", 600), evicted(&nodes)), (600, 0));
    assert!((270..800).contains(&present(&tail, "k", 1500)));
}

#[tokio::test]
async fn a_node_that_cannot_move_pages_is_named_as_the_reason_for_no_loans() {
    let (memdeck, _node) = Memdeck::with_node(|| node_with(&["-o", "no_slab_reassign"])).await;
    memdeck.create_sized("tail", 8).await;
    memdeck.api.change(CLUSTER, json!({"share_memory": true})).await;
    let sharing = memdeck.sharing_where("it says why", |it| it.problem.is_some()).await;
    assert!(sharing.summary.contains("refuses to move slab pages"), "{sharing:?}");
}

#[tokio::test]
async fn a_proposal_is_applied_whole_or_not_at_all_and_leaves_an_idle_bucket_alone() {
    let (memdeck, _node) = Memdeck::with_node(|| node_of(64)).await;
    memdeck.api.create("/tenants", json!({"name": "acme", "quota_mb": 16})).await;
    let tail =
        memdeck.create_bucket_with(json!({"name": "tail", "tenant": "acme", "quota_mb": 8})).await;
    let hot = memdeck.create_sized("hot", 16).await;
    memdeck.create_sized("idle", 16).await;
    let shell = Shell::of(&memdeck);
    shell.fails(1, "cluster memory default --apply", "fewer than two buckets");

    let mut clients =
        [tail.zipf_client(&TAIL), hot.zipf_client(&ZipfWorkload { keys: 10, ..TAIL })];
    let proposal = eventually("quotas are proposed", async || {
        clients.iter_mut().for_each(|client| _ = client.visit(200).unwrap());
        let proposal = memdeck.sharing().await.proposal;
        proposal.filter(|it| it.items.iter().any(|it| it.bucket == "tail" && it.to_mb >= 16))
    })
    .await;
    let changes = proposal.changes().items.into_iter().map(|it| (it.bucket, it.from_mb, it.to_mb));
    assert_eq!(changes.collect::<Vec<_>>(), [("hot".into(), 16, 8), ("tail".into(), 8, 16)]);
    assert!(proposal.items[1].predicted_hit_ratio > proposal.items[1].hit_ratio + 0.05);

    let quotas =
        async || memdeck.sharing().await.items.iter().map(|it| it.quota_mb).collect::<Vec<_>>();
    let hot = json!({"bucket": "hot", "from_mb": 16, "to_mb": 4});
    for (bucket, from_mb, to_mb, status, field, words) in [
        ("tail", 9, 16, 409, "from_mb", "is 8 MB, not 9 MB"),
        ("tail", 8, 17, 409, "quota_mb", "The tenant acme"),
        ("tail", 8, 0, 422, "to_mb", "1"),
        ("hot", 16, 4, 422, "items", "once"),
    ] {
        let items = json!([hot, {"bucket": bucket, "from_mb": from_mb, "to_mb": to_mb}]);
        let reply = memdeck.api.post(&format!("{CLUSTER}/quotas"), json!({"items": items})).await;
        reply.refused(status, field, words);
        assert_eq!(quotas().await, [16, 16, 8]);
    }
    let applied = shell.run("cluster memory default --apply");
    assert!(applied.contains("Changed the quotas of 2 buckets."));
    assert_eq!(quotas().await, [8, 16, 16]);
}
