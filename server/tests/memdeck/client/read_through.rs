//! One load for many callers, and loads that race with an invalidation.

use std::{
    env, future,
    process::{Command, Stdio},
};

use futures::future::join_all;
use memdeck_client::Cache;
use memdeck_local::Process;
use tokio::{sync::oneshot, task::JoinHandle};

use super::{Fixture, HOUR, read};
use crate::prelude::*;

/// Set in a second process that runs the same test: a gateway's port, the secret and the URL.
const SECOND: &str = "SECOND_PROCESS";

fn second_process(fixture: &Fixture, test: &str) -> Process {
    let part =
        format!("{} {} {}", fixture.ports[1], fixture.secret, fixture.url(&fixture.ports[1..], ""));
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", &format!("client::read_through::{test}")]);
    Process::spawn(command.env(SECOND, part).stdout(Stdio::null()), Signal::SIGKILL).unwrap()
}

async fn as_second_process() -> Option<(Cache, impl Fn() -> Client)> {
    let part = env::var(SECOND).ok()?;
    let [port, secret, url] =
        part.split(' ').map(str::to_owned).collect::<Vec<_>>().try_into().ok()?;
    let plain = move || Client::log_in(port.parse().unwrap(), "shop", &secret).unwrap();
    Some((Cache::connect(&url).await.unwrap(), plain))
}

/// The loader does not end until both processes have seen all their callers miss.
async fn fifty_misses(cache: Cache, plain: impl Fn() -> Client) {
    plain().ask("incr ready 1");
    eventually("both are ready", async || plain().get("ready").filter(|n| n == "2")).await;
    let load = || async {
        let mut plain = plain();
        let number = plain.ask("incr loads 1");
        eventually("all have missed", async || plain.get("waiting").filter(|n| n == "2")).await;
        Ok::<_, ()>(format!("load {number}"))
    };
    let callers = join_all((0..50).map(|_| cache.cached("report", 7, HOUR, load)));
    let (results, _) = tokio::join!(callers, async {
        // It follows their first looks on the one connection.
        tokio::task::yield_now().await;
        cache.get::<u32>("absent").await.unwrap();
        plain().ask("incr waiting 1")
    });
    assert_eq!(results, vec![Ok("load 1".to_owned()); 50]);
    plain().ask("incr served 50");
}

#[tokio::test]
async fn a_hundred_misses_from_two_processes_run_the_loader_once() {
    if let Some((cache, plain)) = as_second_process().await {
        return fifty_misses(cache, plain).await;
    }
    let fixture = Fixture::start().await;
    let mut plain = fixture.plain(0);
    ["ready", "waiting", "loads", "served"].iter().for_each(|counter| plain.set(counter, "0"));
    let mut second =
        second_process(&fixture, "a_hundred_misses_from_two_processes_run_the_loader_once");
    fifty_misses(fixture.cache(0).await, || fixture.plain(0)).await;
    assert!(second.wait(PATIENCE).unwrap().success());
    assert_eq!([plain.get("loads").unwrap(), plain.get("served").unwrap()], ["1", "100"]);
}

#[tokio::test]
async fn the_next_caller_takes_over_from_a_load_that_fails_is_cancelled_or_dies() {
    if let Some((cache, plain)) = as_second_process().await {
        let load = || {
            plain().set("loading", "yes");
            future::pending::<Result<u32, ()>>()
        };
        let _ = cache.cached("dies", 1, HOUR, load).await;
        return;
    }
    let fixture = Fixture::start().await;
    let (one, other) = (fixture.cache(0).await, fixture.cache(1).await);
    let failed = one.cached("fails", 1, HOUR, || async { Err::<u32, _>("no database") }).await;
    assert_eq!((failed, read(&other, "fails", 2).await), (Err("no database"), 2));

    let (_finish, load) = begin_load(&one, "cancelled").await;
    load.abort();
    assert_eq!(read(&one, "cancelled", 2).await, 2);

    // This one outlasts the lease that it began with, as the wait for the dead one's shows.
    let (finish, slow) = begin_load(&one, "slow").await;
    let test = "the_next_caller_takes_over_from_a_load_that_fails_is_cancelled_or_dies";
    let mut second = second_process(&fixture, test);
    eventually("it loads", async || fixture.plain(0).get("loading")).await;
    second.signal(Signal::SIGKILL);
    assert_eq!(read(&one, "dies", 2).await, 2);
    assert_eq!(read(&other, "dies", 3).await, 2);
    finish.send(1).unwrap();
    assert_eq!((slow.await.unwrap(), read(&other, "slow", 2).await), (1, 1));
}

/// Returns once the loader runs. It gives what is sent.
async fn begin_load(cache: &Cache, name: &'static str) -> (oneshot::Sender<u32>, JoinHandle<u32>) {
    let ((begin, begun), (finish, value)) = (oneshot::channel(), oneshot::channel());
    let (cache, load) = (cache.clone(), || {
        begin.send(()).unwrap();
        value
    });
    let task = tokio::spawn(async move { cache.cached(name, 1, HOUR, load).await.unwrap() });
    begun.await.unwrap();
    (finish, task)
}

#[tokio::test]
async fn a_load_that_began_before_an_invalidation_never_overwrites_it() {
    let fixture = Fixture::with_copies(2).await;
    let (one, other) = (fixture.cache(0).await, fixture.cache(1).await);
    let (one, other) = (one.region("acme").tag("books"), other.region("acme").tag("books"));
    let invalidate = async |how: &str| match how {
        "key" => other.forget("key", 1).await.unwrap(),
        "tag" => other.invalidate_tag("books").await.unwrap(),
        "region" => other.clear_region("acme").await.unwrap(),
        _ => assert_eq!(fixture.plain(1).ask("flush_all"), "OK"),
    };
    for how in ["key", "tag", "region", "flush"] {
        let (finish, old) = begin_load(&one, how).await;
        invalidate(how).await;
        finish.send(1).unwrap();
        assert_eq!((old.await.unwrap(), read(&other, how, 2).await), (1, 2), "{how}");

        // A later caller does not wait for the old load, even in its process, and ends first.
        invalidate(how).await;
        let (finish, old) = begin_load(&one, how).await;
        invalidate(how).await;
        assert_eq!(read(&one, how, 4).await, 4, "{how}");
        finish.send(3).unwrap();
        assert_eq!((old.await.unwrap(), read(&other, how, 0).await), (3, 4), "{how}");

        // The old load ends while the new one runs.
        invalidate(how).await;
        let (finish_old, old) = begin_load(&one, how).await;
        invalidate(how).await;
        let (finish_new, new) = begin_load(&other, how).await;
        finish_old.send(5).unwrap();
        old.await.unwrap();
        finish_new.send(6).unwrap();
        assert_eq!((new.await.unwrap(), read(&one, how, 0).await), (6, 6), "{how}");
    }
}

#[tokio::test]
async fn the_name_and_inputs_make_the_key_and_the_loader_serves_whatever_is_down() {
    let mut fixture = Fixture::start().await;
    let cache = fixture.cache(1).await;
    let long = "word ".repeat(100);
    let pairs = [("b", "c"), ("bc", ""), ("b", "c"), (&long, ""), (&long, "c")];
    let calls = ["a", "a", "b", "a", "a"].into_iter().zip(pairs);
    for offset in [0, 10] {
        for (at, (name, inputs)) in calls.clone().enumerate() {
            let load = || async { Ok::<_, ()>(at + offset) };
            assert_eq!(cache.cached(name, inputs, HOUR, load).await, Ok(at));
        }
    }
    cache.cached("retyped", 1, HOUR, || async { Ok::<_, ()>("text".to_owned()) }).await.unwrap();
    assert_eq!([read(&cache, "retyped", 1).await, read(&cache, "retyped", 2).await], [1, 1]);

    fixture.edit(json!({"mode": "suspended"})).await;
    assert_eq!(read(&cache, "retyped", 3).await, 3);
    fixture.edit(json!({"mode": "read-write"})).await;
    fixture.nodes.iter_mut().for_each(|node| node.kill());
    assert_eq!(read(&cache, "retyped", 4).await, 4);
    fixture.standalone.stop(Signal::SIGKILL);
    assert_eq!(read(&cache, "retyped", 5).await, 5);
    assert_eq!(read(&fixture.cache(1).await, "retyped", 6).await, 6);
}
