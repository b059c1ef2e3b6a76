//! Regions and tags.

use super::{Fixture, HOUR, read};
use crate::harness::{Client, stat_of};

#[tokio::test]
async fn a_region_or_a_tag_is_cleared_as_one_and_a_hit_is_one_round_trip() {
    let fixture = Fixture::start().await;
    let (one, other) = (fixture.cache(0).await, fixture.cache(1).await);
    let keys: Vec<_> = (0..40).map(|n| format!("k{n}")).collect();
    for key in &keys {
        one.region("acme").put(key, &1, HOUR).await.unwrap();
    }
    let items = fixture.nodes.iter().map(|node| stat_of(node, "curr_items"));
    assert_eq!(items.max(), Some(41), "the keys and their marker share a node");

    let handles = [
        other.region("acme").tag("books").tag("prices"),
        other.region("acme").tag("books"),
        other.region("bolt").tag("prices"),
        other.clone(),
    ];
    let read_all = async |loaded: u32| {
        let mut values = Vec::new();
        for (handle, name) in handles.iter().zip(["a", "b", "a", "a"]) {
            values.push(read(handle, name, loaded).await);
        }
        values
    };
    assert_eq!(read_all(1).await, [1, 1, 1, 1]);
    let before = other.stats().round_trips;
    assert_eq!(read_all(0).await, [1, 1, 1, 1]);
    assert_eq!(other.stats().round_trips - before, 4);

    one.invalidate_tag("prices").await.unwrap();
    assert_eq!(read_all(2).await, [2, 1, 2, 1]);
    one.clear_region("acme").await.unwrap();
    assert_eq!(read_all(3).await, [3, 3, 2, 1]);
    assert_eq!(one.region("acme").get_many::<u32>(&keys).await.unwrap(), [None; 40]);

    // A reader need not know a value's tags.
    one.tag("offers").put("offer", &1, HOUR).await.unwrap();
    assert_eq!(other.get("offer").await, Ok(Some(1)));
    assert_eq!(other.tag("another").get::<u32>("offer").await, Ok(None));
    one.invalidate_tag("offers").await.unwrap();
    assert_eq!(other.get::<u32>("offer").await, Ok(None));
}

/// Removes a marker behind the gateways' backs, as its node does when it needs the room.
fn evict(fixture: &Fixture, marker: &str) {
    let mut evicted = 0;
    for node in &fixture.nodes {
        let mut node = Client::connect(node.port());
        let mut keys = node.stored_keys();
        keys.retain(|key| key.ends_with(marker));
        evicted +=
            keys.iter().filter(|key| node.ask(&format!("delete {key}")) == "DELETED").count();
    }
    assert_eq!(evicted, 1, "{marker}");
}

#[tokio::test]
async fn an_evicted_marker_never_brings_old_data_back() {
    let fixture = Fixture::start().await;
    let cache = fixture.cache(0).await;
    for (group, marker) in [(cache.tag("t"), "%tag:t"), (cache.region("r"), "{r}%region")] {
        group.put("first", &1, HOUR).await.unwrap();
        cache.invalidate_tag("t").await.unwrap();
        cache.clear_region("r").await.unwrap();
        group.put("second", &2, HOUR).await.unwrap();
        let values = async || group.get_many::<u32>(&["first", "second", "third"]).await.unwrap();
        assert_eq!(values().await, [None, Some(2), None]);
        evict(&fixture, marker);
        assert_eq!(values().await, [None, None, None]);
        group.put("third", &3, HOUR).await.unwrap();
        assert_eq!(values().await, [None, None, Some(3)]);
    }
}
