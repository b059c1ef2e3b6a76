//! What `stats` says of a bucket's contents.

use std::sync::Arc;

use memdeck_model::{
    MB,
    link::{BucketStats, UsageReport},
    names::{BucketId, ClusterId},
};

use crate::rig::{BLOG, Rig, SHOP};

const FIGURES: [&str; 4] = ["curr_items", "bytes", "evictions", "limit_maxbytes"];

fn tell(rig: &Rig, stats: BucketStats) {
    let usage =
        UsageReport { cluster: ClusterId(1), version: 0, buckets: vec![(BucketId(1), stats)] };
    rig.console.set(|state| state.usage = Some(Arc::new(usage)));
    rig.console.count(|_| {});
}

#[test]
fn a_buckets_figures_are_its_own_and_are_left_out_until_they_are_known() {
    let rig = Rig::start(1);
    let (mut shop, mut blog) = (rig.client(SHOP), rig.client(BLOG));
    let stats = shop.stats("stats");
    assert_eq!(FIGURES.map(|name| stats.contains_key(name)), [false, false, false, true]);

    tell(&rig, BucketStats { items: 3, bytes: 400, evictions: 5 });
    assert_eq!(FIGURES.map(|name| shop.stat(name)), [3, 400, 5, 10 * MB]);
    assert_eq!(FIGURES.map(|name| blog.stat(name)), [0, 0, 0, 10 * MB]);
    assert_eq!(shop.stat_of("stats items", "items:1:number"), 3);

    shop.ask("stats reset\r\n", "RESET\r\n");
    tell(&rig, BucketStats { items: 4, bytes: 500, evictions: 7 });
    rig.console.change(|snapshot| snapshot.buckets[SHOP].quota_mb = 20);
    assert_eq!(FIGURES.map(|name| shop.stat(name)), [4, 500, 2, 20 * MB]);
}

/// memcached_exporter sends these four. It reports a server as down if one is refused, or if a
/// figure that it computes with is missing, or if one is no number.
#[test]
fn they_have_all_that_memcached_exporter_needs() {
    let rig = Rig::start(1);
    tell(&rig, BucketStats { items: 3, bytes: 400, evictions: 5 });
    let mut client = rig.client(SHOP);
    for (command, needed) in [
        ("stats", &["version", "cmd_set", "cas_misses", "cas_hits", "cas_badval"][..]),
        ("stats slabs", &["1:cmd_set", "1:cas_hits", "1:cas_badval"]),
        ("stats items", &["items:1:number"]),
        ("stats settings", &["maxconns"]),
    ] {
        let stats = client.stats(command);
        assert!(needed.iter().all(|name| stats.contains_key(*name)), "{command}: {stats:?}");
        for (name, value) in stats.iter().filter(|(name, _)| *name != "version") {
            assert!(value.parse::<u64>().is_ok(), "{name} is {value}");
        }
    }
}

#[test]
fn a_cachedump_that_cannot_be_had_is_an_error_and_a_wrong_one_gets_memcacheds() {
    const FAILED: &str = "ERROR the console could not list the bucket's keys\r\n";
    let rig = Rig::start(1);
    let (mut client, mut direct) = (rig.client(SHOP), rig.direct(0));
    for arguments in ["", "1", "x 1", "1 x", "64 0", "0 0", "63 5"] {
        let command = format!("stats cachedump {arguments}");
        assert_eq!(client.say(&command), direct.say(&command), "{command}");
    }
    rig.console.set(|state| state.call_to_panic = Some("dump"));
    client.ask("stats cachedump 1 0\r\n", FAILED);
    client.ask("stats cachedump 1 0\r\nmn\r\n", &format!("{FAILED}MN\r\n"));
}
