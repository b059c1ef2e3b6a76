//! Seconds become minutes and hours without loss, and each goes when its time is up.

use sqlx::PgConnection;

use crate::prelude::*;

/// Gives the default cluster a second at each of `times`, none of it rolled up, and starts again.
async fn restart_with_seconds(memdeck: &mut Memdeck, times: &str) -> PgConnection {
    memdeck.stop(Signal::SIGTERM);
    let mut db = memdeck.database().await;
    let sql = format!(
        "truncate samples_by_second, samples_by_minute, samples_by_hour;
         update rolled_up set minutes = 'epoch', hours = 'epoch';
         create temporary table given as select date_trunc('second', at) as at, row_number() over () as n from {times} as at;
         select provide_partition('samples_by_second', at) from given;
         insert into samples_by_second (at, kind, subject, seconds, hits, misses, bytes, latency)
         select at, 2, 1, 1, n, 1, 1000, '\\x0501' from given"
    );
    execute(&mut db, &sql).await;
    memdeck.start_again().await;
    db
}

/// The default cluster's measured seconds in each table.
async fn stored(db: &mut PgConnection) -> [i64; 3] {
    let query = sqlx::query_scalar(
        "select array[(select coalesce(sum(seconds), 0) from samples_by_second where kind = 2),
                      (select coalesce(sum(seconds), 0) from samples_by_minute where kind = 2),
                      (select coalesce(sum(seconds), 0) from samples_by_hour where kind = 2)]::bigint[]",
    );
    query.fetch_one(db).await.unwrap()
}

#[tokio::test]
async fn sums_are_exact_before_during_and_after_the_roll_ups() {
    let mut memdeck = Memdeck::start().await;
    let times =
        "generate_series(now() - interval '4 hours', now() - interval '2 hours 1 s', '8 s')";
    let mut db = restart_with_seconds(&mut memdeck, times).await;
    until("the seconds are rolled up and dropped", async || {
        let done = stored(&mut db).await == [0, 900, 900];
        for range in ["6h", "1d", "30d", "365d"] {
            let points = memdeck.points(CLUSTER, range).await;
            let totals = ["seconds", "hits", "misses"].map(|field| sum(&points, field));
            assert_eq!(totals, [900, 900 * 901 / 2, 900], "{range}");
            assert!(points.iter().all(|it| it["bytes"] == 1000 && it["latency"]["p99_us"] == 5));
        }
        done
    })
    .await;
}

#[tokio::test]
async fn each_table_keeps_what_its_flag_says() {
    let flags = ["--keep-seconds", "6h", "--keep-minutes", "2d", "--keep-hours", "30d"];
    let mut memdeck = Memdeck::start_with(&flags).await;
    let times = "unnest(array[now() - interval '5 hours', now() - interval '47 hours',
                              now() - interval '29 days', now() - interval '60 days'])";
    let mut db = restart_with_seconds(&mut memdeck, times).await;
    until("only the young samples are left", async || stored(&mut db).await == [1, 2, 3]).await;
    assert_eq!(sum(&memdeck.points(CLUSTER, "365d").await, "seconds"), 3);

    memdeck.stop(Signal::SIGTERM);
    memdeck.launch.arguments = vec!["--history-days".into(), "1".into()];
    memdeck.start_again().await;
    assert_eq!(sum(&memdeck.points(CLUSTER, "365d").await, "seconds"), 1);
}
