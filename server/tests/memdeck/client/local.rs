//! The local cache, against the feed.

use memdeck_client::{Cache, Event, MAX_STALENESS};

use super::{Fault, Fixture, HOUR, Wire, await_local, events_before, key, read};
use crate::prelude::*;

/// Waits until `cache` gives `value` for the key `k` without a round trip.
async fn await_kept(cache: &Cache, value: u32) {
    until(&format!("{value} is kept"), async || {
        let before = cache.stats().round_trips;
        cache.get("k").await == Ok(Some(value)) && cache.stats().round_trips == before
    })
    .await;
}

#[tokio::test]
async fn it_follows_every_kind_of_change_and_this_process_reads_its_own_at_once() {
    let fixture = Fixture::start().await;
    let near = fixture.local_cache(fixture.ports[0]).await.region("r").tag("t");
    let far = fixture.cache(1).await.region("r").tag("t");
    for (value, how) in (1..).zip(["delete", "plain delete", "tag", "region", "flush"]) {
        for value in [value + 10, value] {
            far.put("k", &value, HOUR).await.unwrap();
            await_kept(&near, value).await;
        }
        match how {
            "delete" => far.delete("k").await.unwrap(),
            "plain delete" => assert_eq!(fixture.plain(1).ask("delete {r}:k"), "DELETED"),
            "tag" => far.invalidate_tag("t").await.unwrap(),
            "region" => far.clear_region("r").await.unwrap(),
            _ => assert_eq!(fixture.plain(1).ask("flush_all"), "OK"),
        }
        until(how, async || near.get::<u32>("k").await.unwrap().is_none()).await;
    }
    for value in 0..5 {
        near.put("k", &value, HOUR).await.unwrap();
        assert_eq!(near.get("k").await, Ok(Some(value)));
        await_kept(&near, value).await;
        near.invalidate_tag("t").await.unwrap();
        assert_eq!(near.get::<u32>("k").await, Ok(None));
        assert_eq!(read(&near, "n", value).await, value);
    }
    // No event tells of an expiry.
    far.put("k", &7, 2 * MAX_STALENESS).await.unwrap();
    until("it expires", async || near.get::<u32>("k").await.unwrap().is_none()).await;
}

#[tokio::test]
async fn it_keeps_no_read_that_a_change_overtook_and_nothing_while_the_feed_is_in_doubt() {
    let mut fixture = Fixture::start().await;
    let wire = Wire::to(fixture.ports[1]).await;
    let (near, far) = (fixture.local_cache(wire.port).await, fixture.cache(1).await);
    let mut events = near.subscribe().await.unwrap();
    let changed = Event::Changed(key(None, "k"));
    far.put("k", &1, HOUR).await.unwrap();
    events_before(&mut events, changed.clone()).await;
    wire.set(Fault::RepliesHeld);
    let (overtaken, ()) = tokio::join!(near.get("k"), async {
        wire.await_held().await;
        far.put("k", &2, HOUR).await.unwrap();
        events_before(&mut events, changed).await;
        wire.set(Fault::None);
    });
    assert_eq!([overtaken, near.get("k").await], [Ok(Some(1)), Ok(Some(2))]);

    for (value, fault) in [(3, Fault::FeedCut), (4, Fault::FeedSilent)] {
        await_kept(&near, value - 1).await;
        wire.set(fault);
        far.put("k", &value, HOUR).await.unwrap();
        // The bound holds even if the process had no time to notice.
        std::thread::sleep(MAX_STALENESS);
        assert_eq!(near.get("k").await, Ok(Some(value)), "{fault:?}");
        assert!(!near.stats().local_in_use);
        wire.set(Fault::None);
    }

    // What changes while the console is down is never told, so nothing from before may stay.
    await_kept(&near, 4).await;
    fixture.memdeck.stop(Signal::SIGKILL);
    far.put("k", &5, HOUR).await.unwrap();
    await_local(&near, false).await;
    fixture.memdeck.start_again().await;
    await_local(&near, true).await;
    assert_eq!(near.get("k").await, Ok(Some(5)));

    fixture.standalone.stop(Signal::SIGTERM);
    fixture.local_cache(fixture.ports[0]).await;
}

#[tokio::test]
async fn a_forgotten_value_is_loaded_in_two_round_trips_and_kept_until_another_forgets_it() {
    let fixture = Fixture::start().await;
    let near = fixture.local_cache(fixture.ports[0]).await.tag("t");
    let (far, mut value) = (fixture.cache(1).await.tag("t"), 0);
    let mut events = near.subscribe().await.unwrap();
    // The feed brings all of one gateway's changes in order.
    let mut await_echoes = async || {
        near.delete("last").await.unwrap();
        events_before(&mut events, Event::Removed(key(None, "last"))).await;
    };
    // On a busy machine a load can be too slow for either.
    eventually("it costs two round trips", async || {
        value += 1;
        near.forget("n", 1).await.unwrap();
        await_echoes().await;
        let before = near.stats().round_trips;
        assert_eq!(read(&near, "n", value).await, value);
        await_echoes().await;
        assert_eq!([read(&near, "n", 0).await, read(&far, "n", 0).await], [value; 2]);
        // The third is the delete in `await_echoes`.
        (near.stats().round_trips == before + 3).then_some(())
    })
    .await;
    far.forget("n", 1).await.unwrap();
    assert_eq!(read(&far, "n", 0).await, 0);
    until("it follows", async || read(&near, "n", value).await == 0).await;

    fixture.edit(json!({"limits": {"max_ttl_seconds": 3}})).await;
    let untagged = fixture.local_cache(fixture.ports[0]).await;
    assert_eq!(read(&untagged, "short", 1).await, 1);
    until("the bucket's limit ends it", async || read(&untagged, "short", 2).await == 2).await;
}

#[tokio::test]
async fn a_load_serves_everyone_though_its_process_has_yet_to_hear_of_an_invalidated_tag() {
    let fixture = Fixture::start().await;
    let wire = Wire::to(fixture.ports[1]).await;
    let (near, far) =
        (fixture.local_cache(wire.port).await.tag("t"), fixture.cache(1).await.tag("t"));
    until("it is kept", async || read(&near, "n", 1).await == 1 && near.stats().local_hits > 0)
        .await;
    wire.set(Fault::FeedSilent);
    far.invalidate_tag("t").await.unwrap();
    near.forget("n", 1).await.unwrap();
    assert_eq!([read(&near, "n", 2).await, read(&far, "n", 3).await], [2, 2]);
}
