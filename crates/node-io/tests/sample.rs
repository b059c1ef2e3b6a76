//! Sampling a real server's keys, in each way of listing them.

use std::{env::temp_dir, time::Duration};

use memdeck_local::Memcached;
use memdeck_model::{
    address::NodeAddress,
    adoption::{KeyListing, OldServer},
};
use memdeck_node_io::{admin::AdminConnection, catalog::CatalogNode, dump::sample::OldKeySample};
use tokio::time::Instant;

const WAIT: Duration = Duration::from_secs(30);

/// Of a server with `items` keys of one size, every other one under `app:`.
async fn sample(options: &str, listing: KeyListing, items: usize) -> OldKeySample {
    let memcached = Memcached::builder().args(["-o", options]).start().expect("memcached");
    let address: NodeAddress = memcached.address().parse().expect("an address");
    let server = OldServer { address, label: String::new(), weight: 1, version: None, listing };
    let node = CatalogNode::old_server(&server, server.address.clone().into());
    let set = |n: usize| format!("set {}:{n:05} 0 0 1 noreply\r\nv\r\n", ["app", "web"][n % 2]);
    let sets: String = (0..items).map(set).collect();
    let mut admin = AdminConnection::connect(&node.endpoint, WAIT).await.expect("a connection");
    admin.ask(&format!("{sets}version\r\n")).await.expect("a reply");
    OldKeySample::take(&node, "app:", 100, &temp_dir(), Instant::now() + WAIT).await
}

#[tokio::test]
async fn a_small_server_is_counted_exactly_by_dump_or_by_class() {
    for (options, listing, is_refused) in [
        ("no_lru_maintainer", KeyListing::Complete, false),
        ("no_lru_maintainer", KeyListing::Partial, false),
        ("no_lru_maintainer,no_lru_crawler", KeyListing::Unavailable, false),
        ("no_lru_maintainer,no_lru_crawler", KeyListing::Complete, true),
    ] {
        let sample = sample(options, listing, 1000).await;
        assert_eq!((sample.is_complete, sample.is_refused), (true, is_refused), "{listing}");
        assert_eq!(sample.totals(None), Some((500, 500 * 69)), "{listing}");
        assert_eq!(sample.keys.iter().filter(|key| key.starts_with(b"app:")).count(), 100);
    }
}

#[tokio::test]
async fn a_part_of_the_keys_gives_an_estimate_and_none_gives_no_figure() {
    let part = sample("no_lru_maintainer,no_lru_crawler", KeyListing::Unavailable, 8000).await;
    assert_eq!((part.is_complete, part.totals(Some(8000))), (false, Some((4000, 4000 * 69))));
    let memcached = Memcached::builder().args(["-X"]).start().unwrap();
    let (address, listing) = (memcached.address().parse().unwrap(), KeyListing::Complete);
    let server = OldServer { address, label: String::new(), weight: 1, version: None, listing };
    let node = CatalogNode::old_server(&server, server.address.clone().into());
    let mut admin = AdminConnection::connect(&node.endpoint, WAIT).await.unwrap();
    admin.ask("set a 0 0 1\r\nv\r\n").await.unwrap();
    let none = OldKeySample::take(&node, "", 100, &temp_dir(), Instant::now() + WAIT).await;
    assert_eq!((none.is_refused, none.totals(Some(1))), (true, None));
}
