//! Routing clients: the same API with no gateway, and no stale read whatever becomes of them.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use memdeck_client::{Cache, Error, Event};
use memdeck_model::routing_clients::CLIENT_LEASE;
use tokio::{task::JoinSet, time::sleep};

use super::{
    Fixture, HOUR, await_local, events_before,
    fixture::{routing_token, routing_url},
    key, read,
};
use crate::prelude::*;

const KEYS: u64 = 40;

async fn listed(api: &Api) -> Vec<Value> {
    api.items("/gateways").await.into_iter().filter(|it| it["bucket"] == "shop").collect()
}

/// A busy machine can cost a client its lease at any time, so calls are tried until they succeed.
async fn put(cache: &Cache, key: &str, value: u64) {
    until("it is stored", async || cache.put(key, &value, HOUR).await.is_ok()).await;
}

async fn get(cache: &Cache, key: &str) -> Option<u64> {
    eventually("it is read", async || cache.get(key).await.ok()).await
}

async fn use_every_call(routed: &Cache, other: &Cache) -> Result<(), Error> {
    let large: Vec<u32> = (0..60_000).map(|_| rand::random()).collect();
    routed.put("large", &large, HOUR).await?;
    assert_eq!(routed.get("large").await?, Some(large));
    let names: Vec<String> = (0..300).map(|n| format!("many{n}")).collect();
    for (n, name) in names.iter().enumerate() {
        other.put(name, &n, HOUR).await?;
    }
    assert_eq!(routed.get_many::<usize>(&names).await?, (0..300).map(Some).collect::<Vec<_>>());
    routed.delete("many0").await?;
    assert_eq!(other.get::<usize>("many0").await?, None);

    routed.tag("prices").put("offer", &1, HOUR).await?;
    assert_eq!(other.tag("prices").get("offer").await?, Some(1));
    other.invalidate_tag("prices").await?;
    assert_eq!(routed.tag("prices").get::<u32>("offer").await?, None);

    let (_, version) = routed.get_versioned::<usize>("many1").await?;
    other.put("many1", &7, HOUR).await?;
    match routed.put_if("many1", &8, HOUR, version).await {
        Err(Error::Conflict) => {}
        outcome => panic!("a changed key was overwritten: {:?}", outcome?),
    }
    let name = format!("locked{}", rand::random::<u32>());
    let (_, lock) = routed.get_and_lock::<u32>(&name, HOUR).await?;
    assert_eq!(other.get_and_lock::<u32>(&name, HOUR).await.err(), Some(Error::Locked));
    lock.put_and_unlock(&9, HOUR).await?;
    assert_eq!(other.get(&name).await?, Some(9));
    Ok(())
}

#[tokio::test]
async fn a_routing_client_has_the_whole_api_is_counted_and_signs_off() {
    let fixture = Fixture::with_copies(2).await;
    let (api, url) = (&fixture.memdeck.api, fixture.routing_url("web").await);
    let routed = Cache::connect(&format!("{url}&node_timeout_ms=60000")).await.unwrap();
    let other = fixture.cache(1).await;
    until("every call works", async || use_every_call(&routed, &other).await.is_ok()).await;

    let local = Cache::connect(&format!("{url}&name=local&local=100")).await.unwrap();
    await_local(&local, true).await;
    until("a read is local", async || {
        read(&local, "book", 1).await == 1 && local.stats().local_hits > 0
    })
    .await;
    other.forget("book", 1).await.unwrap();
    until("it hears of the change", async || read(&local, "book", 2).await == 2).await;
    let mut changes = other.subscribe().await.unwrap();
    let mut writing = JoinSet::new();
    let writer = routed.clone();
    writing.spawn(async move {
        loop {
            writer.put("news", &1, HOUR).await.ok();
            sleep(Duration::from_millis(20)).await;
        }
    });
    events_before(&mut changes, Event::Changed(key(None, "news"))).await;
    let is_busy = |it: &Value| it["name"] == "web" && it["load"]["ops"].as_u64() > Some(0);
    let row = api.await_item("/gateways", "its load is shown", is_busy).await;
    assert_fields(&row, json!({"bucket": "shop", "embedded": false, "in_contact": true}));
    writing.shutdown().await;
    let has_local_hits = |it: &Value| it["name"] == "book" && it["local_hits"].as_u64() > Some(0);
    api.await_item("/buckets/shop/cached-names", "its names are counted", has_local_hits).await;

    let clone = routed.clone();
    routed.close().await;
    put(&clone, "after", 1).await;
    clone.close().await;
    assert!(listed(api).await.iter().all(|it| it["name"] != "web"));
    drop(local);
    api.items_until("/gateways", "it has left", |all| all.len() == 2).await;
}

/// Writes rising numbers through each of two caches in turn, and reads them through both.
#[derive(Default)]
struct Traffic {
    tasks: JoinSet<()>,
    /// Reads through the routing client that hit.
    hits: Arc<AtomicU64>,
    stopping: Arc<AtomicBool>,
}

impl Traffic {
    fn start(routed: &Cache, other: &Cache, name: &str) -> Self {
        let mut traffic = Self::default();
        for task in 0..4 {
            let (caches, name) = ([routed.clone(), other.clone()], format!("{name}{task}"));
            let (hits, stopping) = (traffic.hits.clone(), traffic.stopping.clone());
            traffic.tasks.spawn(async move {
                let mut acknowledged = [0; 11];
                for n in (1..).take_while(|_| !stopping.load(SeqCst)) {
                    let (key, least) = (format!("{name}:{}", n % 11), &mut acknowledged[n % 11]);
                    match caches[n % 2].put(&key, &n, HOUR).await {
                        Ok(()) => *least = n,
                        // It may land late, and then says nothing of the key until the next write.
                        Err(_) => sleep(Duration::from_millis(10)).await,
                    }
                    for (index, cache) in caches.iter().enumerate() {
                        if let Ok(Some(found)) = cache.get::<usize>(&key).await {
                            assert!(found >= *least, "cache {index} read {found} after {least}");
                            hits.fetch_add(u64::from(index == 0), SeqCst);
                        }
                    }
                }
            });
        }
        traffic
    }

    async fn await_hits(&mut self) {
        let before = self.hits.load(SeqCst);
        until("the routing client serves", async || {
            self.tasks.try_join_next().transpose().unwrap();
            self.hits.load(SeqCst) > before + 100
        })
        .await;
    }

    async fn finish(mut self) {
        self.await_hits().await;
        self.stopping.store(true, SeqCst);
        self.tasks.join_all().await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn beside_a_gateway_nothing_is_stale_through_moves_a_failover_and_a_flush() {
    let mut fixture = Fixture::with_copies(2).await;
    let routed = Cache::connect(&fixture.routing_url("web").await).await.unwrap();
    let (memdeck, other) = (&fixture.memdeck, fixture.cache(1).await);
    let mut traffic = Traffic::start(&routed, &other, "key");
    traffic.await_hits().await;
    let third = node_of(64);
    memdeck.add_node(&third).await;
    traffic.await_hits().await;

    put(&routed, "kept", 1).await;
    fixture.nodes[0].kill();
    memdeck.await_failover(1).await;
    traffic.await_hits().await;
    assert_eq!(get(&other, "kept").await, Some(1));
    for _ in 0..3 {
        put(&routed, "flushed", 1).await;
        memdeck.api.post("/buckets/shop/flush", json!({})).await.expect(200);
        assert_eq!(get(&routed, "flushed").await, None);
    }

    let elsewhere = node_of(64);
    memdeck.api.create("/clusters", json!({"name": "east"})).await;
    memdeck.operate("/clusters/east/nodes", json!({"address": elsewhere.address()})).await;
    let moving = memdeck.api.change("/buckets/shop", json!({"cluster": "east", "copies": 1})).await;
    memdeck.await_operation(&moving).await;
    traffic.finish().await;
}

/// The application of the next test. Once the file `moved` is there, no shared key may be 1.
async fn run_application(routing: &str, gateway: &str, moved: &Path) {
    let routed = Cache::connect(routing).await.unwrap();
    let name = format!("own{}-", std::process::id());
    let mut traffic = Traffic::start(&routed, &Cache::connect(gateway).await.unwrap(), &name);
    traffic.await_hits().await;
    println!("it serves");
    let keys: Vec<String> = (0..KEYS).map(|n| format!("shared{n}")).collect();
    loop {
        let has_moved = moved.exists();
        match routed.get_many::<u64>(&keys).await {
            Ok(found) if has_moved => {
                assert!(!found.contains(&Some(1)), "stale: {found:?}");
                if found.contains(&Some(2)) {
                    return traffic.finish().await;
                }
            }
            Ok(_) => {}
            Err(_) => sleep(Duration::from_millis(1)).await,
        }
    }
}

#[tokio::test]
async fn a_client_that_is_paused_or_killed_neither_stops_a_move_nor_reads_stale_values() {
    const NAME: &str = "client::routing::\
        a_client_that_is_paused_or_killed_neither_stops_a_move_nor_reads_stale_values";
    if let [Ok(routing), Ok(gateway), Ok(moved)] =
        ["APP_ROUTING", "APP_GATEWAY", "APP_MOVED"].map(std::env::var)
    {
        return run_application(&routing, &gateway, Path::new(&moved)).await;
    }
    let (fixture, folder) = (Fixture::start().await, tempdir().unwrap());
    let (memdeck, moved) = (&fixture.memdeck, folder.path().join("moved"));
    let (url, other) = (fixture.routing_url("web").await, fixture.cache(0).await);
    let fill = async |value: u64| {
        for n in 0..KEYS {
            put(&other, &format!("shared{n}"), value).await;
        }
    };
    fill(1).await;
    let [mut paused, mut killed] = [(); 2].map(|()| {
        Run::of(&std::env::current_exe().unwrap(), |command| {
            command.args(["--exact", NAME, "--nocapture"]).env("APP_MOVED", &moved);
            command.env("APP_ROUTING", &url).env("APP_GATEWAY", fixture.url(&fixture.ports, ""))
        })
    });
    paused.printed("it serves").await;
    killed.printed("it serves").await;

    let removal = memdeck.api.begin(REBALANCES, json!({"remove": [1], "keys_per_second": 2})).await;
    memdeck.await_progress(&removal).await;
    paused.process.pause().unwrap();
    killed.stop(Signal::SIGKILL);
    memdeck.finish_quickly(&removal).await;
    assert_eq!(listed(&memdeck.api).await, [] as [Value; 0]);
    fill(2).await;
    std::fs::write(&moved, "").unwrap();
    paused.process.signal(Signal::SIGCONT);
    assert!(paused.succeeds().contains("1 passed"));
    let alerts = memdeck.api.items("/alerts").await;
    assert!(alerts.iter().all(|it| !it.to_string().contains("client:")), "{alerts:?}");
    // The feed does not wait for the one that never came back.
    fixture.local_cache(fixture.ports[0]).await;
}

#[tokio::test]
async fn without_the_control_server_it_stops_or_falls_back_and_the_next_leader_waits_out_its_lease()
{
    let (mut memdeck, _nodes, shop) = Memdeck::with_shop(1).await;
    let token = routing_token(&memdeck.api, "web", "shop").await;
    let (api, token) = (memdeck.api.clone(), token["token"].text());
    let position =
        first_position(json!({"id": "client:a", "name": "", "version": "", "address": ""}), false);
    let asked = Instant::now();
    api.with_token(Some(token)).post("/gateway/follow", position).await.expect(200);
    memdeck.restart(Signal::SIGTERM).await;
    api.post("/buckets/shop/flush", json!({})).await.expect(200);
    assert!(asked.elapsed() >= CLIENT_LEASE);

    let mut gateway = Run::new_gateway(&api, |command| command);
    let fallback =
        format!("memdeck://shop:{}@127.0.0.1:{}", shop.secret, gateway.gateway_port().await);
    let alone = Cache::connect(&routing_url(&api, token, "")).await.unwrap();
    let backed = routing_url(&api, token, &format!("fallback={fallback}"));
    let backed = Cache::connect(&backed).await.unwrap();
    put(&backed, "key", 1).await;
    assert_eq!(get(&alone, "key").await, Some(1));
    memdeck.stop(Signal::SIGKILL);
    sleep(CLIENT_LEASE).await;
    assert!(matches!(alone.get::<u64>("key").await, Err(Error::Unavailable(_))));
    assert!(matches!(alone.put("key", &9, HOUR).await, Err(Error::Unavailable(_))));
    backed.put("key", &2, HOUR).await.unwrap();
    let late = Cache::connect(&routing_url(&api, token, "")).await.unwrap();
    memdeck.start_again().await;
    assert_eq!([get(&alone, "key").await, get(&late, "key").await], [Some(2); 2]);
}
