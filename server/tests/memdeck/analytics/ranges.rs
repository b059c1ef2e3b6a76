//! Reading the history over any range, as JSON and as CSV.

use chrono::{DateTime, DurationRound, SecondsFormat};

use crate::prelude::*;

/// Reports one second of the first bucket, as a gateway that has been out of contact would.
pub async fn report(memdeck: &Memdeck, gateway: &str, at: DateTime<Utc>, mut counters: Value) {
    counters["bucket"] = 1.into();
    let second = json!({"sequence": 1, "at": at, "load": {}, "buckets": [counters]});
    let run = at.timestamp() as u32;
    let report =
        json!({"gateway": gateway, "run": run, "sent_at": Utc::now(), "seconds": [second]});
    memdeck.api.post("/gateway/report", report).await.expect(204);
}

pub fn text(at: DateTime<Utc>) -> String {
    at.to_rfc3339_opts(SecondsFormat::Secs, true)
}

#[tokio::test]
async fn each_range_up_to_a_year_holds_exactly_what_fell_in_it() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(1).await;
    for (hits, minutes) in
        [(1, 30), (10, 12 * 60), (100, 5 * 1440), (1000, 20 * 1440), (10_000, 300 * 1440)]
    {
        report(&memdeck, "edge", Utc::now() - TimeDelta::minutes(minutes), json!({"hits": hits}))
            .await;
    }
    for (query, step, hits) in [
        ("range=1m", 1, 0),
        ("range=1h", 10, 1),
        ("range=1d", 300, 11),
        ("range=7d", 1800, 111),
        ("range=30d", 21_600, 1111),
        ("range=365d", 86_400, 11_111),
        ("range=1d&ago=108h", 300, 100),
        // Seconds are gone by then, and after two weeks minutes are too.
        ("range=10m&ago=715m", 60, 10),
        ("range=1h&ago=28770m", 3600, 1000),
    ] {
        let series = memdeck.api.read(&format!("/buckets/shop/stats?{query}")).await;
        let found = (&series["step_seconds"], sum(series["points"].list(), "hits"));
        assert_eq!(found, (&json!(step), hits), "{query}");
    }
}

#[tokio::test]
async fn ratios_and_percentiles_are_those_of_all_the_requests_in_a_step() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(1).await;
    let start = (Utc::now() - TimeDelta::hours(3)).duration_trunc(TimeDelta::hours(1)).unwrap();
    // Below 16, a bin is its microseconds.
    let quick = json!({"hits": 980, "latency": [[3, 980]]});
    report(&memdeck, "one", start, quick).await;
    let slow = json!({"misses": 20, "errors": 2, "timeouts": 1, "latency": [[12, 18], [15, 2]]});
    report(&memdeck, "other", start + TimeDelta::seconds(30), slow).await;
    let next = json!({"hits": 5});
    report(&memdeck, "one", start + TimeDelta::minutes(1), next).await;

    let [from, to] = [start, start + TimeDelta::minutes(1)].map(text);
    let path = format!("/buckets/shop/stats?from={from}&to={to}");
    let series = memdeck.api.read(&path).await;
    let [point] = &series["points"].list()[..] else { panic!("{series}") };
    assert_fields(point, json!({"hit_ratio": 0.98, "seconds": 2}));
    assert_eq!(point["latency"], json!({"p50_us": 3, "p99_us": 12, "p999_us": 15}));

    let answer = memdeck.api.download(&format!("{path}&format=csv")).await;
    assert_eq!(answer.headers()["content-type"], "text/csv; charset=utf-8");
    let csv = answer.text().await.unwrap();
    let rows: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let cell = |name: &str| rows[1][rows[0].iter().position(|column| *column == name).unwrap()];
    assert_eq!(rows.len(), 2);
    let columns = ["at", "hit_ratio", "gets", "errors", "timeouts", "p99_us", "limit_bytes"];
    assert_eq!(columns.map(cell), [&text(start), "0.98", "1000", "2", "1", "12", ""]);
}

#[tokio::test]
async fn a_bad_range_is_refused_and_a_far_one_is_empty() {
    let memdeck = Memdeck::start().await;
    let get =
        async |query: &str| memdeck.api.get(&format!("/clusters/default/stats?{query}")).await;
    let reply = get("from=2026-01-02T00:00:00Z&to=2026-01-01T00:00:00Z").await;
    reply.refused(422, "from", "before the end");
    get("from=2001-01-01T00:00:00Z").await.refused(422, "from", "400 days");
    get("from=2026-01-01T00:00:00Z&range=5m").await.refused(422, "from", "either");
    for query in ["range=401d", "to=yesterday", "ago=0s", "format=xml"] {
        assert!(matches!(get(query).await.status, 400 | 422), "{query}");
    }
    for query in ["to=0001-01-01T00:00:00Z&ago=400d", "to=9999-01-01T00:00:00Z&range=400d"] {
        assert_eq!(get(query).await.expect(200)["points"], json!([]), "{query}");
    }
}
