//! Memdeck restarts, and Postgres goes away.

use crate::prelude::*;

const FUTURE_MIGRATION: &str =
    "insert into _sqlx_migrations values (9999, 'future', now(), true, '', 0)";

#[tokio::test]
async fn topology_buckets_history_and_values_outlive_a_restart() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(3).await;
    memdeck.api.create("/tenants", json!({"name": "acme"})).await;
    let bucket = memdeck.create_bucket_with(json!({"name": "shop", "tenant": "acme"})).await;
    let mut client = bucket.client();
    (0..50).for_each(|n| client.set(&format!("k{n}"), &n.to_string()));
    memdeck.await_samples("/buckets/shop").await;
    memdeck.await_samples(CLUSTER).await;

    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        memdeck.restart(signal).await;

        let mut client = memdeck.log_in("shop", &bucket.secret).unwrap();
        assert!((0..50).all(|n| client.get(&format!("k{n}")) == Some(n.to_string())));
        assert_eq!(bucket.client().get("k1").unwrap(), "1");
        assert_eq!(memdeck.api.items(NODES).await.len(), 3);
        assert_eq!(memdeck.api.read("/buckets/shop").await["tenant"], "acme");
        for subject in ["/buckets/shop", "/clusters/default"] {
            assert_eq!(sum(&memdeck.await_samples(subject).await, "sets"), 50, "{subject}");
        }
    }
}

#[tokio::test]
async fn traffic_goes_on_without_postgres_and_is_counted_afterwards() {
    let (mut memdeck, _nodes, bucket) = Memdeck::with_shop(2).await;
    memdeck.postgres.stop();

    memdeck.api.get("/buckets").await.refused(503, "", "Postgres is not answering");
    assert_eq!(memdeck.api.status_of("/healthz").await, 200);
    assert_eq!(memdeck.api.status_of("/readyz").await, 503);
    let mut client = memdeck.log_in("shop", &bucket.secret).unwrap();
    client.set("k", "v");
    assert!(client.ask("flush_all").starts_with("SERVER_ERROR"));
    assert!((0..30).all(|_| client.get("k").unwrap() == "v"));
    memdeck.api.get("/buckets").await.refused(503, "", "Cache traffic goes on");

    memdeck.postgres.restart().unwrap();
    memdeck.api.await_ready().await;
    for subject in ["/buckets/shop", "/clusters/default"] {
        assert_eq!(sum(&memdeck.await_samples(subject).await, "hits"), 30, "{subject}");
    }
}

#[tokio::test]
async fn a_database_from_a_newer_release_is_refused() {
    let mut memdeck = Memdeck::start().await;
    memdeck.stop(Signal::SIGTERM);
    memdeck.execute(FUTURE_MIGRATION).await;

    assert!(!memdeck.launch.spawn(&memdeck.postgres).wait(PATIENCE).unwrap().success());
    assert!(memdeck.log().contains("upgraded by a newer Memdeck"));
}

#[tokio::test]
async fn a_password_reset_refuses_a_database_of_another_release() {
    let mut memdeck = Memdeck::start().await;
    let mut db = memdeck.stop_at_migration(4).await;
    let reset = || {
        Run::spawn(|command| {
            command.arg("reset-password").arg("--data-dir").arg(memdeck.launch.data_dir());
            command.arg("--database-url").arg(memdeck.postgres.url())
        })
    };
    reset().fails_with("from an older Memdeck");
    assert_eq!(memdeck.query::<i64>("select max(version) from _sqlx_migrations").await, 4);

    execute(&mut db, FUTURE_MIGRATION).await;
    reset().fails_with("upgraded by a newer Memdeck");
}
