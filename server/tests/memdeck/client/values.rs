//! Typed values, and the figures of cached names.

use std::time::Duration;

use memdeck_client::{Cache, Error};
use serde::{Deserialize, Serialize};

use super::{Fixture, HOUR, read};
use crate::prelude::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Book {
    title: String,
    stars: Option<f32>,
}

#[tokio::test]
async fn values_keep_their_type_under_any_key_and_large_ones_are_compressed() {
    let fixture = Fixture::start().await;
    let (one, other, mut plain) =
        (fixture.cache(0).await, fixture.cache(1).await, fixture.plain(0));
    let book = |title: &str| Book { title: title.to_owned(), stars: Some(4.5) };
    let long = "k".repeat(300);
    let keys = ["book", "", "two words\r\nflush_all", "{a}:b", "%tag:x", "é", &long, &long[1..]];
    for key in keys {
        one.put(key, &book(key), HOUR).await.unwrap();
    }
    let before = other.stats().round_trips;
    let found = other.get_many::<Book>(&[&keys[..], &["absent"]].concat()).await.unwrap();
    let stored = keys.map(|key| Some(book(key)));
    assert_eq!(found, [&stored[..], &[None]].concat());
    assert_eq!(other.stats().round_trips - before, 1);
    let many: Vec<_> =
        (0..2500).map(|n| if n == 2400 { "book".into() } else { n.to_string() }).collect();
    let found = other.get_many::<Book>(&many).await.unwrap();
    assert_eq!(found.iter().position(Option::is_some), Some(2400));

    assert!(matches!(other.get::<u32>("book").await, Err(Error::Decode(_))));
    plain.set("foreign", "text");
    assert!(matches!(other.get::<String>("foreign").await, Err(Error::Decode(_))));
    other.delete("book").await.unwrap();
    assert_eq!(one.get::<Book>("book").await, Ok(None));

    let mut size = |key: &str| plain.ask(&format!("mg {key} s"))[4..].parse::<usize>().unwrap();
    let (small, large) = ("ab".repeat(1000), "ab".repeat(1_000_000));
    one.put("small", &small, HOUR).await.unwrap();
    one.put("large", &large, HOUR).await.unwrap();
    assert!(size("small") > 2000 && size("large") < 20_000);
    assert!(other.get("large").await == Ok(Some(large.clone())));
    let url = fixture.url(&fixture.ports, "compress_above=9000000");
    let refused = Cache::connect(&url).await.unwrap().put("large", &large, HOUR).await;
    assert_eq!(refused, Err(Error::Refused("object too large for cache".to_owned())));

    one.put("brief", &1, Duration::from_secs(1)).await.unwrap();
    until("it expires", async || one.get::<u32>("brief").await.unwrap().is_none()).await;
}

#[tokio::test]
async fn the_console_has_the_hits_misses_and_load_time_of_each_name() {
    let fixture = Fixture::start().await;
    let (far, near) = (fixture.cache(0).await, fixture.local_cache(fixture.ports[1]).await);
    let slow = || async {
        tokio::time::sleep(Duration::from_millis(20)).await;
        Ok::<_, ()>(1_u32)
    };
    far.cached("reviews", 1, HOUR, slow).await.unwrap();
    until("there are local hits", async || {
        assert_eq!(read(&near, "reviews", 0).await, 1);
        near.stats().local_hits == 3
    })
    .await;
    read(&far, "search", 2).await;
    let hits = near.stats().hits;
    far.close().await;
    near.close().await;

    let wanted = json!([["reviews", 3, hits, 1], ["search", 0, 0, 1]]);
    let names = eventually("the figures arrive", async || {
        let names = fixture.memdeck.api.items("/buckets/shop/cached-names").await;
        let rows = names.iter().map(|it| ["name", "local_hits", "hits", "misses"].map(|f| &it[f]));
        (json!(rows.collect::<Vec<_>>()) == wanted).then_some(names)
    })
    .await;
    assert!(names[0]["mean_load_ms"].as_f64().unwrap() >= 20.0);

    let mut plain = fixture.plain(0);
    for bad in
        ["cached a 1 2 3 x", "cached a -1 2 3 4", &format!("cached {} 1 1 1 1", "n".repeat(101))]
    {
        assert_eq!(plain.ask(bad), "CLIENT_ERROR bad command line format");
    }
    for _ in 0..2 {
        assert_eq!(plain.ask(&format!("cached huge {0} {0} {0} {0}", u64::MAX)), "OK");
    }
    let passes = |names: &[Value]| names.len() == 3 && names[0]["name"] == "huge";
    let path = "/buckets/shop/cached-names?range=7d";
    fixture.memdeck.api.items_until(path, "the largest counts are stored too", passes).await;
}
