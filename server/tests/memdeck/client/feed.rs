//! Notifications, on the wire and as events.

use memdeck_client::{Cache, Error, Event};

use super::{Fault, Fixture, HOUR, Wire, events_before, key};
use crate::prelude::*;

#[tokio::test]
async fn any_client_can_follow_its_own_buckets_changes_while_they_are_switched_on() {
    let fixture = Fixture::with_copies(2).await;
    let blog = json!({"name": "blog", "quota_mb": 1, "notifications": true});
    let secret = fixture.memdeck.api.create_login(blog).await;
    let mut blog = Client::log_in(fixture.ports[0], "blog", &secret).unwrap();
    let (mut writer, mut reader, mut cursor) = (fixture.plain(0), fixture.plain(1), String::new());
    assert_eq!(reader.changes(&mut cursor).0, ["GAP"]);
    until("it is sound", async || reader.changes(&mut cursor).1).await;

    blog.set("another-bucket", "1");
    for (command, reply) in [
        ("set a 0 0 1\r\n1", "STORED"),
        ("add a 0 0 1\r\n2", "NOT_STORED"),
        ("incr a 1", "2"),
        ("mg a", "HD"),
        ("touch a 60", "TOUCHED"),
        ("touch b 60", "NOT_FOUND"),
        ("ms YSAlCg== 1 b\r\n1", "HD"),
        ("delete a", "DELETED"),
        ("delete b", "NOT_FOUND"),
        ("set last 0 0 1 noreply\r\n1\r\nmn", "MN"),
    ] {
        assert_eq!(writer.ask(command), reply);
    }
    let mut lines = Vec::new();
    eventually("all have arrived", async || {
        lines.extend(reader.changes(&mut cursor).0.into_iter().filter(|line| line != "GAP"));
        lines.last().filter(|last| *last == "SET last").map(drop)
    })
    .await;
    let first = ["SET a", "SET a", "TOUCH a", "SET a%20%25%0A", "DELETE a", "DELETE b"];
    assert_eq!(lines, [&first[..], &["SET last"]].concat());
    for bad in ["nonsense", "1-99999999999999999999999", &format!("{cursor}999")] {
        assert_eq!(reader.changes(&mut bad.to_owned()).0, ["GAP"]);
    }

    let mut subscription = fixture.cache(0).await.subscribe().await.unwrap();
    fixture.edit(json!({"notifications": false})).await;
    events_before(&mut subscription, Event::Missed).await;
    assert_eq!(reader.ask("changes"), "CLIENT_ERROR the bucket's notifications are off");
    assert!(matches!(fixture.cache(0).await.subscribe().await, Err(Error::Refused(_))));
    fixture.edit(json!({"notifications": true})).await;
    events_before(&mut subscription, Event::Resumed).await;
}

#[tokio::test]
async fn a_subscriber_hears_of_its_key_its_region_or_the_bucket_from_any_gateway() {
    let fixture = Fixture::start().await;
    let (cache, writer, mut plain) =
        (fixture.cache(0).await, fixture.cache(1).await, fixture.plain(1));
    let mut bucket = cache.subscribe().await.unwrap();
    let mut region = cache.region("a b").subscribe().await.unwrap();
    let mut one_key = cache.tag("t").subscribe_to("k").await.unwrap();

    plain.set("k", "1");
    writer.region("a b").put("k", &1, HOUR).await.unwrap();
    writer.delete("other").await.unwrap();
    writer.clear_region("a b").await.unwrap();
    writer.invalidate_tag("t").await.unwrap();
    let all = [
        Event::Changed(key(None, "k")),
        Event::Changed(key(Some("a b"), "k")),
        Event::Removed(key(None, "other")),
        Event::RegionCleared("a b".to_owned()),
        Event::TagInvalidated("t".to_owned()),
    ];
    assert_eq!(events_before(&mut bucket, all[4].clone()).await, all[..4]);
    fixture.memdeck.api.post("/buckets/shop/flush", json!({})).await.expect(200);
    assert_eq!(events_before(&mut bucket, Event::Flushed).await, []);
    assert_eq!(events_before(&mut region, Event::Flushed).await, [1, 3].map(|n| all[n].clone()));
    assert_eq!(events_before(&mut one_key, Event::Flushed).await, [0, 4].map(|n| all[n].clone()));

    for flush in ["flush_all", "flush_all 1"] {
        // Each gateway tells of a flush, and these come after what they said of the last.
        for gateway in [0, 1] {
            fixture.plain(gateway).set("mark", "1");
            events_before(&mut bucket, Event::Changed(key(None, "mark"))).await;
        }
        assert_eq!(plain.ask(flush), "OK");
        events_before(&mut bucket, Event::Flushed).await;
        until("it is in force", async || plain.get("mark").is_none()).await;
    }

    // One that does not keep up is told so too.
    let mut idle = cache.subscribe().await.unwrap();
    for _ in 0..9 {
        let burst = format!("{}delete last", "delete k noreply\r\n".repeat(1000));
        assert_eq!(plain.ask(&burst), "NOT_FOUND");
        events_before(&mut bucket, Event::Removed(key(None, "last"))).await;
    }
    assert_eq!(idle.next().await, Event::Missed);
}

#[tokio::test]
async fn a_subscriber_is_told_wherever_the_feed_is_cut_and_when_it_is_whole_again() {
    let mut fixture = Fixture::start().await;
    let wire = Wire::to(fixture.ports[0]).await;
    let cache = Cache::connect(&fixture.url(&[wire.port], "")).await.unwrap();
    let mut subscription = cache.subscribe().await.unwrap();
    for fault in [Fault::FeedCut, Fault::FeedSilent] {
        wire.set(fault);
        events_before(&mut subscription, Event::Missed).await;
        wire.set(Fault::None);
        events_before(&mut subscription, Event::Resumed).await;
    }

    // Another gateway may be serving, unheard, until it is back or an operator says that it is gone.
    fixture.standalone.stop(Signal::SIGKILL);
    events_before(&mut subscription, Event::Missed).await;
    // In doubt a change can be lost, as the client connects anew.
    eventually("the other gateway's changes still come", async || {
        fixture.plain(0).set("still", "heard");
        let heard = events_before(&mut subscription, Event::Changed(key(None, "still")));
        tokio::time::timeout(std::time::Duration::from_secs(1), heard).await.ok()
    })
    .await;
    fixture.start_standalone_again().await;
    events_before(&mut subscription, Event::Resumed).await;
    fixture.standalone.stop(Signal::SIGKILL);
    events_before(&mut subscription, Event::Missed).await;
    let gateways = fixture.memdeck.api.items("/gateways").await;
    let id = gateways.iter().find(|one| one["embedded"] == false).unwrap()["id"].text();
    let check = async || fixture.memdeck.api.delete(&format!("/gateways/{id}")).await.status == 204;
    until("it is forgotten", check).await;
    events_before(&mut subscription, Event::Resumed).await;
}
