//! Versions and locks.

use std::time::Duration;

use futures::future::join_all;
use memdeck_client::{Cache, Error, Lock};

use super::{Fixture, HOUR};
use crate::harness::eventually;

#[tokio::test]
async fn no_update_is_lost_with_versions_or_with_locks() {
    let fixture = Fixture::with_copies(2).await;
    let caches = [fixture.cache(0).await.tag("t"), fixture.cache(1).await.tag("t")];
    let add = async |cache: &Cache| {
        loop {
            let (count, version) = cache.get_versioned::<u32>("versioned").await.unwrap();
            match cache.put_if("versioned", &(count.unwrap_or(0) + 1), HOUR, version).await {
                Err(Error::Conflict) => {}
                done => break done.unwrap(),
            }
        }
        let (count, lock) = lock(cache, "locked", HOUR).await;
        lock.put_and_unlock(&(count.unwrap_or(0) + 1), HOUR).await.unwrap();
    };
    join_all(caches.iter().cycle().take(20).map(add)).await;
    let [one, other] = caches;
    assert_eq!(one.get_many(&["versioned", "locked"]).await, Ok(vec![Some(20), Some(20)]));

    let (_, version) = one.get_versioned::<u32>("versioned").await.unwrap();
    let (_, lock) = lock(&one, "locked", HOUR).await;
    other.invalidate_tag("t").await.unwrap();
    assert_eq!(one.put_if("versioned", &0, HOUR, version).await, Err(Error::Conflict));
    assert_eq!(lock.put_and_unlock(&0, HOUR).await, Err(Error::LockLost));
    assert_eq!(one.get_many::<u32>(&["versioned", "locked"]).await, Ok(vec![None, None]));
}

async fn lock(cache: &Cache, key: &str, hold: Duration) -> (Option<u32>, Lock) {
    eventually("the lock is free", async || match cache.get_and_lock(key, hold).await {
        Err(Error::Locked | Error::LockLost) => None,
        locked => Some(locked.unwrap()),
    })
    .await
}

#[tokio::test]
async fn a_lock_expires_reads_ignore_it_and_its_old_holder_cannot_write() {
    let fixture = Fixture::start().await;
    let (one, other) = (fixture.cache(0).await, fixture.cache(1).await);
    let is_locked =
        async |key| matches!(one.get_and_lock::<u32>(key, HOUR).await, Err(Error::Locked));
    one.put("stock", &5, HOUR).await.unwrap();
    let (value, held) = lock(&other, "stock", HOUR).await;
    assert!(value == Some(5) && is_locked("stock").await);
    assert_eq!(one.get("stock").await, Ok(Some(5)));
    held.unlock().await.unwrap();
    drop(one.get_and_lock::<u32>("stock", HOUR).await.unwrap());

    let second = Duration::from_secs(1);
    let (_, unrivalled) = lock(&one, "alone", second).await;
    let (_, unlocks_late) = lock(&one, "spare", second).await;
    let (_, writes_late) = lock(&one, "stock", second).await;
    let (_, _spare) = lock(&other, "spare", HOUR).await;
    let (value, next) = lock(&other, "stock", HOUR).await;
    assert_eq!(writes_late.put_and_unlock(&0, HOUR).await, Err(Error::LockLost));
    assert_eq!(unrivalled.put_and_unlock(&0, HOUR).await, Err(Error::LockLost));
    unlocks_late.unlock().await.unwrap();
    assert!(value == Some(5) && is_locked("stock").await && is_locked("spare").await);
    next.put_and_unlock(&4, HOUR).await.unwrap();
    assert_eq!(one.get_many(&["stock", "alone"]).await, Ok(vec![Some(4), None]));

    // A lock that its node has evicted is given again, and then the first holder is fenced off.
    let (_, first) = lock(&one, "stock", HOUR).await;
    assert_eq!(fixture.plain(0).ask("delete stock%lock"), "DELETED");
    let (_, next) = lock(&other, "stock", HOUR).await;
    assert_eq!(first.put_and_unlock(&0, HOUR).await, Err(Error::LockLost));
    one.put("stock", &9, HOUR).await.unwrap();
    assert_eq!(next.put_and_unlock(&0, HOUR).await, Err(Error::LockLost));
    assert_eq!(one.get("stock").await, Ok(Some(9)));
}
